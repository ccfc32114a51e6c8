//! Follows one direction of each TCP connection: finds its retransmissions, and times one packet at a time.
//!
//! A flow picks a packet as its probe. When the probe leaves, the flow writes it into the reverse flow's state. The
//! reverse flow, in the other direction's engine, writes back when a reply arrived. The flow collects that later.

use std::hint::select_unpredictable;
use std::sync::Arc;

use bytemuck::{Zeroable, zeroed_slice_box};
use fairwire_sched::Nanos;

use super::Micros;
use super::probe::{BELOW_ACK_TIMER, Probe, ProbeKind, Reply, Verdict};
use super::segment::{Plain, Segment, Timestamps, ahead, flag};
use super::shared::{Stage, TcpFlow, TcpFlows};
use crate::packet::FlowKey;

/// A probe that has no reply after this long is abandoned.
const PROBE_TIMEOUT: Micros = 8_000_000;
/// A long flow lets a random number of packets, up to this many, pass between probes. That bounds the cost for each
/// packet. A fixed number could fall in step with the receiver, and never hit the packets that it acknowledges.
const MOST_SKIP: u8 = 127;
/// The same for a new flow, from its first sample on. The limit then doubles with each probe.
const FIRST_SKIP: u8 = 31;
/// The same for a flow that has had no probe for `OVERDUE`, or that has a doubtful time to confirm.
const HURRIED_SKIP: u8 = 3;
const OVERDUE: Micros = 1_000_000;
/// However fast a long flow is, a probe that gave a sample is not followed sooner than this.
const LEAST_GAP: Micros = 150_000;
/// The doubtful times in a row that confirm a rise in the round trip, and those that give a flow its first sample.
const DOUBTS_TO_RISE: u8 = 6;
const DOUBTS_TO_START: u8 = 2;
/// A segment that fills a gap this soon was reordered and not sent again, however short its path. Gaps this close
/// together count as one.
const REORDERING: Micros = 3000;
/// A segment this far behind belongs to another connection, or shows that an earlier one was bogus.
const LARGEST_WINDOW: i32 = 1 << 27;
/// The probes and replies that may wait for [`Tracker::deliver`].
const OUTBOX: usize = 16;

/// What a segment showed on its arrival.
#[derive(Clone, Copy, Default)]
pub(crate) struct Observation {
    /// Whether the segment is its flow's probe. [`Tracker::probe_sent`] or [`Tracker::probe_dropped`] must follow.
    pub is_probe: bool,
    pub is_retransmission: bool,
    /// The round trip of an earlier probe of this flow.
    pub rtt: Option<Nanos>,
}

/// The latest gap in a flow's sequence numbers.
#[derive(Clone, Copy, Zeroable)]
struct Gap {
    start: u32,
    end: u32,
    time: Micros,
}

/// Where a segment stands in its flow's sequence numbers.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Order {
    /// It takes no sequence number.
    Empty,
    New,
    Retransmitted,
    /// It is old, but no retransmission: it was reordered, or is a keep-alive or a window probe.
    Late,
}

/// The TCP state of one direction's flows, by their slots in the flow table.
pub(crate) struct Tracker {
    flows: Arc<TcpFlows>,
    gaps: Box<[Gap]>,
    /// The other direction's flows. Without them there are no round trips.
    reverse: Option<Arc<TcpFlows>>,
    hasher: ahash::RandomState,
    /// What flows have for their reverse flows, whose cache lines are on their way.
    outbox: Vec<(u32, Letter)>,
}

#[derive(Clone, Copy)]
enum Letter {
    Probe(Probe),
    Reply(Reply),
}

impl Tracker {
    pub fn new(slots: u32, seed: u64) -> Self {
        Self {
            flows: Arc::new(TcpFlows::new(slots)),
            gaps: zeroed_slice_box(slots as usize),
            reverse: None,
            outbox: Vec::with_capacity(OUTBOX),
            hasher: ahash::RandomState::with_seeds(seed, !seed, seed.rotate_left(32), !seed.rotate_left(32)),
        }
    }

