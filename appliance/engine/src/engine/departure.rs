//! The next packet leaves: the shaper, the ceilings' timers, and the counters.

use fairwire_sched::{Bytes, Nanos, Verdict};

use super::aqm::Action;
use super::{Departure, Dropped, Engine};
use crate::DropReason;
use crate::tree::{FlowId, NodeId, Removed, Withdrawn};

/// How much of its idle time the link may save up. That is a few passes of the worker, so a batch can leave at once.
const SAVINGS: Nanos = Nanos(100_000);
/// The most packets that one call of `depart` drops before it returns to its caller.
const DROPS_PER_CALL: usize = 64;
/// The most timers to fire before one packet is chosen. Any more that are due wait for the next choice.
const TIMERS_PER_CHOICE: usize = 32;

/// The node below which the next packet is chosen.
#[derive(Clone, Copy)]
enum Source {
    Root(NodeId),
    /// A node whose timer fired at this time while nothing else waited, so the nodes above it have no choice to make.
    Released(NodeId, Nanos),
}

impl<T> Engine<T> {
    /// Takes the next packet out, if one may leave now.
    #[inline(always)]
    pub(super) fn depart(&mut self, now: Nanos, dropped: &mut impl FnMut(Dropped<T>)) -> Option<Departure<T>> {
        if self.shaper.owes(now) {
            return None;
        }
        let mut drops = 0;
        while drops < DROPS_PER_CALL {
            let source = self.next_source(now)?;
            let (Source::Root(node) | Source::Released(node, _)) = source;
            let (branch, (flow, verdict)) = (self.tree.likely_choice(node), self.tree.choose(node, now));
            let mut withdrawn = Withdrawn::default();
            // A flow that loses its head keeps its turn, if its discipline allows.
            let departure = loop {
                let action =
                    if verdict == Verdict::Drop { Action::Drop(DropReason::Discipline) } else { self.judge(flow, now) };
                let Action::Drop(reason) = action else {
                    break Some(self.send(flow, action == Action::Mark, withdrawn, now));
                };
                dropped(self.discard_head(flow, reason, &mut withdrawn, now));
                drops += 1;
                let keeps_turn = self.tree.profile_of(flow).all_wf2q && verdict == Verdict::Send;
                if !keeps_turn || drops == DROPS_PER_CALL || self.tree.flow(flow).depth.is_empty() {
                    self.tree.withdraw(flow, withdrawn, now);
                    break None;
                }
            };
            // This comes first, since the node may go when its last flow does.
            match source {
                Source::Released(node, fired) => self.tree.fire_again(node, fired, now),
                // Its siblings have their turns first, which is time enough for the fetch.
                Source::Root(_) => self.tree.prefetch_next(branch),
            }
            self.forget_if_transient(flow, now);
            if departure.is_some() {
                return departure;
            }
        }
        None
    }

    /// When [`dequeue`](Self::dequeue) is next worth calling, or `None` if nothing waits. It may yield nothing then.
    #[inline]
    pub fn next_departure(&self, now: Nanos) -> Option<Nanos> {
        let ready = if self.tree.ready_root().is_some() { now } else { self.tree.next_timer() };
        (self.tree.packets() > 0).then(|| ready.max(self.shaper.due()).max(now))
    }

    /// Drops all that waits.
    pub fn flush(&mut self, now: Nanos, dropped: &mut impl FnMut(Dropped<T>)) {
        for flow in (0..self.flows.table.used_slots()).map(FlowId) {
            if self.tree.packets() == 0 {
                break;
            }
            while !self.tree.flow(flow).depth.is_empty() {
                dropped(self.drop_head(flow, DropReason::Flushed, now));
            }
        }
    }

    /// If the link has been idle until now, or until a timer that is due, takes away what it has saved beyond the limit.
    #[inline(always)]
    pub(super) fn limit_savings(&mut self, now: Nanos) {
        if self.tree.ready_root().is_none() {
            self.shaper.forfeit(self.tree.next_timer().min(now).since(SAVINGS));
        }
    }

