//! The answer to the `stats` request.

use fairwire_engine::DirectionReport;
use fairwire_policy::{Direction, PerDirection};
use serde::{Deserialize, Serialize};

use super::query::{Query, Unlisted};
use super::view::View;
use crate::WireStatus;

/// The answer to a [`Query`], as `stats --json` prints it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Stats {
    /// From the WAN port to the LAN port.
    pub download: DirectionReport,
    /// From the LAN port to the WAN port.
    pub upload: DirectionReport,
    /// What the query matched, but its limits left out.
    pub unlisted: PerDirection<Unlisted>,
    /// The ports, the workers and the frame memory.
    pub wire: WireStatus,
    /// What keeps frames from being scheduled, in words. Empty when all is well.
    pub troubles: Vec<String>,
    /// The time since the appliance started, which is when its counters did.
    pub uptime_seconds: f64,
}

impl Stats {
    pub(crate) fn new(views: [View; 2], query: &Query, wire: WireStatus, uptime_seconds: f64) -> anyhow::Result<Self> {
        let (download, upload) = (views[0].answer(query)?, views[1].answer(query)?);
        let unlisted = PerDirection { download: download.1, upload: upload.1 };
        Ok(Self {
            download: download.0,
            upload: upload.0,
            unlisted,
            troubles: [troubles(&wire), wire.past_faults()].concat(),
            wire,
            uptime_seconds,
        })
    }

    /// One direction's report.
    pub const fn direction(&self, direction: Direction) -> &DirectionReport {
        match direction {
            Direction::Download => &self.download,
            Direction::Upload => &self.upload,
        }
    }
}

impl View<'_> {
    /// The rows that `query` asks for.
    fn answer(self, query: &Query) -> anyhow::Result<(DirectionReport, Unlisted)> {
        let picked = query.pick(self)?;
        let mut report = self.snapshot.report_of(picked.classes.iter().copied(), picked.flows.iter().copied());
        report.counters.sent_bps = Some(self.rates.link);
        if picked.classes.is_empty() && picked.flows.is_empty() {
            return Ok((report, picked.unlisted));
        }
        let analysis = self.analysis();
        for (class, &index) in report.classes.iter_mut().zip(&picked.classes) {
            class.counters.sent_bps = Some(self.rates.classes[index]);
            class.standing.share_bps = Some(analysis.class_share(index));
            let (limit, ancestor) = analysis.limit(index);
            class.limited_by = Some(limit);
            class.limiting_class = ancestor.map(|ancestor| self.snapshot.class_name(Some(ancestor)).into());
        }
        for (flow, &index) in report.flows.iter_mut().zip(&picked.flows) {
            flow.counters.sent_bps = Some(self.rates.flows[index]);
            flow.standing.share_bps = Some(analysis.flow_share(index));
        }
        Ok((report, picked.unlisted))
    }
}

/// What keeps frames from being scheduled, in words.
pub(crate) fn troubles(wire: &WireStatus) -> Vec<String> {
    let workers = wire.workers.iter().filter(|worker| !worker.alive);
    let workers = workers.map(|worker| format!("the worker ({}) does not answer", worker.directions));
    let ports = wire.ports.iter().filter_map(|port| {
        let trouble = match port {
            _ if !port.bound => "has no sockets",
            _ if !port.carrier => "has no carrier",
            _ if port.in_bypass && wire.on_failure == "drop" => "is dropping all frames",
            _ if port.in_bypass => "is in bypass",
            _ => return None,
        };
        Some(format!("the {} port ({}) {trouble}", port.role, fairwire_policy::text::printable(&port.name)))
    });
    workers.chain(wire.driver_troubles()).chain(ports).collect()
}
