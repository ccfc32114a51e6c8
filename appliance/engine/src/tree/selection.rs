//! A node's choice among its ready children, by the cheapest means that is exact.
//!
//! One ready child needs no choice. A few under `wf2q` go in a busy list. More than that, or any two under another
//! discipline, take a scheduler. A node moves up this scale with every child's lag intact, and starts again from the
//! bottom when it runs empty, at which moment every lag is zero.

use fairwire_sched::internal::{prefetch, prefetch_row, row_or_last};
use fairwire_sched::{Bytes, Child, Fate, Kind, Nanos, Verdict};

use super::busy_list::{BusyList, LARGEST_PACKET};
use super::seat::{Seat, Seats};
use super::{FlowId, NONE, NodeId, Tree};

/// The levels that a prefetch looks down.
const DEEPEST_PATH: usize = 6;
/// The choice of a node whose scheduler must be asked.
pub(super) const UNKNOWN: Child = Child(u32::MAX);

#[derive(Clone, Copy, Debug)]
pub(super) enum Selector {
    /// At most one child is ready, and it is the node's [choice](Node::choice).
    Only,
    /// A row of the tree's busy lists.
    List(u32),
    /// A row of [`super::Schedulers`].
    Scheduler(u32),
}

/// What a child shows its parent.
#[derive(Clone, Copy)]
pub(super) struct Ready {
    pub(super) child: Child,
    pub(super) backlog: Bytes,
    /// See [`Seat::head`].
    pub(super) head: Bytes,
}

/// Bytes that leave a child's backlog.
#[derive(Clone, Copy)]
pub(super) struct Leaving {
    /// A packet's cost, or with [`Fate::Held`] a whole backlog.
    pub(super) bytes: Bytes,
    pub(super) fate: Fate,
    /// What goes with it unsent, because it was dropped or a ceiling now holds it.
    pub(super) held: Bytes,
}

impl<T> Tree<T> {
    #[inline(always)]
    pub(super) fn seat(&self, child: Child) -> &Seat {
        self.as_node(child).map_or_else(|| &self.flows[child.index()].seat, |node| &self.node(node).seat)
    }

