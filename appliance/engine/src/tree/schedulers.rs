//! The nodes that need a [`Scheduler`]: those with many busy children, and those whose discipline is not `wf2q`.
//!
//! A child joins its parent's scheduler when it first has a backlog there. When a node's discipline changes, the node
//! has two schedulers for a while, and its children move to the new one a few at a time.

use fairwire_sched::internal::Slab;
use fairwire_sched::{
    Arena, Bytes, Child, Choice, Config, Departure, Fate, Firm, Kind, Nanos, Packet, Scheduler, Stamp, Terms, Weight,
    Work,
};

use super::busy_list::BusyList;
use super::selection::{Leaving, Ready, Selector, UNKNOWN};
use super::{FlowId, NONE, Node, NodeId, Role, Tree};
use crate::compiled::drops_packets;

/// The children that move to a node's new scheduler with each packet that the node sends.
const MOVED_PER_CHOICE: usize = 4;

struct Row {
    scheduler: Scheduler,
    config: Config,
    /// The (m,k) requirement that its flows joined with.
    firm: Firm,
    node: NodeId,
    /// No other scheduler has ever had this number.
    serial: u64,
    /// The row of the scheduler that it is replacing, or `NONE`.
    outgoing: u32,
}

pub(super) struct Schedulers {
    rows: Slab<Row>,
    arena: Arena,
    /// For each child, the serial number of the scheduler that it last joined.
    joined: Vec<u64>,
    serials: u64,
    /// The largest packet that the schedulers are to expect.
    largest_packet: Bytes,
    /// The rows below this number may expect a smaller one.
    unchecked: u32,
}

impl Schedulers {
    pub(super) fn new(nodes: u32, children: u32, largest_packet: Bytes) -> Self {
        Self {
            rows: Slab::new(2 * nodes),
            arena: Arena::new(children).with_loose_ties(),
            joined: vec![0; children as usize],
            serials: 0,
            largest_packet,
            unchecked: 0,
        }
    }

    /// Notes a packet larger than any before, as after a port's MTU is raised.
    pub(super) fn expect(&mut self, cost: u32) {
        if u64::from(cost) > self.largest_packet.0 {
            self.largest_packet = Bytes(cost.next_power_of_two().into());
            self.unchecked = self.rows.rows().len() as u32;
        }
    }

    pub(super) fn lag(&mut self, row: u32, child: Child) -> i64 {
        if !self.has_joined(row, child) {
            return 0;
        }
        self.rows[row].scheduler.lag(&mut self.arena, child).unwrap_or_default().bytes()
    }

    /// Takes a child without a backlog out of a scheduler, or out of the one that it is replacing.
    pub(super) fn leave(&mut self, row: u32, child: Child) {
        let row = self.holder(row, child);
        if self.has_joined(row, child) {
            self.rows[row].scheduler.leave(&mut self.arena, child);
            self.joined[child.index()] = 0;
        }
    }

    /// Whether a child is in this scheduler, or in the one that it is replacing.
    pub(super) fn knows(&self, row: u32, child: Child) -> bool {
        self.has_joined(self.holder(row, child), child)
    }

    #[inline(always)]
    fn has_joined(&self, row: u32, child: Child) -> bool {
        self.joined[child.index()] == self.rows[row].serial
    }

    /// Of a scheduler and the one that it is replacing, the one that a child can be in.
    #[inline(always)]
    fn holder(&self, row: u32, child: Child) -> u32 {
        match self.rows[row].outgoing {
            outgoing if outgoing != NONE && !self.has_joined(row, child) => outgoing,
            _ => row,
        }
    }

    fn open(&mut self, node: NodeId, config: Config, firm: Firm, outgoing: u32) -> u32 {
        self.serials += 1;
        self.rows.insert(Row { scheduler: Scheduler::new(&config), config, firm, node, serial: self.serials, outgoing })
    }

    /// Ends a scheduler, and the one that it is replacing. Neither has a backlog.
    pub(super) fn close(&mut self, mut row: u32) {
        while row != NONE {
            self.rows.release(row);
            let Row { scheduler, config, node, outgoing, .. } = &mut self.rows[row];
            std::mem::replace(scheduler, Scheduler::new(config)).dissolve(&mut self.arena);
            (*node, row) = (NodeId::NONE, *outgoing);
        }
    }
}

