//! Copying the statistics out of a running engine, a slice at a time.

use std::sync::Arc;

use fairwire_policy::Direction;
use fairwire_sched::Nanos;
use hdrhistogram::Histogram;

use super::{Engine, prefaulted};
use crate::compiled::CompiledPolicy;
use crate::counters::Losses;
use crate::histogram::Counts;
use crate::packet::FlowKey;
use crate::tree::{Depth, FlowId, NodeId, Sent};
use crate::{DropReason, RoundTrips};

/// Rows in a slice.
const ROWS: u32 = 64;

/// One flow, class or link, without any text.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Row {
    /// A flow's key.
    pub key: FlowKey,
    /// A flow's place in the flow table, which it keeps until it is forgotten. For a class, its index.
    pub slot: u32,
    /// A flow's class or a class's parent, as an index of [`Snapshot::classes`]. `None` right under the link, and for
    /// a flow whose class has been removed.
    pub class: Option<u32>,
    /// Its weight among its siblings.
    pub weight: u32,
    /// How far it is behind GPS, within its parent.
    pub lag_bytes: i64,
    /// The furthest that it has been behind.
    pub max_lag_bytes: i64,
    /// The packets that wait.
    pub depth_packets: u64,
    /// Their frames' bytes.
    pub depth_bytes: u64,
    /// The packets sent.
    pub sent_packets: u64,
    /// Their frames' bytes.
    pub sent_bytes: u64,
    /// Their cost on the link: what rates, shares and lag count.
    pub charged_bytes: u64,
    /// How long the last of them had waited.
    pub delay: Nanos,
    /// Its TCP round trips. A flow has one smoothed value: once `count` is not zero, it is in both percentiles.
    pub rtt_ns: RoundTrips,
    /// The TCP segments that arrived with data which had been sent before.
    pub retransmitted_packets: u64,
    losses: Losses,
}

impl Row {
    fn of(depth: Depth, sent: Sent, losses: Losses, delay_micros: u32, lag_bytes: i64, max_lag_bytes: u32) -> Self {
        Self {
            lag_bytes,
            max_lag_bytes: lag_bytes.max(max_lag_bytes.into()),
            depth_packets: depth.packets(),
            depth_bytes: depth.bytes(),
            sent_packets: sent.packets,
            sent_bytes: sent.bytes,
            charged_bytes: sent.charged,
            delay: Nanos(u64::from(delay_micros) * 1000),
            retransmitted_packets: losses.retransmitted,
            losses,
            ..Self::default()
        }
    }

    /// The packets dropped for one reason.
    pub const fn dropped(&self, reason: DropReason) -> u64 {
        self.losses.dropped[reason as usize]
    }

    /// The packets dropped for any reason.
    pub fn dropped_packets(&self) -> u64 {
        self.losses.dropped.iter().sum()
    }

    /// The packets sent with a congestion mark.
    pub const fn marked_packets(&self) -> u64 {
        self.losses.marked
    }

    /// The packets with a deadline that were dropped or late.
    pub const fn deadline_misses(&self) -> u64 {
        self.losses.deadline_misses
    }

    /// The packets after which fewer than m of the last k had met their deadline.
    pub const fn dynamic_failures(&self) -> u64 {
        self.losses.dynamic_failures
    }
}

/// An engine's statistics, filled in by [`Engine::step`]. It can be filled again and again.
///
/// Each row is of one instant; under traffic, different rows are of instants a few slices apart.
pub struct Snapshot {
    pub(crate) compiled: Arc<CompiledPolicy>,
    pub(crate) direction: Direction,
    time: Nanos,
    link: Row,
    classes: Vec<Row>,
    flows: Vec<Row>,
    pub(crate) flows_known: u32,
    pub(crate) buffer_packets: u32,
    pub(crate) delays: Counts,
    pub(crate) lags: Counts,
    /// The flow slots to look at. They come before the classes, since a flow may add a round trip to its class.
    flow_slots: u32,
    /// The rows looked at so far; `None` before the first slice and after the last.
    progress: Option<u32>,
}

impl Snapshot {
    /// Room for the statistics of an engine that runs `compiled`.
    pub fn new(compiled: &Arc<CompiledPolicy>) -> Self {
        let transients =
            Direction::ALL.into_iter().map(|direction| compiled.buffer_packets(direction)).fold(0, u32::max);
        Self {
            compiled: Arc::clone(compiled),
            direction: Direction::Download,
            time: Nanos(0),
            link: Row::default(),
            classes: room_for_classes(compiled),
            flows: Vec::with_capacity((compiled.policy().link.max_flows + transients) as usize),
            flows_known: 0,
            buffer_packets: 0,
            delays: Counts::new(),
            lags: Counts::new(),
            flow_slots: 0,
            progress: None,
        }
    }

    /// Makes ready for an engine that has changed to `compiled`. Otherwise the worker would have to make the room.
    pub fn prepare(&mut self, compiled: &Arc<CompiledPolicy>) {
        self.compiled = Arc::clone(compiled);
        self.classes.clear();
        self.flows.clear();
        if self.classes.capacity() <= compiled.policy().classes.len() {
            self.classes = room_for_classes(compiled);
        }
    }

