//! The web server, in a process of its own so that its memory can be measured and it can be paused.

use std::io::{self, BufRead, BufReader, Lines};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::{ChildStdout, Command, Stdio};
use std::sync::atomic::{AtomicBool, Ordering};

use anyhow::{Context, Result};
use fairwire_daemon::control::{Client, Sample};
use fairwire_policy::Direction;
use fairwire_testbed::Process;
use fairwire_web::{DEFAULT_HISTORY_BYTES, Server, Store};
use nix::sys::signal::Signal;
use nix::time::ClockId;
use nix::unistd::Pid;

/// More than a day, so that the oldest frames have been replaced.
const HISTORY_SECONDS: u64 = 25 * 3600;

pub struct ServerProcess {
    pub address: SocketAddr,
    process: Process,
    output: Lines<BufReader<ChildStdout>>,
}

impl ServerProcess {
    pub fn start(socket: &Path) -> Result<Self> {
        let mut command = Command::new(std::env::current_exe()?);
        let mut process =
            Process::spawn(command.arg("--serve").arg(socket).stdin(Stdio::piped()).stdout(Stdio::piped()))?;
        let mut output = BufReader::new(process.stdout.take().context("it has no output")?).lines();
        let address = output.next().context("the web server did not start")??.parse()?;
        Ok(Self { address, process, output })
    }

    pub fn cpu_clock(&self) -> Result<ClockId> {
        Ok(ClockId::pid_cpu_clock_id(Pid::from_raw(self.process.id().cast_signed()))?)
    }

    pub fn pause(&mut self) -> Result<()> {
        self.process.signal(Signal::SIGSTOP)
    }

    pub fn resume(&mut self) -> Result<()> {
        self.process.signal(Signal::SIGCONT)
    }

    /// Stops it, and returns its peak memory in bytes.
    pub fn finish(mut self) -> Result<u64> {
        self.resume()?;
        drop(self.process.stdin.take());
        Ok(self.output.next().context("the web server ended early")??.parse()?)
    }
}

/// Prints its address, serves until its input closes, and prints its peak memory.
pub fn serve(socket: &Path) -> Result<()> {
    static STOP: AtomicBool = AtomicBool::new(false);
    let store = Store::new(DEFAULT_HISTORY_BYTES);
    fill(&store, Client::new(socket).sample(None)?)?;
    let server = Server::bind((Ipv4Addr::LOCALHOST, 0).into(), None, Vec::new())?;
    println!("{}", server.address()?);
    std::thread::spawn(|| {
        let _ = io::copy(&mut io::stdin(), &mut io::sink());
        STOP.store(true, Ordering::Relaxed);
    });
    server.run(socket, store, &STOP)?;
    println!("{}", fairwire_bench::peak_memory()?);
    Ok(())
}

/// Plays a day in which every class is busy. The samples are much closer together than the frames that they fill.
fn fill(store: &Store, mut sample: Sample) -> Result<()> {
    let scale = (sample.directions.download.classes.len() as u64 / 10_000).max(1);
    let (mut random, mut left) = (fastrand::Rng::with_seed(1), HISTORY_SECONDS);
    // The first real sample then looks like a restart, and is not compared with these.
    sample.stats.uptime_seconds = f64::MAX;
    while left > 0 {
        let seconds = (scale
            * [(3600, 20), (300, 3), (0, 1)].iter().find(|&&(age, _)| left > age).map_or(1, |&(_, step)| step))
        .min(left);
        left -= seconds;
        for direction in Direction::ALL {
            sample.directions[direction].time_ns += seconds * 1_000_000_000;
            for class in &mut sample.directions[direction].classes {
                let packets = random.u64(1..5000) * seconds;
                (class.sent_packets, class.charged_bytes) =
                    (class.sent_packets + packets, class.charged_bytes + packets * 1000);
                (class.rtt_count, class.rtt_p50_ns) = (class.rtt_count + seconds, random.u64(5_000_000..90_000_000));
            }
        }
        let classes = sample.classes.take();
        store.record(Sample { classes, ..sample.clone() }, if left == 0 { store.now() } else { -(left as f64) })?;
    }
    Ok(())
}