    /// Joins the trackers of the two directions, before either has seen a packet.
    pub fn pair(&mut self, other: &mut Self) {
        other.hasher = self.hasher.clone();
        (self.reverse, other.reverse) = (Some(Arc::clone(&other.flows)), Some(Arc::clone(&self.flows)));
    }

    /// Starts to fetch the state of the flow in `slot`, if there is one.
    #[inline(always)]
    pub fn prefetch(&self, slot: u32) {
        self.flows.prefetch(slot);
    }

    /// Starts to fetch what a new flow's first segment will need: its state, and a bucket of each index.
    #[inline(never)]
    pub fn prefetch_new(&self, slot: u32, key: &FlowKey) {
        let hash = self.hasher.hash_one(key.words());
        self.flows.prefetch(slot);
        self.flows.prefetch_entry(slot);
        self.flows.prefetch_bucket(hash);
        self.reverse.iter().for_each(|reverse| reverse.prefetch_bucket(hash));
    }

    /// Takes note of a segment that is in order and has no part in a probe, as most are. Any other is left for
    /// [`observe`](Self::observe), and the result is false.
    #[inline(always)]
    pub fn pass_ordinary(&self, slot: u32, segment: &Plain<'_>, now: Nanos) -> bool {
        let (flow, now) = (self.flows.get(slot), micros(now));
        if segment.seq() != flow.next_seq.load()
            || !flow.is_open()
            || !flow.reply.is_clear()
            || (!flow.awaited.is_clear() && flow.awaited.load().may_be_answered_by(segment))
        {
            return false;
        }
        let (skip, highest) = (flow.skip.load(), flow.highest_timestamp.load());
        let timestamp = segment.timestamps.map_or(highest, Timestamps::value);
        let has_new_timestamp = ahead(timestamp, highest) > 0;
        // The product keeps the compiler from branching first on the length or the timestamp, which are hard to predict.
        let is_due = (skip == 0) | (now.wrapping_sub(flow.probe_time.load()) > OVERDUE);
        if u32::from(is_due) * (segment.len + u32::from(has_new_timestamp)) > 0 {
            return false;
        }
        flow.next_seq.store(segment.seq().wrapping_add(segment.len));
        flow.last_ack.store(segment.ack());
        flow.last_arrival.store(now);
        flow.highest_timestamp.store(select_unpredictable(has_new_timestamp, timestamp, highest));
        flow.skip.store(skip.saturating_sub(1));
        true
    }

    /// Looks at any segment that has arrived for the flow in `slot`.
    #[inline]
    pub fn observe(&mut self, slot: u32, key: &FlowKey, segment: &Segment, now: Nanos) -> Observation {
        if segment.has(flag::RST) {
            return Observation::default();
        }
        let now = micros(now);
        if !self.flows.get(slot).is_open() {
            self.open(slot, key, segment, now);
        }
        let order = self.order(slot, segment, now);
        if self.flows.get(slot).awaited.load().is_answered_by(segment) {
            self.send_reply(slot, segment, now);
        }
        let flow = self.flows.get(slot);
        flow.last_ack.store(segment.ack);
        flow.last_arrival.store(now);
        // An echo could be of any packet with the same timestamp, so only the first with a new one can be timed.
        let new_timestamp =
            segment.timestamps.filter(|stamps| ahead(stamps.value(), flow.highest_timestamp.load()) > 0);
        if let Some(timestamps) = new_timestamp {
            flow.highest_timestamp.store(timestamps.value());
        }

        let rtt = self.collect(slot);
        let kind = match order {
            Order::New if segment.has(flag::SYN) => ProbeKind::Handshake,
            Order::New if segment.len > 0 => ProbeKind::Data,
            Order::Retransmitted if new_timestamp.is_some() => ProbeKind::Retransmission,
            Order::Empty if new_timestamp.is_some() => ProbeKind::Ack,
            _ => ProbeKind::None,
        };
        let is_probe = self.advance(slot, order, kind, now);
        if is_probe {
            flow.probe.store(flow.probe.load().next(kind, segment));
        }
        Observation { is_probe, is_retransmission: order == Order::Retransmitted, rtt }
    }