impl Node {
    /// The discipline by which it chooses among its children.
    #[inline]
    pub(crate) fn kind(&self) -> Kind {
        self.profile.kind(matches!(self.role, Role::Group(_)))
    }
}

impl<T> Tree<T> {
    /// As [`Tree::tell_arrival`], for the scheduler in `row`.
    #[inline(never)]
    pub(super) fn schedule_arrival(&mut self, row: u32, ready: Ready, bytes: Bytes, packet: u32, now: Nanos) {
        let (child, before) = (ready.child, ready.backlog - bytes);
        if before == Bytes(0) && !self.schedulers.has_joined(row, child) {
            self.join(row, child);
        }
        let row = self.schedulers.holder(row, child);
        let is_node = self.as_node(child).is_some();
        let Schedulers { rows, arena, .. } = &mut self.schedulers;
        let Row { scheduler, config, .. } = &mut rows[row];
        if config.kind != Kind::Wf2q {
            return self.schedule_described_arrival(row, ready, bytes, packet, now);
        }
        let head = Packet::new(ready.head, now);
        if before == Bytes(0) && head.bytes == bytes {
            scheduler.start_queue(arena, child, &head);
            return;
        }
        scheduler.arrive(arena, child, bytes, &head);
        if before == Bytes(0) || (is_node && before.0 < self.largest.into()) {
            self.present(row, ready, now);
        }
    }

    /// As [`Tree::tell_departure`], for the scheduler in `row`.
    #[inline(never)]
    pub(super) fn schedule_departure(
        &mut self,
        row: u32,
        child: Child,
        backlog: Bytes,
        leaving: Leaving,
        now: Nanos,
    ) -> i64 {
        let Leaving { bytes, fate, held } = leaving;
        let ready = Ready { child, backlog, head: self.seat(child).head(backlog, self.largest) };
        let row = self.schedulers.holder(row, child);
        let Schedulers { rows, arena, .. } = &mut self.schedulers;
        let Row { ref mut scheduler, ref config, node, .. } = rows[row];
        let lag = scheduler.lag(arena, child).unwrap_or_default();
        scheduler.depart(arena, child, Departure { bytes, fate, now });
        if held > Bytes(0) {
            scheduler.depart(arena, child, Departure { bytes: held, fate: Fate::Held, now });
        }
        if fate == Fate::Sent {
            scheduler.advance(bytes.into());
        }
        match ready.backlog {
            Bytes(0) => {}
            _ if config.kind == Kind::Wf2q => {
                scheduler.present(arena, child, &Packet::new(ready.head, now), Stamp::STREAM);
            }
            _ => self.present(row, ready, now),
        }
        if ready.backlog == Bytes(0) && self.node(node).seat.backlog == Bytes(0) {
            self.close_scheduler_if_idle(node);
        }
        if fate == Fate::Sent {
            self.seats().of(child).note_lag(lag.bytes());
        }
        lag.bytes()
    }

    #[inline(never)]
    pub(super) fn scheduler_choice(&mut self, row: u32, now: Nanos) -> Choice {
        if self.schedulers.rows[row].outgoing != NONE {
            (0..MOVED_PER_CHOICE).for_each(|_| self.move_one_child(row, now));
        }
        let Schedulers { rows, arena, .. } = &mut self.schedulers;
        rows[row].scheduler.choose(arena, now).expect("a node with a backlog has a choice")
    }

