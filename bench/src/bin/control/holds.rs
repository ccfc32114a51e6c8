//! How long the worker was kept at one piece of work.

use std::time::{Duration, Instant};

use fairwire_bench::thread_time;
use hdrhistogram::Histogram;
use nix::sys::resource::{UsageWho, getrusage};
use serde::Serialize;

/// One piece of work. Wall time includes any time that the thread was off its core, and both include interrupts.
#[derive(Clone, Copy)]
pub struct Hold {
    cpu: Duration,
    wall: Duration,
    page_faults: i64,
}

impl Hold {
    pub fn of(work: impl FnOnce()) -> Self {
        let faults = || getrusage(UsageWho::RUSAGE_THREAD).expect("Linux counts these").minor_page_faults();
        let (faults_before, wall, cpu) = (faults(), Instant::now(), thread_time());
        work();
        Self { cpu: thread_time() - cpu, wall: wall.elapsed(), page_faults: faults() - faults_before }
    }
}

/// Many pieces of one kind.
#[derive(Clone)]
pub struct Holds {
    cpu_ns: Histogram<u64>,
    longest_wall: Duration,
    page_faults: i64,
}

#[derive(Serialize)]
pub struct Summary {
    pub count: u64,
    pub median_cpu_us: f64,
    pub p999_cpu_us: f64,
    pub longest_cpu_us: f64,
    pub longest_wall_us: f64,
    pub total_cpu_us: f64,
    pub page_faults: i64,
}

impl Default for Holds {
    fn default() -> Self {
        let cpu_ns = Histogram::new_with_max(1 << 40, 3).expect("the bounds are valid");
        Self { cpu_ns, longest_wall: Duration::ZERO, page_faults: 0 }
    }
}

impl Holds {
    pub fn record(&mut self, hold: Hold) {
        self.cpu_ns.saturating_record(hold.cpu.as_nanos() as u64);
        self.longest_wall = self.longest_wall.max(hold.wall);
        self.page_faults += hold.page_faults;
    }

    pub fn summary(&self) -> Summary {
        let cpu_at = |share: f64| self.cpu_ns.value_at_quantile(share) as f64 / 1e3;
        Summary {
            count: self.cpu_ns.len(),
            median_cpu_us: cpu_at(0.5),
            p999_cpu_us: cpu_at(0.999),
            longest_cpu_us: cpu_at(1.0),
            longest_wall_us: self.longest_wall.as_secs_f64() * 1e6,
            total_cpu_us: self.cpu_ns.mean() * self.cpu_ns.len() as f64 / 1e3,
            page_faults: self.page_faults,
        }
    }
}
