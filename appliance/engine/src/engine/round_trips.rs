//! Shows TCP segments to the tracker, and credits what it finds to the flow's class and that class's ancestors.

use fairwire_sched::Nanos;

use super::Engine;
use crate::RoundTrips;
use crate::tcp::{Plain, Segment};
use crate::tree::{FlowId, NodeId};

impl<T> Engine<T> {
    /// Lets the engines of the two directions measure round trips. Call it before either has had a packet.
    ///
    /// They may then run on different threads, but must take their times from the same clock.
    pub fn pair_with(&mut self, other: &mut Self) {
        self.tcp.pair(&mut other.tcp);
    }

    /// Tracks the packet in `self.parsed[index]`, which starts with `head`, and says whether to time its departure.
    #[inline(always)]
    pub(super) fn track_tcp(&mut self, flow: FlowId, index: usize, head: &[u8], now: Nanos) -> bool {
        let parsed = &self.parsed[index];
        let is_ordinary = Plain::read(
            head,
            &parsed.headers,
            #[inline(always)]
            |segment| self.tcp.pass_ordinary(flow.0, &segment, now),
        );
        !is_ordinary && self.observe_tcp(flow, index, head, now)
    }

    /// The rest of `track_tcp`, for a segment that is out of the ordinary.
    #[inline(never)]
    fn observe_tcp(&mut self, flow: FlowId, index: usize, head: &[u8], now: Nanos) -> bool {
        let parsed = &self.parsed[index];
        // A transient flow has no place in the flow table, and may be a queue that many connections share.
        if self.tree.flow(flow).transient {
            return false;
        }
        let Some(segment) = Segment::read(head, parsed.wire_len, &parsed.headers) else { return false };
        let observation = self.tcp.observe(flow.0, &parsed.headers.key, &segment, now);
        if observation.is_retransmission {
            self.tree.count(flow, |losses| losses.retransmitted += 1);
        }
        if let Some(rtt) = observation.rtt {
            self.record_rtt(flow, rtt, now);
        }
        if observation.is_probe && self.setup.is_replay {
            self.tcp.probe_sent(flow.0, now);
            return false;
        }
        observation.is_probe
    }

    /// Takes the sample that a flow's next packet would have taken, since there may be no next packet.
    pub(super) fn collect_rtt(&mut self, flow: FlowId, now: Nanos) {
        if let Some(rtt) = self.tcp.collect(flow.0) {
            self.record_rtt(flow, rtt, now);
        }
    }

    /// A flow's latest smoothed round trip, in the form that its [`Row`](super::Row) has.
    pub(super) fn flow_rtt(&mut self, flow: FlowId, now: Nanos) -> RoundTrips {
        if !self.flows.table.key(flow.0).is_tcp() {
            return RoundTrips::default();
        }
        self.collect_rtt(flow, now);
        self.tcp.rtt(flow.0).map_or_else(RoundTrips::default, |Nanos(rtt)| RoundTrips {
            count: 1,
            p50: rtt,
            p90: rtt,
            age: 0,
        })
    }

    #[inline(never)]
    fn record_rtt(&mut self, flow: FlowId, rtt: Nanos, now: Nanos) {
        // Unlike its role, a node's class index is in the cache line that the packet needs anyway.
        let is_reported = |&node: &NodeId| node == NodeId::LINK || self.tree.node(node).class_index != u32::MAX;
        for node in self.tree.path(self.tree.flow(flow).class).filter(is_reported) {
            self.class_rtts.record(node.index(), rtt, now);
        }
    }
}