    /// Gives a scheduler to a node that has none, moves its busy children there, and returns the scheduler's row.
    /// `arriving` is a child with bytes that the node's selector has not been told of, and that the caller will add.
    #[cold]
    pub(super) fn open_scheduler(&mut self, node: NodeId, arriving: Option<(Child, Bytes)>, now: Nanos) -> u32 {
        let (config, firm) = self.wanted_scheduler(node);
        let row = self.schedulers.open(node, config, firm, NONE);
        let only = std::mem::replace(&mut self.node_mut(node).choice, UNKNOWN);
        let known = |tree: &Self, child: Child| {
            let ready = tree.ready(child);
            let untold = arriving.filter(|&(arriving, _)| arriving == child).map_or(Bytes(0), |(_, bytes)| bytes);
            Ready { backlog: ready.backlog - untold, ..ready }
        };
        match std::mem::replace(&mut self.node_mut(node).selector, Selector::Scheduler(row)) {
            Selector::Only if self.node(node).seat.backlog > Bytes(0) => {
                let only = self.ready(only);
                self.schedule_arrival(row, only, only.backlog, NONE, now);
            }
            Selector::Only | Selector::Scheduler(_) => {}
            Selector::List(list) => {
                for (child, lead) in self.lists[list].children() {
                    let ready = known(self, child);
                    if config.kind == Kind::Wf2q {
                        self.take_over(row, ready, Work(Work::from(ready.backlog).0.wrapping_add_signed(lead)), now);
                    } else if ready.backlog > Bytes(0) {
                        self.schedule_arrival(row, ready, ready.backlog, NONE, now);
                    }
                }
                self.schedulers.rows[row].scheduler.take_over_unshared(self.lists[list].unshared());
                self.lists[list] = BusyList::new();
                self.lists.release(list);
            }
        }
        row
    }

    /// Moves a child from a busy list, where GPS has yet to serve it `fluid`, to a `wf2q` scheduler.
    fn take_over(&mut self, row: u32, ready: Ready, fluid: Work, now: Nanos) {
        let terms = self.terms(self.schedulers.rows[row].node, ready.child);
        let Schedulers { rows, arena, joined, .. } = &mut self.schedulers;
        joined[ready.child.index()] = rows[row].serial;
        rows[row].scheduler.take_over(arena, ready.child, terms, ready.backlog, fluid);
        if ready.backlog > Bytes(0) {
            self.present(row, ready, now);
        }
    }

    /// Ends the scheduler of a node without a backlog. A discipline that drops packets keeps its scheduler, since it
    /// remembers past deadlines and must see even a lone packet.
    #[cold]
    fn close_scheduler_if_idle(&mut self, node: NodeId) {
        let row = self.node(node);
        if let (Selector::Scheduler(scheduler), Bytes(0), false) =
            (row.selector, row.seat.backlog, drops_packets(row.kind()))
        {
            self.schedulers.close(scheduler);
            self.node_mut(node).selector = Selector::Only;
        }
    }

    /// Takes one step towards the selector that a node's profile calls for. Returns whether the node has it.
    pub(crate) fn update_selector(&mut self, node: NodeId, now: Nanos) -> bool {
        self.close_scheduler_if_idle(node);
        let kind = self.node(node).kind();
        match self.node(node).selector {
            Selector::Scheduler(row) if self.schedulers.rows[row].outgoing != NONE => self.move_one_child(row, now),
            Selector::Scheduler(row) => {
                let (config, firm) = self.wanted_scheduler(node);
                let current = &mut self.schedulers.rows[row];
                current.config.rate = config.rate;
                current.scheduler.set_rate(config.rate);
                if (current.config, current.firm) == (config, firm) {
                    return true;
                }
                self.node_mut(node).selector = Selector::Scheduler(self.schedulers.open(node, config, firm, row));
            }
            Selector::List(_) if kind != Kind::Wf2q => _ = self.open_scheduler(node, None, now),
            _ if drops_packets(kind) => _ = self.open_scheduler(node, None, now),
            _ => return true,
        }
        false
    }

    /// Takes one step of replacing the schedulers that expect too small a packet. Returns whether there was one to take.
    pub(crate) fn follow_largest_packet(&mut self, now: Nanos) -> bool {
        let Some(row) = self.schedulers.unchecked.checked_sub(1) else { return false };
        if self.schedulers.rows[row].node.some().is_none_or(|node| self.update_selector(node, now)) {
            self.schedulers.unchecked = row;
        }
        true
    }

    /// Whether the nearest choice above a flow is first in, first out.
    pub(crate) fn is_in_fifo(&self, flow: FlowId) -> bool {
        let mut path = self.path(self.flow(flow).parent).map(|node| self.node(node));
        path.find(|node| !matches!(node.selector, Selector::Only)).is_some_and(|node| node.kind() == Kind::Fifo)
    }

