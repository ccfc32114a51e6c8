//! What reloads of a large policy cost.

use std::sync::atomic::Ordering;
use std::time::Duration;

use anyhow::Result;
use fairwire_bench::Spread;
use serde::Serialize;

use crate::appliance::Appliance;
use crate::holds::Summary;
use crate::policies::Change;

/// Time for every flow to have a packet, and so to move if the new rules put it elsewhere.
const AFTERMATH: Duration = Duration::from_millis(200);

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

pub fn measure(change: Change, flows: u32, classes: u32, reloads: u32) -> Result<Reloading> {
    Appliance::with(&change.policy(flows, classes, 0)?, flows, |appliance| {
        let mut reload_ms = Vec::new();
        for edition in 1..=reloads {
            let policy = change.policy(flows, classes, edition)?;
            appliance.gauges.time(|| {
                reload_ms.push(appliance.reload(&policy)?);
                std::thread::sleep(AFTERMATH);
                appliance.scrape(&mut String::new())
            })?;
        }
        let timed = appliance.gauges.timed();
        Ok(Reloading {
            change,
            reload_ms: Spread::of(reload_ms),
            holds: timed.changes.summary(),
            scrape_holds: timed.snapshots.summary(),
            batch_holds: timed.batches.summary(),
            dropped_packets: appliance.gauges.dropped.load(Ordering::Relaxed),
        })
    })
}
