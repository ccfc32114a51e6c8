//! Packets entering and leaving the tree, and the ceilings that hold them back.

use fairwire_sched::internal::prefetch_row;
use fairwire_sched::{Bytes, Child, Fate, Nanos, Packet, Stamp};

use super::busy_list::LARGEST_PACKET;
use super::rows::{Depth, Notes};
use super::seat::Seat;
use super::selection::{Leaving, Selector, UNKNOWN};
use super::{ClassState, Flow, FlowId, NONE, Node, NodeId, Queued, Tree};
use crate::tcp::Ack;

/// A packet that has left its queue.
pub(crate) struct Removed<T> {
    pub(crate) frame: T,
    pub(crate) arrival: Nanos,
    pub(crate) cost: u32,
    pub(crate) wire_len: u32,
    pub(crate) deadline: Option<Nanos>,
    pub(crate) is_probe: bool,
}

/// Packets that a flow has dropped, and that the nodes above it still count.
#[derive(Clone, Copy, Default)]
pub(crate) struct Withdrawn {
    bytes: Bytes,
    depth: Depth,
}

/// A packet whose transmission starts, as each node above it counts it.
#[derive(Clone, Copy)]
pub(super) struct Sending {
    cost: u32,
    wire_len: u32,
    delay_micros: u32,
}

impl<T> Tree<T> {
    /// The root to send from, if either is ready.
    #[inline(always)]
    pub(crate) fn ready_root(&self) -> Option<NodeId> {
        let control = self.node(NodeId::CONTROL);
        if control.seat.backlog > Bytes(0) && !control.held {
            return Some(NodeId::CONTROL);
        }
        (self.node(NodeId::LINK).seat.backlog > Bytes(0)).then_some(NodeId::LINK)
    }

    /// Counts a packet as sent without queuing it, if no ceiling above its flow is in the way. Neither root may be
    /// ready: then no packet that waits could go before this one.
    #[inline(always)]
    pub(crate) fn cut_through(&mut self, flow: FlowId, cost: u32, wire_len: u32, now: Nanos) -> bool {
        let parent = self.flow(flow).parent;
        if !self.is_clear(parent, now) {
            return false;
        }
        let sending = Sending { cost, wire_len, delay_micros: 0 };
        self.flow_mut(flow).count(sending, now);
        self.charge(parent, Depth::default(), Some(sending), now);
        true
    }

    /// Queues a packet. Returns the lowest node above it that now has more than its ceiling can send in a useful time.
    #[inline(always)]
    pub(crate) fn push(&mut self, flow: FlowId, mut packet: Queued<T>, deadline: Option<Nanos>) -> Option<NodeId> {
        let (cost, depth, now) = (packet.cost, Depth::of_packet(packet.wire_len), packet.arrival);
        if cost > self.largest {
            self.largest = cost;
            self.schedulers.expect(cost);
        }
        let row = &self.flows[flow.index()];
        let (parent, was_empty) = (row.parent, row.depth.is_empty());
        (packet.number, packet.previous) = (self.arrivals as u32, row.tail);
        self.arrivals += 1;
        let sparse = was_empty && self.node(parent).profile.sparse && self.starts_sparse(flow);
        let (index, row) = (self.packets.insert(packet), &mut self.flows[flow.index()]);
        if was_empty {
            (row.head, row.seat.head_limit) = (index, if sparse { Seat::SPARSE } else { cost });
        } else {
            let tail = &mut self.packets[row.tail];
            (tail.next, tail.next_cost) = (index, cost);
        }
        row.tail = index;
        row.depth += depth;
        let is_quiet = !was_empty & !row.seat.is_served;
        row.seat.backlog += Bytes(cost.into());
        if row.depth.space() > row.rank_above.into() {
            self.rank_flow(flow);
        }
        if deadline.is_some() {
            self.notes_mut(index).deadline = deadline;
        }
        self.offer(parent, flow.child(), is_quiet, Bytes(cost.into()), index, now);
        self.deepen(parent, depth)
    }

    /// Takes out the head packet of a flow that has one, to drop it. The nodes above do not hear of it until `withdrawn`
    /// is given to [`Tree::withdraw`] or [`Tree::pop`], so that a run of drops costs one walk up the tree.
    #[inline(always)]
    pub(crate) fn unlink(&mut self, flow: FlowId, withdrawn: &mut Withdrawn) -> Removed<T> {
        let packet = self.take_head(flow);
        withdrawn.bytes += Bytes(packet.cost.into());
        withdrawn.depth += Depth::of_packet(packet.wire_len);
        packet
    }

