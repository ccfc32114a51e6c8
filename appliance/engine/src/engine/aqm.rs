//! Active queue management: which packets are marked or dropped for waiting too long.
//!
//! CoDel tells senders that react to it to slow down. The rest deals with those that do not, and with traffic that is
//! spread over so many flows that CoDel never sees a standing queue in any one. docs/design.md lists the rules.

use fairwire_sched::Nanos;

use super::{Dropped, Engine};
use crate::DropReason;
use crate::codel::Tuning;
use crate::compiled::FULL_FRAME;
use crate::tree::{FlowId, NodeId, Queue, Withdrawn};

/// A flow of more packets than this is deep, and may be a flood by itself.
const DEEP: u64 = 8;
/// The most packets that one rule drops for one arrival. With two, a queue shrinks even while it is not served.
const DROPS_PER_ARRIVAL: u64 = 2;
/// Arrivals look at the age of a flow's head whenever its depth comes to a multiple of this.
const ARRIVALS_PER_LOOK: u64 = 8;

/// What to do with a flow's head packet.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Action {
    Send,
    Mark,
    Drop(DropReason),
}

impl<T> Engine<T> {
    /// Decides about the head packet of a flow whose turn has come.
    #[inline(always)]
    pub(super) fn judge(&mut self, flow: FlowId, now: Nanos) -> Action {
        let Queue { profile, head, codel, .. } = self.tree.queue(flow);
        let delay = now.since(head.arrival);
        let l4s_mark = profile.l4s.is_some_and(|threshold| head.ecn.is_l4s() && delay >= threshold);
        let action = if let Some(tuning) = profile.aqm.filter(|tuning| delay >= tuning.target) {
            self.judge_late(flow, &tuning, delay, now)
        } else {
            codel.rest();
            Action::Send
        };
        if l4s_mark && action == Action::Send { Action::Mark } else { action }
    }

    /// Drops what a flow, or the node `over_limit`, has queued in vain now that a packet has come.
    #[inline(always)]
    pub(super) fn manage_arrival(
        &mut self,
        flow: FlowId,
        over_limit: Option<NodeId>,
        now: Nanos,
        dropped: &mut impl FnMut(Dropped<T>),
    ) {
        let packets = self.tree.flow(flow).depth.packets();
        if packets.is_multiple_of(ARRIVALS_PER_LOOK) && packets > DEEP {
            self.cut_flood(flow, now, dropped);
        }
        if let Some(node) = over_limit {
            self.trim(node, now, dropped);
        }
    }

    /// Drops from a deep flow what would be dropped when its turn came. A fast flood then cannot save up so many drops
    /// for that moment that other flows wait for them.
    #[inline(never)]
    fn cut_flood(&mut self, flow: FlowId, now: Nanos, dropped: &mut impl FnMut(Dropped<T>)) {
        let profile = self.tree.profile_of(flow);
        let (Some(tuning), all_wf2q) = (profile.aqm, profile.all_wf2q) else { return };
        let mut withdrawn = Withdrawn::default();
        for _ in 0..(DROPS_PER_ARRIVAL * ARRIVALS_PER_LOOK).min(self.tree.flow(flow).depth.packets() - DEEP) {
            let Queue { head, codel, .. } = self.tree.queue(flow);
            if !codel.is_flooded(&tuning, now, now.since(head.arrival)) {
                break;
            }
            dropped(self.discard_head(flow, DropReason::Flood, &mut withdrawn, now));
            if !all_wf2q {
                self.tree.withdraw(flow, std::mem::take(&mut withdrawn), now);
            }
        }
        self.tree.withdraw(flow, withdrawn, now);
    }

    /// Drops from a node that has more than its ceiling can send in the longest wait.
    #[cold]
    fn trim(&mut self, node: NodeId, now: Nanos, dropped: &mut impl FnMut(Dropped<T>)) {
        for _ in 0..DROPS_PER_ARRIVAL {
            let Some(flow) = self.tree.victim_over_limit(node) else { return };
            if let Some(tuning) =
                self.tree.profile_of(flow).aqm.filter(|_| self.tree.flow(flow).depth.packets() <= DEEP)
            {
                *self.swarm_until(flow) = now + tuning.interval;
            }
            dropped(self.drop_to_make_room(flow, DropReason::Flood, now));
        }
    }

    /// Decides about a head packet that has waited for the target or longer.
    #[inline(always)]
    fn judge_late(&mut self, flow: FlowId, tuning: &Tuning, delay: Nanos, now: Nanos) -> Action {
        let mut queue = self.tree.queue(flow);
        if delay > tuning.longest_wait {
            return Action::Drop(DropReason::Flood);
        }
        if queue.last_sent.is_none_or(|time| now.since(time) > tuning.interval) && !queue.parent.vital {
            if self.is_in_swarm(flow, *tuning, delay, now) {
                return Action::Drop(DropReason::Flood);
            }
            queue = self.tree.queue(flow);
        }
        let Queue { profile, head, depth, codel, parent, shared, .. } = queue;
        if depth.packets() > DEEP && codel.is_flooded(tuning, now, delay) {
            return Action::Drop(DropReason::Flood);
        }
        // RFC 8289, section 4.4: with many queues, it is their total that must exceed one frame.
        let length = u64::from(head.wire_len);
        let has_more = shared.depth.bytes() > length + FULL_FRAME.0.max(length);
        match codel.judge(tuning, now, has_more && !parent.vital && (depth.packets() > 1 || profile.one_queue)) {
            false => Action::Send,
            true if tuning.ecn && head.ecn.is_capable() => Action::Mark,
            true => Action::Drop(DropReason::Aqm),
        }
    }

    /// Flows that are served less than once an interval are beyond CoDel's reach, so a class's are held to the delays of
    /// one flood together. The shorter delay applies for as long as it keeps dropping packets.
    #[inline(never)]
    fn is_in_swarm(&mut self, flow: FlowId, tuning: Tuning, delay: Nanos, now: Nanos) -> bool {
        let until = self.swarm_until(flow);
        let too_late = delay > tuning.flood_delay(now < *until);
        if too_late {
            *until = now + tuning.interval;
        }
        too_late
    }

    /// Until when the flows beside this one count as a swarm: its host's if that has a ceiling, or else its class's.
    fn swarm_until(&mut self, flow: FlowId) -> &mut Nanos {
        let row = self.tree.flow(flow);
        let bottleneck = if self.tree.node(row.parent).ceiling.is_limited() { row.parent } else { row.class };
        &mut self.tree.class_state(bottleneck).swarm_until
    }
}