    fn wanted_scheduler(&self, node: NodeId) -> (Config, Firm) {
        let node = self.node(node);
        (node.profile.config(node.kind(), self.schedulers.largest_packet), node.profile.terms().firm)
    }

    /// What a child of `parent` is promised.
    pub(super) fn terms(&self, parent: NodeId, child: Child) -> Terms {
        let mut terms = self.node(parent).profile.terms();
        let Some(node) = self.as_node(child) else { return terms };
        terms.weight = Weight::new(self.node(node).seat.weight()).unwrap_or(Weight::ONE);
        if !matches!(self.node(node).role, Role::Group(_)) {
            let [m, k] = self.families[node.index()].firm;
            terms.firm = Firm::new(m, k).unwrap_or(Firm::EVERY);
        }
        terms
    }

    #[inline(never)]
    fn join(&mut self, row: u32, child: Child) {
        self.schedulers.leave(row, child);
        let terms = self.terms(self.schedulers.rows[row].node, child);
        let Schedulers { rows, arena, joined, .. } = &mut self.schedulers;
        joined[child.index()] = rows[row].serial;
        rows[row].scheduler.join(arena, child, terms);
    }

    /// An arrival under a discipline that needs to know the packet itself.
    #[inline(never)]
    fn schedule_described_arrival(&mut self, row: u32, ready: Ready, bytes: Bytes, packet: u32, now: Nanos) {
        let is_flow = self.as_node(ready.child).is_none();
        let described = if packet == NONE { self.head_packet(row, ready, now).0 } else { self.describe(packet).0 };
        let Schedulers { rows, arena, .. } = &mut self.schedulers;
        let stamp = rows[row].scheduler.arrive(arena, ready.child, bytes, &described);
        if is_flow && packet != NONE && stamp != Stamp::default() {
            self.notes_mut(packet).stamp = stamp;
        }
        if !is_flow || ready.backlog == bytes {
            self.present(row, ready, now);
        }
    }

    /// Shows a scheduler what a child would send next.
    #[inline(never)]
    fn present(&mut self, row: u32, ready: Ready, now: Nanos) {
        let (head, stamp) = self.head_packet(row, ready, now);
        let Schedulers { rows, arena, .. } = &mut self.schedulers;
        rows[row].scheduler.present(arena, ready.child, &head, stamp);
    }

    /// A fair discipline needs only the size that the child shows. The others need the packet that would be chosen.
    fn head_packet(&mut self, row: u32, ready: Ready, now: Nanos) -> (Packet, Stamp) {
        let (kind, shown) = (self.schedulers.rows[row].config.kind, ready.head);
        match self.as_node(ready.child) {
            Some(node) if !kind.is_fair() => {
                let (flow, _) = self.choose(node, now);
                (self.describe(self.flow(flow).head).0, Stamp::STREAM)
            }
            None if kind != Kind::Wf2q => {
                let (mut packet, stamp) = self.describe(self.flows[ready.child.index()].head);
                if kind.is_fair() {
                    packet.bytes = shown;
                }
                (packet, stamp)
            }
            _ => (Packet::new(shown, now), Stamp::STREAM),
        }
    }

    /// Moves the next child of the scheduler that `row` is replacing, or ends that scheduler if it has none left.
    #[cold]
    fn move_one_child(&mut self, row: u32, now: Nanos) {
        let outgoing = self.schedulers.rows[row].outgoing;
        if outgoing == NONE {
            return;
        }
        let Schedulers { rows, arena, .. } = &mut self.schedulers;
        let Some(Choice { child, .. }) = rows[outgoing].scheduler.choose(arena, now) else {
            rows[row].outgoing = NONE;
            return self.schedulers.close(outgoing);
        };
        let ready = self.ready(child);
        let Schedulers { rows, arena, .. } = &mut self.schedulers;
        rows[outgoing].scheduler.depart(arena, child, Departure { bytes: ready.backlog, fate: Fate::Held, now });
        self.schedule_arrival(row, ready, ready.backlog, NONE, now);
    }
}