    /// Tells the nodes above a flow of the packets that it has dropped, if any.
    #[inline(never)]
    pub(crate) fn withdraw(&mut self, flow: FlowId, Withdrawn { bytes, depth }: Withdrawn, now: Nanos) {
        if !depth.is_empty() {
            let Flow { parent, seat: Seat { backlog, .. }, .. } = *self.flow(flow);
            self.charge(parent, depth, None, now);
            self.retract(parent, flow.child(), backlog, Leaving { bytes, fate: Fate::Dropped, held: Bytes(0) }, now);
        }
    }

    /// Takes out the head packet of a flow that has one, to send it. Returns it with the flow's lag just before.
    #[inline(always)]
    pub(crate) fn pop(&mut self, flow: FlowId, mut withdrawn: Withdrawn, now: Nanos) -> (Removed<T>, i64) {
        let packet = self.take_head(flow);
        let Removed { arrival, cost, wire_len, .. } = packet;
        let delay_micros = u32::try_from(now.since(arrival).0 / 1000).unwrap_or(u32::MAX);
        let (sending, row) = (Sending { cost, wire_len, delay_micros }, self.flow_mut(flow));
        row.count(sending, now);
        let parent = row.parent;
        withdrawn.depth += Depth::of_packet(wire_len);
        self.charge(parent, withdrawn.depth, Some(sending), now);
        (packet, self.retract_sent(flow, Bytes(cost.into()), withdrawn.bytes, now))
    }

    #[inline(always)]
    fn take_head(&mut self, flow: FlowId) -> Removed<T> {
        let row = &mut self.flows[flow.index()];
        let (index, packet) = (row.head, &mut self.packets[row.head]);
        let frame = packet.frame.take().expect("a flow's head is a packet");
        let Queued { arrival, cost, wire_len, next, next_cost, has_notes, is_probe, .. } = *packet;
        (row.head, row.seat.head_limit) = (next, next_cost);
        row.depth -= Depth::of_packet(wire_len);
        row.seat.backlog -= Bytes(cost.into());
        self.nodes[row.parent.0].seat.head_limit = Seat::ANY_PACKET;
        prefetch_row(self.packets.rows(), next);
        self.packets.release(index);
        let deadline = if has_notes { self.notes[index as usize].deadline } else { None };
        Removed { frame, arrival, cost, wire_len, deadline, is_probe }
    }

    /// Makes a flow's newest packet its head, so that it can be dropped.
    pub(crate) fn bring_tail_forward(&mut self, flow: FlowId) {
        let row = &mut self.flows[flow.index()];
        let newest = row.tail;
        if newest != row.head {
            row.tail = self.packets[newest].previous;
            self.packets[row.head].previous = newest;
            self.packets[row.tail].next = NONE;
            self.packets[newest].next_cost = self.packets[row.head].cost;
            self.packets[newest].next = std::mem::replace(&mut row.head, newest);
            row.last_ack = Ack::default();
        }
    }

    /// Puts `packet` in the place of a flow's newest packet and returns that one. If the two differ
    /// in size, or the flow is empty, `packet` comes back.
    pub(crate) fn replace_tail(&mut self, flow: FlowId, packet: Queued<T>) -> Result<Queued<T>, Queued<T>> {
        let row = self.flows[flow.index()];
        let tail = (!row.depth.is_empty()).then(|| &mut self.packets[row.tail]);
        let Some(tail) = tail.filter(|tail| (tail.cost, tail.wire_len) == (packet.cost, packet.wire_len)) else {
            return Err(packet);
        };
        let Queued { exceeds_contract, has_notes, number, next, previous, .. } = *tail;
        Ok(std::mem::replace(tail, Queued { exceeds_contract, has_notes, number, next, previous, ..packet }))
    }

    /// When the next held node's timer fires.
    #[inline(always)]
    pub(crate) const fn next_timer(&self) -> Nanos {
        self.wheel.next()
    }

    /// Takes the node whose timer fires next. It is still held, until [`Tree::release`] or [`Tree::fire_again`].
    #[inline(always)]
    pub(crate) fn pop_timer(&mut self) -> NodeId {
        let node = self.wheel.pop();
        self.prefetch_next(self.wheel.first().some().map_or(UNKNOWN, |next| self.child_of(next)));
        node
    }

