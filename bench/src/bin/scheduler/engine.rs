//! The whole engine in memory: parse, classify, AQM, schedule, shape and count.

use std::fmt::Write;

use anyhow::{Result, anyhow, ensure};
use fairwire_bench::{Saturation, address};
use fairwire_engine::{CompiledPolicy, Engine, Setup};
use fairwire_policy::Direction;
use fairwire_sched::Nanos;

use crate::workload::{Contender, time_batches};

pub const SITES: u32 = 100;
/// Fast enough that the queues' delay stays below CoDel's target, so that the backlog keeps its size.
const RATE: &str = "400gbit";

/// Frame lengths, to be drawn with equal chances.
pub const SMALL: (&str, &[u32]) = ("64-byte", &[64]);
pub const IMIX: (&str, &[u32]) = ("imix", &[64, 64, 64, 64, 64, 64, 64, 594, 594, 594, 594, 1518]);

pub struct Whole(Saturation);

impl Whole {
    /// With `subscribers`, each flow is one, with a ceiling, under one of a hundred sites with ceilings of their own.
    pub fn new(flows: u32, subscribers: bool, sizes: &'static [u32]) -> Result<Self> {
        let queued = flows * Saturation::PACKETS_PER_FLOW;
        let mut policy = format!("[link]\ndownload = \"{RATE}\"\nupload = \"{RATE}\"\n");
        writeln!(policy, "max_flows = {}\nbuffer_packets = {}", flows.max(65_536), queued.max(4096))?;
        if subscribers {
            for site in 0..SITES {
                writeln!(policy, "[[class]]\nname = \"site {site}\"\nceiling = \"40gbit\"")?;
            }
            for flow in 0..flows {
                let (site, weight) = (flow % SITES, 1 + flow / SITES % 16);
                writeln!(policy, "[[class]]\nname = \"{flow}\"\nparent = \"site {site}\"\nweight = {weight}")?;
                writeln!(policy, "ceiling = \"1gbit\"\nmatch = [{{ lan = \"{}\" }}]", address(flow))?;
            }
        }
        let compiled = CompiledPolicy::new(policy.parse().map_err(|faults| anyhow!("{faults}"))?);
        let engine = Engine::new(compiled.clone(), Setup::new(&compiled, Direction::Download), Nanos(0));
        Ok(Self(Saturation::new(engine, Direction::Download, flows, sizes)))
    }
}

impl Contender for Whole {
    fn time(&mut self, packets: u64) -> Result<f64> {
        let time = time_batches(packets, || self.0.batch());
        ensure!(self.0.port.dropped == 0, "packets were dropped, so the backlog is not the one intended");
        Ok(time)
    }
}