    /// The policy that the rows belong to.
    pub fn compiled(&self) -> &Arc<CompiledPolicy> {
        &self.compiled
    }

    /// When it was begun, by the engine's clock.
    pub const fn time(&self) -> Nanos {
        self.time
    }

    /// The whole direction. Its greatest lag is that of any flow since the start.
    pub const fn link(&self) -> &Row {
        &self.link
    }

    /// The policy's classes in their order, and last the built-in class of control traffic.
    pub fn classes(&self) -> &[Row] {
        &self.classes
    }

    /// The flows that the engine remembers.
    pub fn flows(&self) -> &[Row] {
        &self.flows
    }

    /// Each sent packet's wait since the start, in nanoseconds.
    pub fn delays(&self) -> Histogram<u64> {
        self.delays.histogram()
    }

    /// For each packet sent since the start, its flow's lag just before, in bytes. A lead counts as zero.
    pub fn lags(&self) -> Histogram<u64> {
        self.lags.histogram()
    }
}

fn room_for_classes(compiled: &CompiledPolicy) -> Vec<Row> {
    prefaulted(compiled.policy().classes.len() + 1, Row::default())
}

impl<T> Engine<T> {
    /// The statistics now, in one go.
    pub fn snapshot(&mut self, now: Nanos) -> Snapshot {
        let mut snapshot = Snapshot::new(&self.compiled);
        while !self.snapshot_slice(&mut snapshot, now) {}
        snapshot
    }

    pub(super) fn snapshot_slice(&mut self, snapshot: &mut Snapshot, now: Nanos) -> bool {
        let Some(first) = snapshot.progress else {
            self.begin_snapshot(snapshot, now);
            return false;
        };
        let end = snapshot.flow_slots + self.classes.len() as u32 + 1;
        for index in first..end.min(first + ROWS) {
            if let Some(class) = index.checked_sub(snapshot.flow_slots) {
                let node = self.classes.get(class as usize).copied().unwrap_or(NodeId::CONTROL);
                snapshot.classes.push(Row { slot: class, ..self.node_row(node, now) });
            } else if self.tree.flow(FlowId(index)).parent != NodeId::NONE
                && snapshot.flows.len() < snapshot.flows.capacity()
            {
                snapshot.flows.push(self.flow_row(FlowId(index), now));
            }
        }
        snapshot.link.rtt_ns = self.class_rtts.summary(NodeId::LINK.index(), now);
        snapshot.progress = Some(first + ROWS).filter(|&next| next < end);
        snapshot.progress.is_none()
    }

    fn begin_snapshot(&mut self, snapshot: &mut Snapshot, now: Nanos) {
        snapshot.prepare(&self.compiled);
        (snapshot.direction, snapshot.time, snapshot.progress) = (self.setup.direction, now, Some(0));
        (snapshot.flows_known, snapshot.buffer_packets) = (self.tree.table_places(), self.setup.buffer_packets);
        snapshot.flow_slots = self.flows.table.used_slots();
        snapshot.delays.copy_from(&self.delays);
        snapshot.lags.copy_from(&self.lags);
        let (link, control) = (self.node_row(NodeId::LINK, now), self.node_row(NodeId::CONTROL, now));
        snapshot.link = Row {
            max_lag_bytes: self.lags.max.cast_signed(),
            depth_packets: link.depth_packets + control.depth_packets,
            depth_bytes: link.depth_bytes + control.depth_bytes,
            sent_packets: link.sent_packets + control.sent_packets,
            sent_bytes: link.sent_bytes + control.sent_bytes,
            charged_bytes: link.charged_bytes + control.charged_bytes,
            losses: link.losses.plus(&control.losses),
            ..link
        };
    }

    fn node_row(&mut self, node: NodeId, now: Nanos) -> Row {
        let (child, parent) = (self.tree.child_of(node), self.tree.node(node).parent);
        let lag_bytes = self.tree.lag(parent, child);
        let row = self.tree.node(node);
        Row {
            class: parent.some().and_then(|parent| self.class_index(parent)),
            weight: row.seat.weight(),
            rtt_ns: self.class_rtts.summary(node.index(), now),
            ..Row::of(row.depth, row.sent, self.tree.losses(child), row.delay_micros, lag_bytes, row.seat.max_lag_bytes)
        }
    }

    fn flow_row(&mut self, flow: FlowId, now: Nanos) -> Row {
        let rtt_ns = self.flow_rtt(flow, now);
        let lag_bytes = self.tree.lag(self.tree.flow(flow).parent, flow.child());
        let row = self.tree.flow(flow);
        Row {
            key: *self.flows.table.key(flow.0),
            slot: flow.0,
            class: self.class_index(row.class),
            weight: 1,
            rtt_ns,
            ..Row::of(
                row.depth,
                row.sent,
                self.tree.losses(flow.child()),
                row.delay_micros,
                lag_bytes,
                row.seat.max_lag_bytes,
            )
        }
    }
}