    /// Whether a node that has just come off the wheel has a packet that no ceiling is in the way of.
    #[inline(always)]
    pub(crate) fn can_send(&self, node: NodeId, now: Nanos) -> bool {
        let row = self.node(node);
        row.seat.backlog > Bytes(0) && !self.owes(node, row, now) && self.is_clear(row.parent, now)
    }

    /// Makes a held node that is off the wheel ready, or sets its timer again if it still has to wait.
    #[inline(always)]
    pub(crate) fn release(&mut self, node: NodeId, now: Nanos) {
        let row = self.node(node);
        if row.seat.backlog > Bytes(0) && self.owes(node, row, now) {
            return self.hold(node, now);
        }
        let (child, row) = (self.child_of(node), &mut self.nodes[node.0]);
        row.held = false;
        let (parent, backlog) = (row.parent, row.seat.backlog);
        if backlog > Bytes(0) && parent != NodeId::NONE {
            self.offer_backlog(parent, child, backlog, now);
        }
    }

    /// Puts a node back on the wheel after a packet that it sent straight from there. If it can send another, its timer
    /// is due again at once.
    #[inline(always)]
    pub(crate) fn fire_again(&mut self, node: NodeId, fired: Nanos, now: Nanos) {
        let row = self.node(node);
        if row.seat.backlog == Bytes(0) {
            self.node_mut(node).held = false;
        } else if self.owes(node, row, now) {
            self.hold(node, now);
        } else {
            self.wheel.set(node, fired, now);
        }
    }

    /// Tells `parent` of the whole backlog of a child that it did not know to be ready.
    #[inline(never)]
    pub(super) fn offer_backlog(&mut self, parent: NodeId, child: Child, backlog: Bytes, now: Nanos) {
        self.offer(parent, child, false, backlog, NONE, now);
    }

    /// Adds `bytes` of a child to the backlog of `node` and those above it, as far as the first that is held. They are
    /// *quiet* if they change neither the child's head packet nor whether GPS is serving it.
    #[inline(always)]
    fn offer(&mut self, mut node: NodeId, mut child: Child, mut is_quiet: bool, bytes: Bytes, packet: u32, now: Nanos) {
        loop {
            let mut row = &mut self.nodes[node.0];
            let before = row.seat.backlog;
            row.seat.backlog += bytes;
            match row.selector {
                Selector::List(_) if is_quiet && self.largest <= LARGEST_PACKET => {}
                Selector::Only if (before == Bytes(0)) | (row.choice == child) => row.choice = child,
                _ => {
                    self.tell_arrival(node, child, bytes, packet, now);
                    row = &mut self.nodes[node.0];
                }
            }
            let parent = row.parent;
            is_quiet = (before.0 >= self.largest.into()) & !row.seat.is_served;
            if row.held {
                return;
            }
            // A node that ran empty was not held then, whatever it owed. So most nodes never need a timer.
            if before == Bytes(0) && self.owes(node, self.node(node), now) {
                return self.hold(node, now);
            }
            if parent == NodeId::NONE {
                return;
            }
            (child, node) = (self.child_of(node), parent);
        }
    }

    /// Undoes [`Tree::offer_backlog`].
    pub(super) fn retract_backlog(&mut self, parent: NodeId, child: Child, backlog: Bytes, now: Nanos) {
        self.retract(parent, child, Bytes(0), Leaving { bytes: backlog, fate: Fate::Held, held: Bytes(0) }, now);
    }

    #[inline(never)]
    fn retract_sent(&mut self, flow: FlowId, bytes: Bytes, held: Bytes, now: Nanos) -> i64 {
        let Flow { parent, seat: Seat { backlog, .. }, .. } = *self.flow(flow);
        self.retract(parent, flow.child(), backlog, Leaving { bytes, fate: Fate::Sent, held }, now)
    }

    /// Takes bytes of a child, which then shows `backlog`, off the backlog of `node` and those above it, as far as the
    /// first that is held. If the bytes were sent, each node that now owes is held. Returns the child's lag just before.
    #[inline(always)]
    fn retract(&mut self, mut node: NodeId, child: Child, backlog: Bytes, mut leaving: Leaving, now: Nanos) -> i64 {
        let child_lag = self.tell_departure(node, child, backlog, leaving, now);
        loop {
            let row = self.node(node);
            let (parent, mut backlog) = (row.parent, row.seat.backlog);
            if row.held {
                return child_lag;
            }
            if leaving.fate == Fate::Sent && self.owes(node, row, now) && backlog > Bytes(0) {
                leaving.held += std::mem::take(&mut backlog);
                self.hold(node, now);
            }
            if parent == NodeId::NONE {
                return child_lag;
            }
            self.tell_departure(parent, self.child_of(node), backlog, leaving, now);
            node = parent;
        }
    }