    /// Drops a flow's head packet.
    #[inline(never)]
    pub(super) fn drop_head(&mut self, flow: FlowId, reason: DropReason, now: Nanos) -> Dropped<T> {
        let mut withdrawn = Withdrawn::default();
        let dropped = self.discard_head(flow, reason, &mut withdrawn, now);
        self.tree.withdraw(flow, withdrawn, now);
        self.forget_if_transient(flow, now);
        dropped
    }

    /// The same, but the caller tells the tree of what is `withdrawn`.
    #[inline(never)]
    pub(super) fn discard_head(
        &mut self,
        flow: FlowId,
        reason: DropReason,
        withdrawn: &mut Withdrawn,
        now: Nanos,
    ) -> Dropped<T> {
        let Removed { frame, arrival, wire_len, deadline, is_probe, .. } = self.tree.unlink(flow, withdrawn);
        if is_probe {
            self.tcp.probe_dropped(flow.0);
        }
        if deadline.is_some() {
            self.count_deadline(flow, true);
        }
        if self.tree.flow(flow).depth.is_empty() {
            self.tree.flow_mut(flow).codel.rest();
        }
        self.count_drop(flow, frame, wire_len, arrival, reason, now)
    }

    /// Counts the drop of a frame that is not in its flow's queue.
    #[inline(always)]
    pub(super) fn count_drop(
        &mut self,
        flow: FlowId,
        frame: T,
        wire_len: u32,
        arrival: Nanos,
        reason: DropReason,
        now: Nanos,
    ) -> Dropped<T> {
        self.tree.count(flow, |losses| losses.dropped[reason as usize] += 1);
        self.tree.flow_mut(flow).touch(now);
        let class = self.class_index(self.tree.flow(flow).class);
        Dropped { frame, reason, wire_len, arrival, class }
    }

    /// Fires the timers that are due, and says where the next packet comes from.
    #[inline(always)]
    fn next_source(&mut self, now: Nanos) -> Option<Source> {
        for _ in 0..TIMERS_PER_CHOICE {
            let fires = self.tree.next_timer();
            if fires > now {
                break;
            }
            self.limit_savings(now);
            let node = self.tree.pop_timer();
            if self.tree.ready_root().is_none() && !self.shaper.owes(fires) && self.tree.can_send(node, now) {
                return Some(Source::Released(node, fires));
            }
            self.tree.release(node, now);
        }
        self.tree.ready_root().map(Source::Root)
    }

    #[inline(always)]
    fn send(&mut self, flow: FlowId, mark: bool, withdrawn: Withdrawn, now: Nanos) -> Departure<T> {
        let (Removed { frame, arrival, cost, wire_len, deadline, is_probe }, lag_bytes) =
            self.tree.pop(flow, withdrawn, now);
        if is_probe {
            self.tcp.probe_sent(flow.0, now);
        }
        let bytes = Bytes(cost.into());
        self.shaper.charge(now, bytes);
        self.delays.record(now.since(arrival).0);
        self.lags.record(lag_bytes.max(0).cast_unsigned());
        if mark {
            self.tree.count(flow, |losses| losses.marked += 1);
        }
        if let Some(deadline) = deadline {
            self.count_deadline(flow, now + self.tree.profile_of(flow).rate.time_for(bytes) > deadline);
        }
        let class = self.class_index(self.tree.flow(flow).class);
        Departure { frame, wire_len, mark, bytes, arrival, flow: flow.0, class, lag_bytes }
    }

    /// Records whether a packet missed its deadline, and counts a dynamic failure if that breaks (m,k).
    #[inline(never)]
    fn count_deadline(&mut self, flow: FlowId, missed: bool) {
        let profile = self.tree.profile_of(flow);
        let owner = if profile.firm_by_class { self.tree.child_of(self.tree.flow(flow).class) } else { flow.child() };
        let (firm, meter) = (profile.terms().firm, self.tree.meter(owner));
        meter.misses = meter.misses << 1 | u64::from(missed);
        let failed = firm.is_broken_by(meter.misses);
        if missed || failed {
            self.tree.count(flow, |losses| {
                losses.deadline_misses += u64::from(missed);
                losses.dynamic_failures += u64::from(failed);
            });
        }
    }
}
