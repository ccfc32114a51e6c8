//! The real service over a worker without ports, which runs both engines on the real clock as fast as it can.

use std::fmt::Write;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use fairwire_bench::{Saturation, address, thread_clock};
use fairwire_daemon::WireStatus;
use fairwire_daemon::service::{self, DataPlane, Metrics, Options, Source};
use fairwire_engine::{CompiledPolicy, Engine, Job, Setup};
use fairwire_policy::{Direction, Document, PerDirection};
use fairwire_sched::Nanos;
use nix::time::ClockId;

/// Each subscriber has a flow each way, up to this many.
const MAX_ACTIVE: u32 = 50_000;

pub struct Appliance {
    pub socket: PathBuf,
    counters: Arc<Counters>,
}

#[derive(Default)]
struct Counters {
    sent_packets: AtomicU64,
    job_ns: AtomicU64,
    worker_clock: OnceLock<ClockId>,
}

impl Appliance {
    /// Runs `measure` on the first core, with the worker on the last.
    pub fn with<T>(subscribers: u32, measure: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let cores = core_affinity::get_core_ids().filter(|cores| !cores.is_empty()).context("cannot list the cores")?;
        core_affinity::set_for_current(cores[0]);
        let directory = tempfile::tempdir()?;
        let appliance = Self { socket: directory.path().join("control.sock"), counters: Arc::default() };
        let mut options = Options::new(&appliance.socket);
        options.metrics = Metrics::Off;
        let source = Source::from_document(Document::parse(policy(subscribers)?.as_bytes())?);

        let (started, start) = mpsc::channel();
        let counters = Arc::clone(&appliance.counters);
        let start_worker = move |compiled| {
            let ((jobs, inbox), (outbox, done)) = (mpsc::channel(), mpsc::channel());
            std::thread::Builder::new().spawn(move || {
                core_affinity::set_for_current(cores[cores.len() - 1]);
                run_worker(&compiled, subscribers.min(MAX_ACTIVE), &counters, &inbox, &outbox);
            })?;
            started.send(())?;
            Ok(WorkerHandle { jobs, done })
        };
        std::thread::scope(|scope| {
            let service = scope.spawn(|| service::serve(&options, source, start_worker));
            let outcome = start.recv().context("the service did not start").and_then(|()| measure(&appliance));
            options.stop.store(true, Ordering::Relaxed);
            service.join().expect("the service does not panic").and(outcome)
        })
    }

    /// The packets that the worker has sent, and its time on jobs.
    pub fn counters(&self) -> (u64, Duration) {
        let Counters { sent_packets, job_ns, .. } = &*self.counters;
        (sent_packets.load(Ordering::Relaxed), Duration::from_nanos(job_ns.load(Ordering::Relaxed)))
    }

    /// The CPU time that the worker has had.
    pub fn worker_time(&self) -> Result<Duration> {
        Ok(self.counters.worker_clock.wait().now()?.into())
    }
}

fn policy(subscribers: u32) -> Result<String> {
    let buffers = subscribers.min(MAX_ACTIVE) * Saturation::PACKETS_PER_FLOW + 4096;
    let mut text =
        format!("[link]\ndownload = '400gbit'\nupload = '400gbit'\naqm = 'none'\nbuffer_packets = {buffers}\n");
    for number in 0..subscribers {
        let (site, access_point, lan) = (number / 1000, number / 100, address(number));
        if number % 1000 == 0 {
            writeln!(text, "[[class]]\nname = 'site-{site}'\nceiling = '100gbit'")?;
        }
        if number % 100 == 0 {
            writeln!(text, "[[class]]\nname = 'ap-{access_point}'\nparent = 'site-{site}'\nceiling = '40gbit'")?;
        }
        writeln!(text, "[[class]]\nname = 'subscriber-{number}'\nparent = 'ap-{access_point}'\nceiling = '1gbit'")?;
        writeln!(
            text,
            "match = [{{ lan = '{lan}' }}, {{ lan = '2001:db8:{:x}:{:x}00::/56' }}]",
            number >> 8,
            number & 255
        )?;
    }
    Ok(text)
}

type Order = (Direction, Box<Job>);

struct WorkerHandle {
    jobs: Sender<Order>,
    done: Receiver<Box<Job>>,
}

impl DataPlane for WorkerHandle {
    fn run_job(&mut self, direction: Direction, job: Box<Job>) -> Result<Box<Job>> {
        self.jobs.send((direction, job)).ok();
        Ok(self.done.recv()?)
    }

    fn status(&mut self) -> WireStatus {
        WireStatus::default()
    }

    fn supervise(&mut self) {}

    fn stop(self) {}
}

/// As on the wire, one slice of a job follows each batch of packets.
fn run_worker(
    compiled: &Arc<CompiledPolicy>,
    flows: u32,
    counters: &Counters,
    inbox: &Receiver<Order>,
    outbox: &Sender<Box<Job>>,
) {
    counters.worker_clock.get_or_init(thread_clock);
    let mut loads = PerDirection::from_fn(|direction| {
        let engine = Engine::new(Arc::clone(compiled), Setup::new(compiled, direction), Nanos(0));
        Saturation::new(engine, direction, flows, &[64])
    });
    let (start, mut unfinished) = (Instant::now(), None);
    for direction in Direction::ALL.into_iter().cycle() {
        let load = &mut loads[direction];
        load.now = load.now.max(Nanos(start.elapsed().as_nanos() as u64));
        load.batch();
        counters.sent_packets.store(loads.download.port.sent + loads.upload.port.sent, Ordering::Relaxed);

        let (direction, mut job) = match unfinished.take().map_or_else(|| inbox.try_recv(), Ok) {
            Ok(order) => order,
            Err(TryRecvError::Empty) => continue,
            Err(TryRecvError::Disconnected) => return,
        };
        let (slice_start, Saturation { engine, now, .. }) = (Instant::now(), &mut loads[direction]);
        if engine.step(*now, &mut job) {
            outbox.send(job).ok();
        } else {
            unfinished = Some((direction, job));
        }
        counters.job_ns.fetch_add(slice_start.elapsed().as_nanos() as u64, Ordering::Relaxed);
    }
}
