//! What reloads of a large policy cost.

use std::sync::atomic::Ordering;

use anyhow::{Result, ensure};
use fairwire_bench::Spread;
use serde::Serialize;

use crate::appliance::Appliance;
use crate::holds::{Hold, Summary};
use crate::policies::Change;
use crate::worker::{Pace, Timed};

#[derive(Serialize)]
pub struct Reloading {
    pub change: Change,
    pub reload_ms: Spread,
    pub holds: Summary,
    /// Of a scrape after each reload.
    pub scrape_holds: Summary,
    /// Of the batches of packets between and after the slices, where any work that a slice puts off would show.
    pub batch_holds: Summary,
    pub dropped_packets: u64,
}

/// Runs the same reloads on each of `runs` new appliances.
pub fn measure(change: Change, flows: u32, classes: u32, reloads: u32, runs: u32) -> Result<Reloading> {
    let editions = (0..=reloads).map(|edition| change.policy(flows, classes, edition)).collect::<Result<Vec<_>>>()?;
    let (mut reload_ms, mut dropped_packets) = (Vec::new(), 0);
    let mut run = |appliance: &Appliance| {
        for policy in &editions[1..] {
            reload_ms.push(appliance.reload(policy)?);
            appliance.scrape(&mut String::new())?;
        }
        dropped_packets += appliance.gauges.dropped.load(Ordering::Relaxed);
        Ok(appliance.gauges.take_timed())
    };
    let runs: Vec<Timed> =
        (0..runs).map(|_| Appliance::with(&editions[0], flows, Pace::InStep, &mut run)).collect::<Result<_>>()?;
    ensure!(runs.iter().all(|run| run.clock == runs[0].clock), "the runs did not go alike");
    let summary = |holds: fn(&Timed) -> &[Hold]| Summary::of(&runs.iter().map(holds).collect::<Vec<_>>());
    Ok(Reloading {
        change,
        reload_ms: Spread::of(reload_ms),
        holds: summary(|run| &run.changes)?,
        scrape_holds: summary(|run| &run.snapshots)?,
        batch_holds: summary(|run| &run.batches)?,
        dropped_packets,
    })
}