    #[inline(always)]
    pub(super) fn seats(&mut self) -> Seats<'_> {
        Seats { flows: &mut self.flows, nodes: self.nodes.rows_mut(), first_node: self.first_node }
    }

    #[inline]
    pub(super) fn ready(&self, child: Child) -> Ready {
        let (seat, is_held) = (self.seat(child), self.as_node(child).is_some_and(|node| self.node(node).held));
        let backlog = if is_held { Bytes(0) } else { seat.backlog };
        Ready { child, backlog, head: seat.head(backlog, self.largest) }
    }

    /// Tells a node's selector that a child's backlog, and the node's, have grown by `bytes`. They are the packet in row
    /// `packet`, or, if that is `NONE`, a backlog that comes back.
    #[inline(never)]
    pub(super) fn tell_arrival(&mut self, node: NodeId, child: Child, bytes: Bytes, packet: u32, now: Nanos) {
        let row = self.node(node);
        let list = match row.selector {
            Selector::Scheduler(row) => return self.schedule_arrival(row, self.ready(child), bytes, packet, now),
            _ if self.largest > LARGEST_PACKET => None,
            Selector::List(list) => Some(list),
            Selector::Only => (row.kind() == Kind::Wf2q && !self.lists.is_full()).then(|| self.open_list(node)),
        };
        if let Some(list) = list {
            let (largest, (list, mut seats)) = (self.largest, self.list_and_seats(list));
            if list.arrive(child, seats.of(child), largest) {
                seats.nodes[node.index()].choice = list.choose();
                return;
            }
        }
        let row = self.open_scheduler(node, Some((child, bytes)), now);
        self.schedule_arrival(row, self.ready(child), bytes, packet, now);
    }

    /// Takes bytes of a child, which then shows `backlog`, off a node's backlog and selector. Returns the child's lag just
    /// before, in bytes.
    #[inline(always)]
    pub(super) fn tell_departure(
        &mut self,
        node: NodeId,
        child: Child,
        backlog: Bytes,
        leaving: Leaving,
        now: Nanos,
    ) -> i64 {
        let (largest, row) = (self.largest, &mut self.nodes[node.0]);
        row.seat.backlog -= leaving.bytes + leaving.held;
        let is_empty = row.seat.backlog == Bytes(0);
        match row.selector {
            Selector::Only => 0,
            Selector::List(number) => {
                let (list, mut seats) = self.list_and_seats(number);
                let (seat, is_sent) = (seats.of(child), leaving.fate == Fate::Sent);
                let sent = if is_sent { leaving.bytes } else { Bytes(0) };
                let lag = list.depart(seat, backlog, sent, !is_sent || leaving.held > Bytes(0), largest);
                if is_sent {
                    seat.note_lag(lag);
                }
                if is_empty {
                    self.nodes[node.0].selector = Selector::Only;
                    self.lists.release(number);
                    return lag;
                }
                if list.serve() {
                    list.pass_horizon(&mut Seats { flows: seats.flows, nodes: seats.nodes, ..seats });
                }
                seats.nodes[node.index()].choice = list.choose();
                lag
            }
            Selector::Scheduler(scheduler) => {
                // A call takes this through memory. A copy keeps the original in registers for the other branches.
                let Leaving { bytes, fate, held } = leaving;
                self.schedule_departure(scheduler, child, backlog, Leaving { bytes, fate, held }, now)
            }
        }
    }

    /// The flow whose head packet is next below a node that has a backlog, and whether a discipline wants it dropped.
    #[inline(always)]
    pub(crate) fn choose(&mut self, mut node: NodeId, now: Nanos) -> (FlowId, Verdict) {
        let mut verdict = Verdict::Send;
        loop {
            let mut child = self.node(node).choice;
            match self.node(node).selector {
                Selector::Only => {}
                // The packet's departure will come back up this way.
                Selector::List(list) => self.lists[list].prefetch(),
                Selector::Scheduler(row) => {
                    let choice = self.scheduler_choice(row, now);
                    if choice.verdict == Verdict::Drop {
                        verdict = Verdict::Drop;
                    }
                    child = choice.child;
                }
            }
            match self.as_node(child) {
                Some(below) => node = below,
                None => return (FlowId(child.0), verdict),
            }
        }
    }

    /// The child that a node will choose next, as far as it knows.
    #[inline(always)]
    pub(crate) fn likely_choice(&self, node: NodeId) -> Child {
        self.node(node).choice
    }

    /// Starts to fetch the packet that is likely to be next below a child, and what lies on the way to it.
    #[inline(always)]
    pub(crate) fn prefetch_next(&mut self, mut child: Child) {
        // A node without a backlog keeps its last choice, which may since have come to lie anywhere.
        for _ in 0..DEEPEST_PATH {
            let Some(row) = self.nodes.rows().get(child.0.wrapping_sub(self.first_node) as usize) else { break };
            prefetch(Some(row));
            child = row.choice;
        }
        if let Some(flow) = self.flows.get(child.index()) {
            prefetch(Some(&flow.seat));
            // A flow's turn may drop its head and send the next, which is known only once the head has come.
            let (packets, [earlier, second, third, fourth]) = (self.packets.rows(), self.fetching);
            self.fetching = [second, third, fourth, flow.head];
            prefetch_row(packets, flow.head);
            prefetch_row(packets, row_or_last(packets, earlier).map_or(NONE, |packet| packet.next));
        }
    }

    /// How far a child is behind GPS within `parent`, in bytes. Zero where nothing measures it.
    pub(crate) fn lag(&mut self, parent: NodeId, child: Child) -> i64 {
        match parent.some().map(|parent| self.node(parent).selector) {
            Some(Selector::List(list)) => self.lists[list].lag(child, self.seat(child)),
            Some(Selector::Scheduler(row)) => self.schedulers.lag(row, child),
            _ => 0,
        }
    }

    /// Makes a node's selector forget a child that has no backlog in it, and any lead that the child has over GPS.
    pub(super) fn tell_leaving(&mut self, node: NodeId, child: Child) {
        match self.node(node).selector {
            Selector::List(list) if self.lists[list].has(child, self.seat(child)) => {
                let (list, mut seats) = self.list_and_seats(list);
                list.free(seats.of(child).lane.into(), &mut seats);
                seats.nodes[node.index()].choice = list.choose();
            }
            Selector::Scheduler(row) => self.schedulers.leave(row, child),
            Selector::Only | Selector::List(_) => {}
        }
    }

    /// Gives a busy list to a node that has one ready child, and is about to have another.
    #[inline(never)]
    fn open_list(&mut self, node: NodeId) -> u32 {
        let (number, row) = (self.lists.reuse_or_insert(BusyList::new), &mut self.nodes[node.0]);
        row.selector = Selector::List(number);
        let (only, largest, (list, mut seats)) = (row.choice, self.largest, self.list_and_seats(number));
        list.reset();
        list.arrive(only, seats.of(only), largest);
        number
    }

    #[inline(always)]
    fn list_and_seats(&mut self, list: u32) -> (&mut BusyList, Seats<'_>) {
        let seats = Seats { flows: &mut self.flows, nodes: self.nodes.rows_mut(), first_node: self.first_node };
        (&mut self.lists[list], seats)
    }
}
