//! An appliance on a testbed, with numbered UDP flows through it.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::PathBuf;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, PoisonError, RwLock, RwLockReadGuard, RwLockWriteGuard};
use std::thread::{JoinHandle, sleep};
use std::time::{Duration, Instant};

use fairwire_testbed::{CLIENT_V4, Options, Process, SERVER_V4, Testbed};
use nix::sys::socket::{setsockopt, sockopt};
use serde_json::Value;
use tempfile::TempDir;

pub const BINARY: &str = env!("CARGO_BIN_EXE_fairwire");
/// Far more than anything here takes, even on a crowded machine.
pub const PATIENCE: Duration = Duration::from_secs(90);

/// The light flow's port. It shares its class with the first heavy flow.
pub const LIGHT: u16 = 7000;
/// Each heavy flow alone offers 4 Mbit/s.
pub const HEAVY: [u16; 3] = [7001, 7002, 7003];

pub const POLICY: &str = r#"[ports]
wan = "wan"
lan = "lan"
idle = "sleep"

[link]
download = "3mbit"   # as sold
upload = "1mbit"

[[class]]
name = "north"
weight = 2

[[class]]
name = "south"

[[class]]
name = "flat-1"
parent = "north"
match = [{ port = 7000 }, { port = 7001 }]

[[class]]
name = "odd \"one\"\n\u001b[2J"
parent = "south"
match = [{ port = 7002 }]
"#;
pub const ODD_NAME: &str = "odd \"one\"\n\u{1b}[2J";

/// Asks until the answer is `Ok`. If it never is, the test fails with the last error.
#[track_caller]
pub fn until<T>(mut ask: impl FnMut() -> Result<T, String>) -> T {
    let end = Instant::now() + PATIENCE;
    loop {
        match ask() {
            Ok(answer) => return answer,
            Err(error) => assert!(Instant::now() < end, "{error}"),
        }
        sleep(Duration::from_millis(100));
    }
}

/// What a command printed; as an error if it failed.
pub fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().map_err(|error| format!("{command:?}: {error}"))?;
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    if output.status.success() { Ok(out) } else { Err(out + &err) }
}

/// Whether a program is there. If not, the calling test is to skip.
pub fn installed(program: &str) -> bool {
    let found = std::env::split_paths(&std::env::var_os("PATH").unwrap()).any(|place| place.join(program).exists());
    if !found {
        fairwire_testbed::skip(&format!("{program} is not installed"));
    }
    found
}

/// The tests share the machine's cores. One that measures real time takes them all.
static CORES: RwLock<()> = RwLock::new(());

pub fn share_of_cores() -> RwLockReadGuard<'static, ()> {
    CORES.read().unwrap_or_else(PoisonError::into_inner)
}

pub fn all_cores() -> RwLockWriteGuard<'static, ()> {
    CORES.write().unwrap_or_else(PoisonError::into_inner)
}

pub struct Site {
    pub testbed: Testbed,
    directory: TempDir,
    _share: Option<RwLockReadGuard<'static, ()>>,
}

impl Site {
    pub fn new() -> Option<Self> {
        let share = share_of_cores();
        let testbed = Testbed::for_test(Options { static_neighbours: true, ..Options::default() })?;
        Some(Self { _share: Some(share), ..Self::on(testbed, POLICY) })
    }

    pub fn on(testbed: Testbed, policy: &str) -> Self {
        let site = Self { testbed, directory: TempDir::new().unwrap(), _share: None };
        fs::write(site.path("policy.toml"), policy).unwrap();
        site
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.directory.path().join(name)
    }

    /// `fairwire run`, with priority: a worker that is kept from its core is bypassed, which reorders packets.
    pub fn run_command(&self) -> Command {
        let mut command = self.testbed.middle.command("nice");
        command.args(["-n", "-15", BINARY, "run", "--config"]).arg(self.path("policy.toml"));
        command.arg("--socket").arg(self.path("control.sock")).stderr(File::create(self.path("log")).unwrap());
        command
    }

