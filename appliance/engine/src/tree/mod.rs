//! One direction's scheduling tree: link, classes, hosts and flows, with the packets that wait in it.
//!
//! Flows and nodes are numbered in one range, flows first, and both have a [`Seat`] in their parent. A node shows its
//! parent only the bytes that it could send now: while its ceiling holds it, it is out of the parent's scheduler and
//! fluid system altogether, and so builds neither lag nor credit there.

mod longest;
mod service;
mod shape;
mod store;
mod survey;

use std::sync::Arc;

use bytemuck::Zeroable;
use fairwire_sched::{Arena, Bytes, Child, Config, Firm, Heap, Hook, Kind, Lag, Nanos, Scheduler, Terms, Weight};

pub(crate) use service::Popped;
pub(crate) use shape::Refresh;
pub(crate) use store::Entry;
use store::Store;
pub(crate) use survey::Extent;

use crate::codel::Codel;
use crate::counters::Losses;
use crate::pacer::Pacer;
use crate::plan::Profile;
use crate::slab::Slab;

/// No flow or node.
pub(crate) const NOBODY: Child = Child(u32::MAX);
/// No packet, or no scheduler.
const NONE: u32 = u32::MAX;

/// A flow's or node's place in its parent, and the counters that every packet touches.
#[derive(Clone, Copy, Zeroable)]
pub(crate) struct Seat {
    pub(crate) parent: Child,
    /// The parent's scheduler that it sits in; `NONE` for an only child, which needs none.
    scheduler: u32,
    /// A node's own scheduler, if it needs one, and a child to start from.
    own_scheduler: u32,
    first_child: Child,
    /// The cost of what waits in it, less what ceilings below it hold.
    available: Bytes,
    /// Plain numbers of bytes count frames as they are; `Bytes` count their cost, with overhead.
    pub(crate) depth_bytes: u64,
    pub(crate) sent_packets: u64,
    pub(crate) sent_bytes: u64,
    pub(crate) charged_bytes: Bytes,
    pub(crate) depth_packets: u32,
    /// The largest packet it has had.
    largest: u32,
    /// The depth that it is filed under among the longest; never below the true one, and zero if it is not filed.
    peak: u32,
    pub(crate) max_lag_bytes: u32,
    /// How long the last packet it sent had waited.
    pub(crate) delay_micros: u32,
    has_ceiling: bool,
    held: bool,
    has_losses: bool,
    /// False for a number that is not in use.
    pub(crate) live: bool,
}

/// What only a change of the tree's shape touches. Siblings are linked in a circle.
#[derive(Clone, Copy, Zeroable)]
struct Place {
    previous: Child,
    next: Child,
    weight: u32,
    firm: [u8; 2],
}

/// A flow's packets, and the state kept for each queue. A class that is one queue uses its own row for that state.
#[derive(Clone, Copy, Zeroable)]
pub(crate) struct Queue {
    head: u32,
    tail: u32,
    /// The class that the flow is in.
    pub(crate) class: Child,
    pub(crate) last_arrival: Nanos,
    pub(crate) codel: Codel,
    /// When the contract will have paid for the unmarked packets so far.
    pub(crate) meter: Nanos,
    /// A bit for each recent packet, set if it missed its deadline; the latest is lowest.
    pub(crate) misses: u64,
}

/// What a node stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The link, which lasts for ever.
    Link,
    /// The class of control traffic, a root of its own.
    Control,
    /// The class at this index of the policy.
    Class(u32),
    /// A class that has left the policy, and stays until its children have gone.
    Retired,
    /// Some flows of its parent class, such as one host's, in this slot of the table of groups.
    Group(u32),
}

pub(crate) struct Node {
    pub(crate) role: Role,
    pub(crate) profile: Arc<Profile>,
    children: u32,
    /// Means nothing unless the seat has a ceiling.
    ceiling: Pacer,
}

impl Seat {
    /// Adds to the depth. Returns whether it has had no packet so large before.
    #[inline(always)]
    fn deepen(&mut self, packets: u32, bytes: u64, largest: u32) -> bool {
        self.depth_packets += packets;
        self.depth_bytes += bytes;
        let grew = largest > self.largest;
        self.largest = self.largest.max(largest);
        grew
    }
}

struct Sharing {
    scheduler: Scheduler,
    config: Config,
}

pub(crate) struct Tree<T> {
    /// The first node's number.
    flows: u32,
    largest_packet: Bytes,
    seats: Vec<Seat>,
    places: Vec<Place>,
    queues: Vec<Queue>,
    losses: Vec<Losses>,
    nodes: Slab<Node>,
    sharings: Slab<Sharing>,
    arena: Arena,
    entries: Store<T>,
    /// The schedulers being replaced, each with its node: a class's and one of its groups', at most.
    outgoing: [(Child, u32); 2],
    /// Held nodes, by the time of their release.
    timers: Heap,
    timer_hooks: Vec<Hook>,
    /// Flows, and the nodes right above flows, by their peaks.
    longest: [Heap; 2],
    longest_hooks: Vec<Hook>,
    /// Where the last search of a crowd for a victim stopped.
    sample_next: Child,
}

