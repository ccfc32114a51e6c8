//! One direction's class tree: the link, classes, hosts and flows, with the packets that wait in it.
//!
//! A *node* is the link, a class, or a group of a class's flows such as one host's. A *child* is a node or a flow below
//! a node. A child is *ready* if it has packets and no ceiling holds it, and its *backlog* is the cost of the packets
//! that it could send now. A node schedules only its ready children, so a held class builds up neither lag nor credit.
//!
//! | File | Job |
//! |---|---|
//! | `rows` | What is kept for each packet, flow and node |
//! | `seat` | The part of that which a parent sees |
//! | `packets` | Packets entering and leaving, and the ceilings that hold them |
//! | `selection` | A node's choice among its ready children: `busy_list` for a few under `wf2q`, `schedulers` otherwise |
//! | `tags` | The vector scans of a busy list |
//! | `wheel` | The timers of held nodes |
//! | `shares` | Who is furthest over its share of the buffers or of the flow table |
//! | `shape` | Adding, moving, changing and removing flows and nodes |
//! | `invariants` | What always holds |

mod busy_list;
mod invariants;
mod packets;
mod rows;
mod schedulers;
mod seat;
mod selection;
mod shape;
mod shares;
mod tags;
mod wheel;

use std::hint::select_unpredictable;
use std::sync::Arc;

use fairwire_sched::internal::{Slab, prefetch, prefetch_row};
use fairwire_sched::{Bytes, Child, Nanos};

use self::busy_list::BusyList;
pub(crate) use self::packets::{Removed, Withdrawn};
pub(crate) use self::rows::{ClassState, Depth, Flow, FlowId, Meter, Node, NodeId, Queued, Role, Sent};
use self::rows::{Family, Neighbours, Notes};
use self::schedulers::Schedulers;
use self::shares::Ranking;
use self::wheel::Wheel;
use crate::codel::Codel;
use crate::compiled::Profile;
use crate::counters::Losses;

/// No packet, row or slot.
const NONE: u32 = u32::MAX;
/// The most nodes that have a busy list at once. A list is 3.6 kB; a node that finds none left takes a scheduler.
const BUSY_LISTS: u32 = 8192;

pub(crate) struct Tree<T> {
    /// Indexed by the flow's slot in the flow table.
    flows: Vec<Flow>,
    nodes: Slab<Node>,
    packets: Slab<Queued<T>>,
    /// Flows and nodes share one range of [`Child`] numbers, and the nodes' begin here.
    first_node: u32,
    /// The cost of the largest packet that has been queued.
    largest: u32,
    /// Counts the packets that have been queued.
    arrivals: u64,
    /// The head packets that [`Tree::prefetch_next`] last began to fetch, oldest first.
    fetching: [u32; 4],
    lists: Slab<BusyList>,
    schedulers: Schedulers,
    wheel: Wheel,
    buffer_users: Ranking,
    table_users: Ranking,
    /// The rest is rarely read. These two are indexed by node.
    families: Vec<Family>,
    class_states: Vec<ClassState>,
    /// These two are indexed by child.
    meters: Vec<Meter>,
    /// Zero, and left unread, for a child whose row says that it has none.
    losses: Vec<Losses>,
    /// Indexed by flow.
    neighbours: Vec<Neighbours>,
    /// Indexed by packet.
    notes: Vec<Notes>,
    /// The profile of the rows that are not in use, so that they keep no old policy's alive.
    no_profile: Arc<Profile>,
}

/// What [`Tree::queue`] gives.
pub(crate) struct Queue<'a, T> {
    pub(crate) profile: &'a Profile,
    pub(crate) head: &'a Queued<T>,
    pub(crate) depth: Depth,
    pub(crate) last_sent: Option<Nanos>,
    /// The flow's own, or its class's if that is one queue.
    pub(crate) codel: &'a mut Codel,
    pub(crate) parent: &'a Node,
    /// The parent, or the class if that is one queue.
    pub(crate) shared: &'a Node,
}

impl<T> Tree<T> {
    /// An empty tree with room for so many of each. The caller adds [`NodeId::LINK`] and [`NodeId::CONTROL`] first.
    pub(crate) fn new(flows: u32, nodes: u32, packets: u32, largest_packet: Bytes, any_profile: &Profile) -> Self {
        let children = flows + nodes;
        Self {
            flows: Vec::with_capacity(flows as usize),
            nodes: Slab::new(nodes),
            packets: Slab::new(packets),
            first_node: flows,
            largest: 1,
            arrivals: 0,
            fetching: [NONE; 4],
            lists: Slab::new(BUSY_LISTS),
            schedulers: Schedulers::new(nodes, children, largest_packet),
            wheel: Wheel::new(nodes),
            buffer_users: Ranking::new(nodes, children),
            table_users: Ranking::new(nodes, children),
            families: bytemuck::zeroed_vec(nodes as usize),
            class_states: bytemuck::zeroed_vec(nodes as usize),
            meters: bytemuck::zeroed_vec(children as usize),
            losses: bytemuck::zeroed_vec(children as usize),
            neighbours: bytemuck::zeroed_vec(flows as usize),
            notes: Vec::with_capacity(packets as usize),
            no_profile: Arc::new(any_profile.clone()),
        }
    }