    /// Starts the clock: the flow's probe is leaving.
    #[inline(never)]
    pub fn probe_sent(&mut self, slot: u32, now: Nanos) {
        let flow = self.flows.get(slot);
        if flow.stage.load() != Stage::Queued {
            return flow.abandon_probe();
        }
        flow.probe_time.store(micros(now));
        flow.reply.clear();
        flow.stage.store(Stage::Sent);
        self.post(slot, Letter::Probe(flow.probe.load()));
    }

    /// Writes the latest probes and replies into their reverse flows. Call it before the other direction's next turn.
    #[inline(always)]
    pub fn deliver(&mut self) {
        if !self.outbox.is_empty() {
            self.empty_outbox();
        }
    }

    /// Lets the flow pick another probe.
    pub fn probe_dropped(&mut self, slot: u32) {
        self.flows.get(slot).abandon_probe();
    }

    /// The round trip of the flow's probe, if its reply has come and is fit for a sample. It is returned once.
    #[inline]
    pub fn collect(&self, slot: u32) -> Option<Nanos> {
        let flow = self.flows.get(slot);
        if flow.reply.is_clear() {
            return None;
        }
        let reply = flow.reply.take();
        let is_current = flow.stage.load() == Stage::Sent && reply.serial == flow.probe.load().serial;
        if is_current { conclude(flow, reply).map(nanos) } else { None }
    }

    /// The flow's smoothed round trip.
    pub fn rtt(&self, slot: u32) -> Option<Nanos> {
        Some(self.flows.get(slot).rtt.load()).filter(|&rtt| rtt > 0).map(nanos)
    }

    /// Clears a slot whose flow has been forgotten.
    pub fn forget(&mut self, slot: u32) {
        self.deliver();
        let flow = self.flows.get(slot);
        if flow.is_open() {
            self.flows.close(slot);
            flow.abandon_probe();
            flow.rtt.store(0);
        }
    }

    #[inline(never)]
    fn open(&mut self, slot: u32, key: &FlowKey, segment: &Segment, now: Micros) {
        let flow = self.flows.get(slot);
        restart(flow, segment);
        flow.last_ack.store(segment.ack);
        flow.last_arrival.store(now.wrapping_sub(PROBE_TIMEOUT));
        flow.awaited.clear();
        self.flows.open(slot, self.hasher.hash_one(key.words()));
        // The reverse flow had nowhere to write a probe that left before now, such as its SYN.
        if let Some(reverse) = self.reverse_of(slot).filter(|reverse| reverse.stage.load() == Stage::Sent) {
            flow.awaited.store(reverse.probe.load());
        }
    }

    fn post(&mut self, slot: u32, letter: Letter) {
        self.reverse.iter().for_each(|reverse| self.flows.prefetch_reverse(slot, reverse));
        self.outbox.push((slot, letter));
        if self.outbox.len() == OUTBOX {
            self.empty_outbox();
        }
    }

    #[inline(never)]
    fn empty_outbox(&mut self) {
        for &(slot, letter) in &self.outbox {
            match (self.reverse_of(slot), letter) {
                (Some(reverse), Letter::Probe(probe)) => reverse.awaited.store(probe),
                (Some(reverse), Letter::Reply(reply)) => reverse.reply.store(reply),
                (None, _) => {}
            }
        }
        self.outbox.clear();
    }

    fn reverse_of(&self, slot: u32) -> Option<&TcpFlow> {
        self.flows.reverse(slot, self.reverse.as_ref()?)
    }

    #[inline]
    fn order(&mut self, slot: u32, segment: &Segment, now: Micros) -> Order {
        let flow = self.flows.get(slot);
        if segment.end() == segment.seq {
            Order::Empty
        } else if segment.seq == flow.next_seq.load() {
            flow.next_seq.store(segment.end());
            Order::New
        } else {
            self.order_out_of_sequence(slot, segment, now)
        }
    }