    /// Whether an empty flow's next packet is sparse. As in RFC 8290, it is not if the flow has had its turn in this
    /// round: if it is ahead of GPS. A host that has no other packet is sparse with it.
    #[inline(never)]
    fn starts_sparse(&mut self, flow: FlowId) -> bool {
        let Flow { parent, class, .. } = *self.flow(flow);
        if self.lag(parent, flow.child()) < 0 {
            return false;
        }
        let group = self.node(parent);
        let (is_alone, above) = (parent != class && group.depth.is_empty() && group.profile.has_hosts(), group.parent);
        if is_alone && self.lag(above, self.child_of(parent)) >= 0 {
            self.node_mut(parent).seat.head_limit = Seat::SPARSE;
        }
        true
    }

    /// Whether no ceiling, from a node's up, is in the way of a packet.
    #[inline(always)]
    fn is_clear(&self, mut node: NodeId, now: Nanos) -> bool {
        // The link's own node has no ceiling.
        while node != NodeId::LINK
            && let Some(row) = self.nodes.rows().get(node.index())
        {
            if row.held || self.owes(node, row, now) {
                return false;
            }
            node = row.parent;
        }
        true
    }

    /// Whether the next packet of `node`, which is `row`, must wait.
    #[inline(always)]
    fn owes(&self, node: NodeId, row: &Node, now: Nanos) -> bool {
        row.ceiling.owes(now) || (row.has_peak && self.class_states[node.index()].peak.owes(now))
    }

    /// Sets the timer of a node that owes and is not on the wheel.
    #[inline(always)]
    fn hold(&mut self, node: NodeId, now: Nanos) {
        let row = &mut self.nodes[node.0];
        row.held = true;
        let peak = if row.has_peak { self.class_states[node.index()].peak.due() } else { now };
        self.wheel.set(node, row.ceiling.due().max(peak), now);
    }

    /// Takes `depth` off a node and all above it, and has each count and pay for a packet that is sent.
    #[inline(always)]
    pub(super) fn charge(&mut self, mut node: NodeId, depth: Depth, sending: Option<Sending>, now: Nanos) {
        while let Some(row) = self.nodes.rows_mut().get_mut(node.index()) {
            row.depth -= depth;
            if let Some(Sending { cost, wire_len, delay_micros }) = sending {
                row.sent.add(wire_len, cost);
                row.delay_micros = delay_micros;
                if row.ceiling.is_limited() {
                    row.ceiling.charge(now, Bytes(cost.into()));
                    if row.has_peak {
                        charge_peak(&mut self.class_states, node, cost, now);
                    }
                }
            }
            node = row.parent;
        }
    }

    /// The packet in a row, as the disciplines take it.
    pub(super) fn describe(&self, index: u32) -> (Packet, Stamp) {
        let queued = &self.packets[index];
        let mut packet = Packet::new(Bytes(queued.cost.into()), queued.arrival);
        packet.number = self.arrivals - u64::from((self.arrivals as u32).wrapping_sub(queued.number));
        packet.marked = queued.exceeds_contract;
        let notes = if queued.has_notes { self.notes[index as usize] } else { Notes::default() };
        packet.deadline = notes.deadline.unwrap_or(Packet::NO_DEADLINE);
        (packet, notes.stamp)
    }

    #[cold]
    pub(super) fn notes_mut(&mut self, index: u32) -> &mut Notes {
        if self.notes.len() <= index as usize {
            self.notes.resize(index as usize + 1, Notes::default());
        }
        let notes = &mut self.notes[index as usize];
        if !std::mem::replace(&mut self.packets[index].has_notes, true) {
            *notes = Notes::default();
        }
        notes
    }
}

impl Flow {
    #[inline(always)]
    fn count(&mut self, sending: Sending, now: Nanos) {
        self.sent.add(sending.wire_len, sending.cost);
        (self.delay_micros, self.last_sent) = (sending.delay_micros, now);
    }
}

#[cold]
fn charge_peak(class_states: &mut [ClassState], node: NodeId, cost: u32, now: Nanos) {
    class_states[node.index()].peak.charge(now, Bytes(cost.into()));
}