    #[inline(always)]
    pub(crate) fn flow(&self, flow: FlowId) -> &Flow {
        &self.flows[flow.index()]
    }

    #[inline(always)]
    pub(crate) fn flow_mut(&mut self, flow: FlowId) -> &mut Flow {
        &mut self.flows[flow.index()]
    }

    #[inline(always)]
    pub(crate) fn node(&self, node: NodeId) -> &Node {
        &self.nodes[node.0]
    }

    #[inline(always)]
    pub(crate) fn node_mut(&mut self, node: NodeId) -> &mut Node {
        &mut self.nodes[node.0]
    }

    /// The settings of a flow's class.
    #[inline(always)]
    pub(crate) fn profile_of(&self, flow: FlowId) -> &Profile {
        &self.node(self.flow(flow).class).profile
    }

    pub(crate) fn class_state(&mut self, node: NodeId) -> &mut ClassState {
        &mut self.class_states[node.index()]
    }

    pub(crate) fn meter(&mut self, child: Child) -> &mut Meter {
        &mut self.meters[child.index()]
    }

    /// A flow that has a packet, as its queue management sees it.
    #[inline(always)]
    pub(crate) fn queue(&mut self, flow: FlowId) -> Queue<'_, T> {
        let row = &mut self.flows[flow.index()];
        let (class, parent, head) = (&self.nodes[row.class.0], &self.nodes[row.parent.0], &self.packets[row.head]);
        let (depth, last_sent) = (row.depth, (row.sent.packets > 0).then_some(row.last_sent));
        let (codel, shared) = if class.profile.one_queue {
            (&mut self.class_states[row.class.index()].codel, class)
        } else {
            (&mut row.codel, parent)
        };
        Queue { profile: &class.profile, head, depth, last_sent, codel, parent, shared }
    }

    /// The packets that wait, in all.
    #[inline(always)]
    pub(crate) const fn packets(&self) -> u32 {
        self.packets.in_use()
    }

    pub(crate) const fn node_count(&self) -> u32 {
        self.nodes.in_use()
    }

    /// A node's number as a child.
    #[inline(always)]
    pub(crate) const fn child_of(&self, node: NodeId) -> Child {
        Child(self.first_node + node.0)
    }

    /// The node that a child is, or `None` for a flow.
    #[inline(always)]
    fn as_node(&self, child: Child) -> Option<NodeId> {
        child.0.checked_sub(self.first_node).map(NodeId)
    }

    /// A node and all above it.
    pub(crate) fn path(&self, node: NodeId) -> impl Iterator<Item = NodeId> {
        std::iter::successors(node.some(), |&node| self.node(node).parent.some())
    }

    /// Visits a node and all above it.
    #[inline(always)]
    fn upwards(&mut self, mut node: NodeId, mut visit: impl FnMut(&mut Self, NodeId)) {
        while node != NodeId::NONE {
            visit(self, node);
            node = self.node(node).parent;
        }
    }

    /// Starts to fetch the first cache line of the flow in `slot`, if there is one.
    #[inline(always)]
    pub(crate) fn prefetch_flow(&self, slot: u32) {
        prefetch(self.flows.get(slot as usize));
    }

    /// Starts to fetch the rest of what a flow's next arrival changes: its seat, its parent and the end of its queue.
    #[inline(always)]
    pub(crate) fn prefetch_arrival(&self, flow: FlowId) {
        let Flow { parent, depth, tail, ref seat, .. } = *self.flow(flow);
        prefetch(Some(seat));
        self.prefetch_node(parent);
        prefetch_row(self.packets.rows(), select_unpredictable(depth.is_empty(), NONE, tail));
    }

    #[inline(always)]
    fn prefetch_node(&self, node: NodeId) {
        if let Some(node) = self.nodes.rows().get(node.index()) {
            prefetch(Some(node));
            prefetch(Some(&node.seat));
        }
    }

    /// Starts to fetch what a new flow changes in its parent.
    pub(crate) fn prefetch_family(&self, node: NodeId) {
        self.prefetch_node(node);
        prefetch(self.families.get(node.index()));
        self.table_users.prefetch(node, self.child_of(node));
        self.buffer_users.prefetch(node, self.child_of(node));
    }

    pub(crate) fn losses(&self, child: Child) -> Losses {
        let has_losses = match self.as_node(child) {
            Some(node) => self.node(node).has_losses,
            None => self.flows[child.index()].has_losses,
        };
        if has_losses { self.losses[child.index()] } else { Losses::default() }
    }

    /// Counts something for a flow and for every node above it.
    #[inline]
    pub(crate) fn count(&mut self, flow: FlowId, count: impl Fn(&mut Losses)) {
        let row = &mut self.flows[flow.index()];
        let (mut node, nodes_losses) = (row.parent, self.first_node as usize);
        row.has_losses = true;
        count(&mut self.losses[flow.index()]);
        while let Some(row) = self.nodes.rows_mut().get_mut(node.index()) {
            row.has_losses = true;
            count(&mut self.losses[nodes_losses + node.index()]);
            node = row.parent;
        }
    }
}