    #[inline(never)]
    fn order_out_of_sequence(&mut self, slot: u32, segment: &Segment, now: Micros) -> Order {
        let (flow, gap) = (self.flows.get(slot), &mut self.gaps[slot as usize]);
        let next_seq = flow.next_seq.load();
        let offset = ahead(segment.seq, next_seq);
        let is_new_connection = segment.has(flag::SYN) && ahead(segment.end(), next_seq).unsigned_abs() > segment.len;
        let gap_age = now.wrapping_sub(gap.time);
        if is_new_connection || offset < -LARGEST_WINDOW {
            restart(flow, segment);
            flow.next_seq.store(segment.end());
            return Order::New;
        }
        if ahead(segment.end(), next_seq) > 0 {
            flow.next_seq.store(segment.end());
        }
        if offset > 0 {
            *gap = Gap { start: if gap_age < REORDERING { gap.start } else { next_seq }, end: segment.seq, time: now };
            return Order::New;
        }
        let is_keep_alive = offset == -1 && segment.len == 1 && !segment.has(flag::SYN | flag::FIN);
        let is_in_gap = ahead(segment.seq, gap.start) >= 0 && ahead(gap.end, segment.seq) > 0;
        let was_overtaken = match segment.timestamps.map(|stamps| ahead(stamps.value(), flow.highest_timestamp.load()))
        {
            None | Some(0) => is_in_gap && gap_age < self.reordering_window(slot),
            Some(newer_by) => newer_by < 0,
        };
        if is_keep_alive || was_overtaken { Order::Late } else { Order::Retransmitted }
    }

    /// A sender cannot learn of a gap and fill it in less than the round trips of both sides. Half of that leaves room
    /// for estimates that are too high.
    fn reordering_window(&self, slot: u32) -> Micros {
        let sides = [Some(self.flows.get(slot)), self.reverse_of(slot)];
        REORDERING.max(sides.into_iter().flatten().map(|flow| flow.rtt.load() / 2).sum())
    }

    #[inline(never)]
    fn send_reply(&mut self, slot: u32, segment: &Segment, now: Micros) {
        let flow = self.flows.get(slot);
        let probe = flow.awaited.take();
        if probe.is_answered_by(segment) {
            let silence = now.wrapping_sub(flow.last_arrival.load());
            self.post(slot, Letter::Reply(probe.reply(segment, now, silence, flow.last_ack.load())));
        }
    }

    /// Moves the flow's probe along for a segment that could be a probe of `kind`, and says whether it is to be one.
    #[inline]
    fn advance(&self, slot: u32, order: Order, kind: ProbeKind, now: Micros) -> bool {
        let flow = self.flows.get(slot);
        let current = flow.probe.load().kind;
        let age = now.wrapping_sub(flow.probe_time.load());
        // Karn's rule: after a retransmission, an ACK may be for either copy, or may have waited for the gap to fill.
        let is_ambiguous = matches!(order, Order::Retransmitted | Order::Late) && current.is_by_sequence();
        match flow.stage.load() {
            Stage::Queued if is_ambiguous => flow.stage.store(Stage::Cancelled),
            Stage::Sent if age > PROBE_TIMEOUT => {
                self.flows.unlink(slot);
                flow.abandon_probe();
            }
            // Data is sure to be answered, while the echo of an ACK may never come.
            Stage::Sent if is_ambiguous || (current == ProbeKind::Ack && kind.is_by_sequence()) => flow.abandon_probe(),
            Stage::Idle if age > OVERDUE => flow.skip.store(flow.skip.load() & HURRIED_SKIP),
            Stage::Idle if age < LEAST_GAP && flow.skip.load() == 0 && is_settled(flow) => {
                flow.skip.store(random(flow, now) & MOST_SKIP | MOST_SKIP.div_ceil(4));
            }
            _ => {}
        }
        let (is_idle, skip) = (flow.stage.load() == Stage::Idle, flow.skip.load());
        let is_probe = is_idle && kind != ProbeKind::None && (skip == 0 || kind == ProbeKind::Handshake);
        if is_probe {
            flow.stage.store(Stage::Queued);
        }
        flow.skip.store(if is_idle && !is_probe { skip.saturating_sub(1) } else { MOST_SKIP });
        is_probe
    }
}

