//! How long the worker was kept at one piece of work.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use fairwire_bench::thread_time;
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
#[derive(Serialize)]
pub struct Summary {
    pub count: usize,
    pub median_cpu_us: f64,
    pub p999_cpu_us: f64,
    /// The longest, when each piece counts with the least of its times in identical runs. What the work itself takes is
    /// in every run; a pause of the machine is not.
    pub longest_recurring_cpu_us: Option<f64>,
    pub longest_cpu_us: f64,
    pub longest_wall_us: f64,
    pub total_cpu_us: f64,
    pub page_faults: i64,
}

impl Summary {
    /// Of one run, or of several that did the same work in the same order.
    pub fn of(runs: &[&[Hold]]) -> Result<Self> {
        let pieces = runs[0].len();
        ensure!(pieces > 0 && runs.iter().all(|run| run.len() == pieces), "the runs did not do the same work");
        let micros = |time: Duration| time.as_secs_f64() * 1e6;
        let all = || runs.iter().copied().flatten();
        let mut cpu: Vec<Duration> = all().map(|hold| hold.cpu).collect();
        cpu.sort_unstable();
        let cpu_at = |share: f64| micros(cpu[((cpu.len() - 1) as f64 * share) as usize]);
        let least = (0..pieces).filter_map(|piece| runs.iter().map(|run| run[piece].cpu).min());
        Ok(Self {
            count: cpu.len(),
            median_cpu_us: cpu_at(0.5),
            p999_cpu_us: cpu_at(0.999),
            longest_recurring_cpu_us: least.max().filter(|_| runs.len() > 1).map(micros),
            longest_cpu_us: cpu_at(1.0),
            longest_wall_us: all().map(|hold| micros(hold.wall)).fold(0.0, f64::max),
            total_cpu_us: micros(cpu.iter().sum()),
            page_faults: all().map(|hold| hold.page_faults).sum(),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hold_recurs_only_if_it_is_at_the_same_place_in_every_run() {
        let run = |millis: [u64; 3]| {
            millis.map(Duration::from_millis).map(|time| Hold { cpu: time, wall: time, page_faults: 0 })
        };
        let summary = Summary::of(&[&run([900, 2, 40]), &run([1, 800, 30])]).unwrap();
        assert_eq!((summary.longest_recurring_cpu_us, summary.longest_cpu_us), (Some(30_000.0), 900_000.0));
        assert!(Summary::of(&[&run([1, 2, 3]), &run([1, 2, 3])[1..]]).is_err());
    }
}
