//! A worker without ports: as on the wire, it does one slice of control work after each batch of packets.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::mpsc::{self, Receiver, Sender, TryRecvError};
use std::sync::{Arc, LazyLock, Mutex, MutexGuard, OnceLock};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::Result;
use core_affinity::CoreId;
use fairwire_bench::port::Frame;
use fairwire_bench::{BATCH, Saturation, thread_clock};
use fairwire_daemon::WireStatus;
use fairwire_daemon::service::DataPlane;
use fairwire_engine::{CompiledPolicy, Engine, Job, Setup};
use fairwire_policy::Direction;
use fairwire_sched::Nanos;
use nix::time::ClockId;

use crate::holds::Hold;

/// In step, the packets for each flow that pass before a change or a scrape: enough that all move as new rules say.
const PACKETS_BETWEEN_JOBS: u64 = 10;

/// Those that the process may use, before any thread is pinned.
static CORES: LazyLock<Vec<CoreId>> = LazyLock::new(|| core_affinity::get_core_ids().unwrap_or_default());

/// Keeps this thread, and those that it starts, to the first core. The worker takes the last.
pub fn leave_the_worker_its_core() {
    if let Some(&core) = CORES.first() {
        core_affinity::set_for_current(core);
    }
}

/// When the worker passes packets.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    /// All the time.
    Free,
    /// In step with its jobs alone, so that the same requests give it exactly the same work. All of that is timed.
    InStep,
}

/// What the worker did while it was being timed.
#[derive(Default)]
pub struct Timed {
    pub changes: Vec<Hold>,
    pub snapshots: Vec<Hold>,
    pub batches: Vec<Hold>,
    /// The engine's clock after the last slice, to tell whether two runs went alike.
    pub clock: Nanos,
}

#[derive(Default)]
pub struct Gauges {
    pub sent: AtomicU64,
    pub dropped: AtomicU64,
    ended: AtomicBool,
    timing: AtomicBool,
    timed: Mutex<Timed>,
    worker_clock: OnceLock<ClockId>,
}

impl Gauges {
    pub fn is_running(&self) -> bool {
        !self.ended.load(Ordering::Relaxed)
    }

    /// Has a free worker time its slices during `work`.
    pub fn time<T>(&self, work: impl FnOnce() -> T) -> T {
        self.timing.store(true, Ordering::Relaxed);
        let outcome = work();
        self.timing.store(false, Ordering::Relaxed);
        outcome
    }

    pub fn take_timed(&self) -> Timed {
        std::mem::take(&mut self.timed())
    }

    fn timed(&self) -> MutexGuard<'_, Timed> {
        self.timed.lock().expect("nobody panics with it")
    }

    /// The CPU time that the worker has had.
    pub fn worker_time(&self) -> Result<Duration> {
        Ok(self.worker_clock.wait().now()?.into())
    }
}

type Order = (Direction, Box<Job>);

pub struct Plane {
    orders: Sender<Order>,
    done: Receiver<Box<Job>>,
    thread: JoinHandle<()>,
}

impl Plane {
    pub fn start(compiled: &Arc<CompiledPolicy>, flows: u32, pace: Pace, gauges: Arc<Gauges>) -> Result<Self> {
        let engine = |direction: Direction| {
            let mut setup = Setup::new(compiled, direction);
            setup.seed = 1;
            Engine::new(Arc::clone(compiled), setup, Nanos(0))
        };
        let download = Saturation::new(engine(Direction::Download), Direction::Download, flows, &[64]);
        let mut worker = Worker { download, upload: engine(Direction::Upload), flows, gauges };
        let ((orders, inbox), (outbox, done)) = (mpsc::channel(), mpsc::sync_channel(1));
        let thread = std::thread::Builder::new().spawn(move || {
            if let Some(&core) = CORES.last() {
                core_affinity::set_for_current(core);
            }
            worker.run(pace, &inbox, &outbox);
        })?;
        Ok(Self { orders, done, thread })
    }
}

impl DataPlane for Plane {
    fn run_job(&mut self, direction: Direction, job: Box<Job>) -> Result<Box<Job>> {
        self.orders.send((direction, job)).ok();
        Ok(self.done.recv()?)
    }

    fn status(&mut self) -> WireStatus {
        WireStatus::default()
    }

    fn supervise(&mut self) {}

    fn stop(self) {
        drop(self.orders);
        self.thread.join().expect("the worker does not panic");
    }
}

struct Worker {
    download: Saturation,
    /// It has no traffic.
    upload: Engine<Frame>,
    flows: u32,
    gauges: Arc<Gauges>,
}

impl Worker {
    fn run(&mut self, pace: Pace, inbox: &Receiver<Order>, outbox: &mpsc::SyncSender<Box<Job>>) {
        let (mut unfinished, gauges) = (None, Arc::clone(&self.gauges));
        gauges.worker_clock.get_or_init(thread_clock);
        loop {
            if pace == Pace::Free {
                self.batch();
            }
            let is_new = unfinished.is_none();
            let (direction, mut job) = match unfinished.take().map_or_else(|| inbox.try_recv(), Ok) {
                Ok(order) => order,
                Err(TryRecvError::Empty) => continue,
                Err(TryRecvError::Disconnected) => return gauges.ended.store(true, Ordering::Relaxed),
            };
            // Every change and every scrape begins with the download engine.
            let begins = is_new && direction == Direction::Download;
            let is_snapshot = matches!(*job, Job::Snapshot(_));
            if pace == Pace::InStep {
                for _ in 0..=u64::from(begins) * PACKETS_BETWEEN_JOBS * u64::from(self.flows) / BATCH {
                    let hold = Hold::of(|| self.batch());
                    gauges.timed().batches.push(hold);
                }
            }
            let now = self.download.now;
            let engine = if direction == Direction::Download { &mut self.download.engine } else { &mut self.upload };
            let slice = || {
                if engine.step(now, &mut job) {
                    outbox.send(job).ok();
                } else {
                    unfinished = Some((direction, job));
                }
            };
            if pace == Pace::InStep || gauges.timing.load(Ordering::Relaxed) {
                // Held until the slice is noted, so that whoever has been answered finds all the slices.
                let timed = &mut *gauges.timed();
                if is_snapshot { &mut timed.snapshots } else { &mut timed.changes }.push(Hold::of(slice));
                timed.clock = now;
            } else {
                slice();
            }
        }
    }

    fn batch(&mut self) {
        self.download.batch();
        self.gauges.sent.store(self.download.port.sent, Ordering::Relaxed);
        self.gauges.dropped.store(self.download.port.dropped, Ordering::Relaxed);
    }
}