/// Whether a flow has had its first run of probes, and the last gave a sample.
fn is_settled(flow: &TcpFlow) -> bool {
    flow.most_skip.load() == MOST_SKIP
}

/// Takes `segment` for the first of its connection.
fn restart(flow: &TcpFlow, segment: &Segment) {
    flow.next_seq.store(segment.seq);
    // In the middle of a connection, a packet with the same timestamp may have passed unseen.
    let timestamp = segment.timestamps.map_or(0, Timestamps::value);
    flow.highest_timestamp.store(timestamp);
    match flow.stage.load() {
        Stage::Idle | Stage::Sent => flow.abandon_probe(),
        Stage::Queued | Stage::Cancelled => flow.stage.store(Stage::Cancelled),
    }
    flow.most_skip.store(0);
    flow.doubts.store(0);
}

/// Ends a probe whose reply has come, and returns the round trip if that is a sample.
#[inline(never)]
fn conclude(flow: &TcpFlow, reply: Reply) -> Option<Micros> {
    let (estimate, mut doubts) = (flow.rtt.load(), flow.doubts.load());
    // The two threads read the clock once for a batch, so a very fast reply can seem to be earlier than its probe.
    let elapsed = ahead(reply.time, flow.probe_time.load()).max(1).cast_unsigned();
    let sample = match reply.judge(elapsed, estimate) {
        _ if elapsed > PROBE_TIMEOUT => None,
        Verdict::Sample(rtt) => {
            // An estimate that is far too high would let delayed ACKs pass as samples, so it is replaced at once.
            let is_replaced = estimate == 0 || rtt + BELOW_ACK_TIMER < estimate;
            flow.rtt.store(if is_replaced { rtt } else { (3 * estimate + rtt) / 4 });
            Some(rtt)
        }
        Verdict::Useless => None,
        Verdict::Doubtful => {
            let least = if doubts == 0 { elapsed } else { flow.least_doubtful.load().min(elapsed) };
            flow.least_doubtful.store(least);
            doubts += 1;
            let is_confirmed = doubts >= if estimate == 0 { DOUBTS_TO_START } else { DOUBTS_TO_RISE };
            is_confirmed.then_some(least).inspect(|&least| flow.rtt.store(least))
        }
    };
    // Even a useless time is an upper bound, and so can show that the doubtful ones were delayed.
    if sample.is_some() || elapsed + BELOW_ACK_TIMER < flow.least_doubtful.load() {
        doubts = 0;
    }
    let most_skip = flow.most_skip.load() | if sample.is_some() { FIRST_SKIP } else { 0 };
    flow.skip.store(random(flow, reply.time) & most_skip & if doubts > 0 { HURRIED_SKIP } else { MOST_SKIP });
    // A flow whose probes give no samples tries twice as often.
    flow.most_skip.store((most_skip << 1 | 1) & if sample.is_some() { MOST_SKIP } else { MOST_SKIP / 2 });
    flow.doubts.store(doubts);
    flow.stage.store(Stage::Idle);
    sample
}

/// Multiplying by 2^32 over the golden ratio mixes all bits into the top ones.
#[inline]
fn random(flow: &TcpFlow, time: Micros) -> u8 {
    ((time ^ flow.next_seq.load()).wrapping_mul(0x9e37_79b9) >> 24) as u8
}

#[inline]
const fn micros(time: Nanos) -> Micros {
    (time.0 / 1000) as Micros
}

fn nanos(duration: Micros) -> Nanos {
    Nanos(u64::from(duration) * 1000)
}