impl<T> Tree<T> {
    pub(crate) fn new(flows: u32, nodes: u32, packets: u32, largest_packet: Bytes) -> Self {
        let size = (flows + nodes) as usize;
        Self {
            flows,
            largest_packet,
            seats: bytemuck::zeroed_vec(size),
            places: bytemuck::zeroed_vec(size),
            queues: bytemuck::zeroed_vec(size),
            losses: bytemuck::zeroed_vec(size),
            nodes: Slab::new(nodes),
            sharings: Slab::new(nodes + 2),
            arena: Arena::new(flows + nodes).with_loose_ties(),
            entries: Store::new(packets),
            outgoing: [(NOBODY, NONE); 2],
            timers: Heap::EMPTY,
            timer_hooks: bytemuck::zeroed_vec(size),
            longest: [Heap::EMPTY; 2],
            longest_hooks: bytemuck::zeroed_vec(size),
            sample_next: NOBODY,
        }
    }

    #[inline]
    pub(crate) const fn is_flow(&self, child: Child) -> bool {
        child.0 < self.flows
    }

    #[inline]
    pub(crate) fn seat(&self, child: Child) -> &Seat {
        &self.seats[child.index()]
    }

    #[inline]
    pub(crate) fn queue(&self, child: Child) -> &Queue {
        &self.queues[child.index()]
    }

    #[inline]
    pub(crate) fn queue_mut(&mut self, child: Child) -> &mut Queue {
        &mut self.queues[child.index()]
    }

    #[inline]
    pub(crate) fn node(&self, node: Child) -> &Node {
        &self.nodes[node.0 - self.flows]
    }

    #[inline]
    pub(crate) fn node_mut(&mut self, node: Child) -> &mut Node {
        &mut self.nodes[node.0 - self.flows]
    }

    /// The settings of a flow's class; and the state and bytes of the queue that the flow is, or is part of.
    #[inline(always)]
    pub(crate) fn settings(&mut self, flow: Child) -> (&Profile, &mut Queue, u64) {
        let class = self.queues[flow.index()].class;
        let profile = &self.nodes[class.0 - self.flows].profile;
        let owner = if profile.one_queue { class } else { flow }.index();
        (profile, &mut self.queues[owner], self.seats[owner].depth_bytes)
    }

    /// Whether the nearest scheduler above a flow is a FIFO.
    pub(crate) fn is_in_fifo(&self, flow: Child) -> bool {
        let seats = std::iter::successors(Some(self.seat(flow)), |seat| self.seats.get(seat.parent.index()));
        let nearest = seats.filter_map(|seat| self.sharings.get(seat.scheduler)).next();
        nearest.is_some_and(|sharing| sharing.config.kind == Kind::Fifo)
    }

    /// The oldest packet of a flow that has one.
    #[inline]
    pub(crate) fn head(&self, flow: Child) -> &Entry<T> {
        &self.entries[self.queues[flow.index()].head]
    }

    /// The packets that wait, in all.
    #[inline]
    pub(crate) const fn packets(&self) -> u32 {
        self.entries.len()
    }

    pub(crate) const fn node_count(&self) -> u32 {
        self.nodes.len()
    }

    pub(crate) fn terms(&self, child: Child) -> Terms {
        let Place { weight, firm: [m, k], .. } = self.places[child.index()];
        let mut terms = Terms::from(Weight::new(weight).unwrap_or(Weight::ONE));
        terms.firm = Firm::new(m, k).unwrap_or(Firm::EVERY);
        terms
    }

    /// How far a flow or node is behind GPS within its parent. Zero where nothing measures it.
    #[inline]
    pub(crate) fn lag(&mut self, child: Child) -> Lag {
        match self.seats[child.index()].scheduler {
            NONE => Lag::default(),
            sharing => self.sharings[sharing].scheduler.lag(&mut self.arena, child).unwrap_or_default(),
        }
    }

    #[inline]
    pub(crate) fn losses(&self, child: Child) -> Option<&Losses> {
        self.seats[child.index()].has_losses.then(|| &self.losses[child.index()])
    }

    /// Counts something for a flow and for every node above it.
    pub(crate) fn count(&mut self, mut child: Child, count: impl Fn(&mut Losses)) {
        while child != NOBODY {
            let (seat, losses) = (&mut self.seats[child.index()], &mut self.losses[child.index()]);
            if !std::mem::replace(&mut seat.has_losses, true) {
                *losses = Losses::default();
            }
            count(losses);
            child = seat.parent;
        }
    }

    /// Visits the seats from `child` up to its root.
    #[inline]
    fn upwards(&mut self, mut child: Child, mut visit: impl FnMut(&mut Seat)) {
        while let Some(seat) = self.seats.get_mut(child.index()) {
            visit(seat);
            child = seat.parent;
        }
    }
}
