//! The worker's throughput every few milliseconds, and what it loses while the web server's work goes on.
//!
//! The machine's speed changes from second to second by more than that loss. So each spell of work is compared with
//! the quiet moments on either side of it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use fairwire_bench::{process_time, thread_time};
use nix::time::ClockId;

use crate::appliance::Appliance;

const TICK: Duration = Duration::from_millis(5);
/// More CPU time than this in a tick, on the worker's jobs or on any other thread, is work.
const WORK: Duration = Duration::from_micros(100);

#[derive(Clone, Copy)]
struct Tick {
    packets: f64,
    seconds: f64,
    job_seconds: f64,
    has_work: bool,
}

pub struct Timeline(Vec<Tick>);

impl Timeline {
    /// Records while `during` runs. `server` is the web server's CPU clock.
    pub fn record(appliance: &Appliance, server: ClockId, during: impl FnOnce() -> Result<()>) -> Result<Self> {
        let read = || -> Result<_> {
            let worker = appliance.worker_time()?;
            let others = process_time().saturating_sub(worker + thread_time()) + server.now()?.into();
            Ok((Instant::now(), appliance.counters(), others))
        };
        let has_ended = AtomicBool::new(false);
        let sample = || -> Result<Self> {
            let (mut last, mut ticks) = (read()?, Vec::new());
            while !has_ended.load(Ordering::Relaxed) {
                std::thread::sleep(TICK);
                let (start, (packets_before, jobs_before), others_before) = last;
                last = read()?;
                let (end, (packets, jobs), others) = last;
                ticks.push(Tick {
                    packets: (packets - packets_before) as f64,
                    seconds: (end - start).as_secs_f64(),
                    job_seconds: (jobs - jobs_before).as_secs_f64(),
                    has_work: jobs > jobs_before || others > others_before + WORK,
                });
            }
            Ok(Self(ticks))
        };
        std::thread::scope(|scope| {
            let (sampler, outcome) = (scope.spawn(sample), during());
            has_ended.store(true, Ordering::Relaxed);
            outcome.and(sampler.join().expect("the sampler does not panic"))
        })
    }

    pub fn packets_per_second(&self) -> f64 {
        rate(&self.0)
    }

    /// The part of the worker's time that went to jobs.
    pub fn job_percent(&self) -> f64 {
        100.0 * sum(&self.0, |tick| tick.job_seconds) / sum(&self.0, |tick| tick.seconds)
    }

    /// The part of the time in which there was work.
    pub fn work_percent(&self) -> f64 {
        100.0 * sum(&self.0, |tick| if tick.has_work { tick.seconds } else { 0.0 }) / sum(&self.0, |tick| tick.seconds)
    }

    /// The throughput that was lost in the ticks in which `pattern` has work, and in the one after, while the caches
    /// refill. The first and last ticks count as quiet.
    pub fn lost_percent(&self, pattern: &Self) -> f64 {
        let ticks = &self.0[..self.0.len().min(pattern.0.len())];
        let is_quiet =
            |&at: &usize| at == 0 || at == ticks.len() - 1 || !pattern.0[at - 1..=at].iter().any(|tick| tick.has_work);
        let quiet: Vec<usize> = (0..ticks.len()).filter(is_quiet).collect();
        let spells = quiet.windows(2).map(|ends| {
            let expected = rate(&[ticks[ends[0]], ticks[ends[1]]]);
            sum(&ticks[ends[0] + 1..ends[1]], |tick| expected * tick.seconds - tick.packets)
        });
        let lost: f64 = spells.sum();
        100.0 * lost / (lost + sum(ticks, |tick| tick.packets))
    }
}

fn sum(ticks: &[Tick], of: impl Fn(&Tick) -> f64) -> f64 {
    ticks.iter().map(of).sum()
}

fn rate(ticks: &[Tick]) -> f64 {
    sum(ticks, |tick| tick.packets) / sum(ticks, |tick| tick.seconds)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_loss_during_work_and_just_after_is_found_beside_a_drift_in_speed() {
        let timeline = |loss: f64| {
            let tick = |at: u32| Tick {
                packets: f64::from(100 + 2 * at) - if (3..=5).contains(&at) { loss } else { 0.0 },
                seconds: 1.0,
                job_seconds: 0.0,
                has_work: loss > 0.0 && (3..=4).contains(&at),
            };
            Timeline((0..=10).map(tick).collect())
        };
        let (watched, unwatched) = (timeline(11.0), timeline(0.0));
        assert_eq!(watched.lost_percent(&watched), 100.0 * 33.0 / 1210.0);
        assert_eq!(unwatched.lost_percent(&watched), 0.0);
    }
}
