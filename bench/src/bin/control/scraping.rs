//! What ten scrapes a second cost.
//!
//! Tenths of a second with a scrape take turns with ones without. Comparing those is the direct measure, but the
//! machine's speed can change by more than the cost in that time. So a short window about each scrape is also compared
//! with the windows on either side, which gives the worker's time lost to the scrape. The same sum for the tenths
//! without a scrape should come to nothing, and shows whether the method leans either way.

use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use anyhow::Result;
use fairwire_bench::{Estimate, Spread, process_time};
use serde::Serialize;

use crate::appliance::Appliance;
use crate::holds::Summary;
use crate::policies;
use crate::worker::{Gauges, Pace};

const PERIOD: Duration = Duration::from_millis(100);
/// The least length of a window. A scrape's own lasts until the answer has been read.
const WINDOW: Duration = Duration::from_millis(15);
/// Scrapes whose slices are timed. Timing costs throughput, so these are outside the rounds that measure that.
const TIMED_SCRAPES: u32 = 100;

#[derive(Serialize)]
pub struct Scraping {
    pub packets_per_second_unscraped: Spread,
    pub packets_per_second_scraped: Spread,
    /// From the windows about each scrape.
    pub throughput_cost_percent: Estimate,
    /// From the same windows when there is no scrape.
    pub blank_cost_percent: Estimate,
    /// From whole tenths of a second, pair by pair.
    pub direct_cost_percent: Estimate,
    pub scrapes_per_second: f64,
    pub scrape_ms: Spread,
    /// The CPU time of one scrape on all threads but the worker, the client's included.
    pub other_threads_ms: f64,
    /// And in the worker's slices, with the cost of timing them.
    pub worker_ms: f64,
    pub holds: Summary,
}

/// Some time, and the packets sent in it.
#[derive(Clone, Copy)]
struct Span {
    packets: f64,
    seconds: f64,
}

impl Span {
    /// Calls `first`, and waits until `length` has passed.
    fn of(gauges: &Gauges, length: Duration, first: impl FnOnce() -> Result<()>) -> Result<Self> {
        let (start, before) = (Instant::now(), gauges.sent.load(Ordering::Relaxed));
        first()?;
        std::thread::sleep(length.saturating_sub(start.elapsed()));
        Ok(Self {
            packets: (gauges.sent.load(Ordering::Relaxed) - before) as f64,
            seconds: start.elapsed().as_secs_f64(),
        })
    }

    fn rate(self) -> f64 {
        self.packets / self.seconds
    }
}

/// A tenth of a second.
struct Period {
    whole: Span,
    /// The share of a period by which its middle window fell short of its neighbours.
    lost_percent: f64,
}

impl Period {
    fn of(gauges: &Gauges, middle: impl FnOnce() -> Result<()>) -> Result<Self> {
        let mut lost_seconds = 0.0;
        let whole = Span::of(gauges, PERIOD, || {
            let before = Span::of(gauges, WINDOW, || Ok(()))?;
            let during = Span::of(gauges, WINDOW, middle)?;
            let after = Span::of(gauges, WINDOW, || Ok(()))?;
            lost_seconds = during.seconds - during.packets / before.rate().midpoint(after.rate()).max(1.0);
            Ok(())
        })?;
        Ok(Self { whole, lost_percent: 100.0 * lost_seconds / PERIOD.as_secs_f64() })
    }
}

pub fn measure(flows: u32, rounds: u32) -> Result<Scraping> {
    Appliance::with(&policies::link(flows), flows, Pace::Free, |appliance| {
        let (gauges, mut page, mut scrape_ms) = (&appliance.gauges, String::new(), Vec::new());
        let mut period = |scraped: bool| {
            Period::of(gauges, || {
                scrape_ms.extend(scraped.then(|| appliance.scrape(&mut page)).transpose()?);
                Ok(())
            })
        };
        // The very first scrape is timed too, since it finds nothing ready.
        period(false)?;
        gauges.time(|| period(true))?;

        let others_time = || gauges.worker_time().map(|worker| process_time().saturating_sub(worker));
        let ([mut without, mut with], others_before) = ([Vec::new(), Vec::new()], others_time()?);
        for round in 0..rounds {
            // Each goes first in turn, so that a drift in the machine's speed favours neither.
            for scraped in [round % 2 == 0, round % 2 == 1] {
                if scraped { &mut with } else { &mut without }.push(period(scraped)?);
            }
        }
        let others = others_time()?.saturating_sub(others_before);

        gauges.time(|| (1..TIMED_SCRAPES).try_for_each(|_| period(true).map(drop)))?;
        let holds = Summary::of(&[&gauges.take_timed().snapshots])?;
        let direct =
            with.iter().zip(&without).map(|(with, without)| 100.0 * (1.0 - with.whole.rate() / without.whole.rate()));
        Ok(Scraping {
            packets_per_second_unscraped: Spread::of(without.iter().map(|period| period.whole.rate())),
            packets_per_second_scraped: Spread::of(with.iter().map(|period| period.whole.rate())),
            throughput_cost_percent: Estimate::of(with.iter().map(|period| period.lost_percent)),
            blank_cost_percent: Estimate::of(without.iter().map(|period| period.lost_percent)),
            direct_cost_percent: Estimate::of(direct),
            scrapes_per_second: f64::from(rounds) / with.iter().map(|period| period.whole.seconds).sum::<f64>(),
            scrape_ms: Spread::of(scrape_ms),
            other_threads_ms: others.as_secs_f64() * 1e3 / f64::from(rounds),
            worker_ms: holds.total_cpu_us / 1e3 / f64::from(TIMED_SCRAPES),
            holds,
        })
    })
}