    pub fn start(&self, mut run: Command) -> Process {
        let mut appliance = Process::spawn(&mut run).unwrap();
        until(|| {
            assert!(appliance.try_wait().unwrap().is_none(), "{}", self.log());
            self.fairwire(&["config"])
        });
        appliance
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap()
    }

    pub fn fairwire(&self, arguments: &[&str]) -> Result<String, String> {
        outcome(Command::new(BINARY).args(arguments).env("FAIRWIRE_SOCKET", self.path("control.sock")))
    }

    pub fn stats(&self) -> Value {
        self.fairwire(&["stats", "--json"]).unwrap().parse().unwrap()
    }

    /// Starts the light flow and the heavy ones as download.
    pub fn traffic(&self) -> Traffic {
        let stop = Arc::new(AtomicBool::new(false));
        let flow = |port: u16, size: usize, gap: Duration| {
            let receiver = self.testbed.client.run(|| UdpSocket::bind((CLIENT_V4, port))).unwrap();
            // Room for all that a test sends, so that nobody need read it meanwhile.
            setsockopt(&receiver, sockopt::RcvBufForce, &(256 << 20)).unwrap();
            receiver.set_nonblocking(true).unwrap();
            let stop = Arc::clone(&stop);
            let sender = self.testbed.server.spawn(move || {
                let socket = UdpSocket::bind((SERVER_V4, port)).unwrap();
                let (mut packet, mut sent, end) = (vec![0; size], 0_u32, Instant::now() + 3 * PATIENCE);
                while !stop.load(Ordering::Relaxed) && Instant::now() < end {
                    packet[..4].copy_from_slice(&sent.to_be_bytes());
                    socket.send_to(&packet, (CLIENT_V4, port)).unwrap();
                    sent += 1;
                    sleep(gap);
                }
                sent
            });
            Flow { receiver, sender }
        };
        let heavy = HEAVY.map(|port| flow(port, 1400, Duration::from_micros(2800)));
        Traffic { flows: [flow(LIGHT, 18, Duration::from_millis(20))].into_iter().chain(heavy).collect(), stop }
    }

    /// Exchanges a few bytes over TCP, which gives the class `default` round trips in both directions.
    pub fn exchange_tcp(&self) {
        let listener = self.testbed.server.run(|| TcpListener::bind((SERVER_V4, 0))).unwrap();
        let client = self.testbed.client.run(|| TcpStream::connect(listener.local_addr()?)).unwrap();
        let mut ends = [client, listener.accept().unwrap().0];
        for _ in 0..10 {
            ends[0].write_all(b"ping").unwrap();
            ends[1].read_exact(&mut [0; 4]).unwrap();
            ends.reverse();
        }
    }

    pub fn wait_for_standing_queues(&self) {
        until(|| {
            let stats = self.stats();
            let flows = stats["download"]["flows"].as_array().unwrap();
            let standing = flows.iter().filter(|flow| flow["depth_packets"].as_u64() > Some(2)).count();
            if flows.len() > HEAVY.len() && standing >= HEAVY.len() { Ok(()) } else { Err(stats.to_string()) }
        });
    }
}

struct Flow {
    receiver: UdpSocket,
    sender: JoinHandle<u32>,
}

/// Stops when it is dropped.
pub struct Traffic {
    flows: Vec<Flow>,
    stop: Arc<AtomicBool>,
}

impl Traffic {
    /// For each flow, the light one first: how many packets were sent, and the socket where they arrive.
    pub fn finish(mut self) -> Vec<(u32, UdpSocket)> {
        self.stop.store(true, Ordering::Relaxed);
        self.flows.drain(..).map(|flow| (flow.sender.join().unwrap(), flow.receiver)).collect()
    }
}

impl Drop for Traffic {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
    }
}
