//! Who is furthest over its share of the buffers, or of the flow table.
//!
//! Both are shared down the tree by weight, as the link is. Each node ranks its children by what they use for each unit
//! of weight, and a search follows the top child from the root down. A child is ranked by an upper bound on its use,
//! twice what it had when it last outgrew the bound, so that most packets cost one comparison a level. The search
//! corrects the bounds from the top until the top one is true.

use bytemuck::Zeroable;
use fairwire_policy::MAX_WEIGHT;
use fairwire_sched::internal::prefetch;
use fairwire_sched::{Child, Heap, Hook, Hooked, Tag};

use super::rows::Depth;
use super::{FlowId, Node, NodeId, Role, Tree};
use crate::compiled::Profile;

/// The buffer space of about one full frame.
const FRAME_SPACE: u64 = 2048;
/// However small a child's weight, it is not over its share with this much space, or this many flows.
const LEAST_SPACE: u64 = 4 * FRAME_SPACE;
const LEAST_PLACES: u64 = 4;
/// `link-control` has a share of one part in this many.
const CONTROL_PARTS: u64 = 8;
/// The flows of a node to choose among when one must be forgotten.
const SAMPLE: u32 = 4;

#[derive(Clone, Copy, Zeroable)]
struct Rank {
    hook: Hook,
    /// The use that the child is ranked by; zero if it is not ranked.
    bound: u64,
}

impl Hooked for Rank {
    fn hook(&self) -> &Hook {
        &self.hook
    }

    fn hook_mut(&mut self) -> &mut Hook {
        &mut self.hook
    }
}

/// Each node's children, by their use of one resource.
pub(super) struct Ranking {
    heaps: Vec<Heap>,
    ranks: Vec<Rank>,
}

impl Ranking {
    pub(super) fn new(nodes: u32, children: u32) -> Self {
        Self { heaps: bytemuck::zeroed_vec(nodes as usize), ranks: bytemuck::zeroed_vec(children as usize) }
    }

    pub(super) fn bound(&self, child: Child) -> u64 {
        self.ranks[child.index()].bound
    }

    /// Starts to fetch a node's ranking of its children, and its own rank as `child`.
    pub(super) fn prefetch(&self, node: NodeId, child: Child) {
        prefetch(self.heaps.get(node.index()));
        prefetch(self.ranks.get(child.index()));
    }

    /// Ranks a child by `score`, in place of any rank that it had. With a `bound` of zero it is left out.
    fn rank(&mut self, parent: NodeId, child: Child, bound: u64, score: u64) {
        let heap = &mut self.heaps[parent.index()];
        if self.ranks[child.index()].bound > 0 {
            heap.remove(&mut self.ranks, child);
        } else if bound == 0 {
            return;
        }
        self.ranks[child.index()].bound = bound;
        if bound > 0 {
            heap.push(&mut self.ranks, child, Tag(0).minus(score));
        }
    }

    /// The top child of a node, and the score that it is ranked by.
    fn top(&self, parent: NodeId) -> Option<(Child, u64)> {
        let child = self.heaps[parent.index()].first()?;
        Some((child, self.ranks[child.index()].hook.key().0.wrapping_neg()))
    }
}

/// Grows with `used`. Beyond the `least` that anyone may have, it grows more slowly for a greater weight.
fn score(used: u64, least: u64, weight: u32) -> u64 {
    used.min(least) + used.saturating_sub(least) * u64::from(MAX_WEIGHT) / u64::from(weight)
}

fn narrow(space: u64) -> u32 {
    space.try_into().unwrap_or(u32::MAX)
}

impl Node {
    #[inline(always)]
    fn has_outgrown_rank(&self) -> bool {
        self.depth.space() > self.rank_above.into()
    }
}

impl<T> Tree<T> {
    /// The flow that is to lose a packet when the buffers are full, if any has one.
    pub(crate) fn buffer_victim(&mut self) -> Option<FlowId> {
        let used = [NodeId::CONTROL, NodeId::LINK].map(|root| self.node(root).depth.packets());
        self.victim_below(root_over_its_share(used))
    }

    /// The flow below a node that is to lose a packet, if any has one.
    fn victim_below(&mut self, mut node: NodeId) -> Option<FlowId> {
        loop {
            let (child, ranked_by) = self.buffer_users.top(node)?;
            let space = self.depth_of(child).space();
            if space == 0 || self.buffer_score(child, space) != ranked_by {
                self.rank_buffer_user(node, child, space);
                continue;
            }
            match self.as_node(child) {
                Some(below) => node = below,
                None => return Some(FlowId(child.0)),
            }
        }
    }

    /// The flow that is to give up its place when the flow table is over full. It is `newcomer` only if that is the one
    /// flow of the node that is furthest over its share.
    pub(crate) fn table_victim(&mut self, newcomer: FlowId) -> FlowId {
        let places = |tree: &Self, node: NodeId| u64::from(tree.families[node.index()].table_places);
        let mut node = root_over_its_share([NodeId::CONTROL, NodeId::LINK].map(|root| places(self, root)));
        while self.families[node.index()].own_flows == 0 {
            let (child, _) = self.table_users.top(node).expect("a node with places has them in its children");
            let below = NodeId(child.0 - self.first_node);
            if places(self, below) == self.table_users.bound(child) {
                node = below;
            } else {
                self.rank_table_user(below, places(self, below));
            }
        }
        // An idle flow before a busy one, one that has hardly sent before an established one, and then the oldest.
        let family = &mut self.families[node.index()];
        let sample = (0..family.own_flows.min(SAMPLE)).map(|_| {
            let flow = family.next_flow;
            family.next_flow = self.neighbours[flow.index()].next;
            flow
        });
        let reluctance = |&flow: &FlowId| {
            let row = &self.flows[flow.index()];
            (flow == newcomer, !row.depth.is_empty(), row.sent.packets > 2, row.last_sent)
        };
        sample.min_by_key(reluctance).expect("the node has flows")
    }

    /// The places in use in the flow table.
    pub(crate) fn table_places(&self) -> u32 {
        self.families[NodeId::LINK.index()].table_places + self.families[NodeId::CONTROL.index()].table_places
    }

    /// The flow that is to lose a packet if a node is over its limit. One whose own class lets packets wait longer than
    /// the node's does is spared.
    pub(crate) fn victim_over_limit(&mut self, node: NodeId) -> Option<FlowId> {
        let victim = self.is_over_limit(node).then(|| self.victim_below(node))??;
        (self.node(node).depth.bytes() > self.limit(node, self.profile_of(victim))).then_some(victim)
    }

    /// Takes an empty flow out of the ranking, so that no search has to.
    pub(crate) fn unrank_flow(&mut self, flow: FlowId) {
        if self.flow(flow).rank_above > 0 {
            self.rank_buffer_user(self.flow(flow).parent, flow.child(), 0);
        }
    }

    /// Adds to the depth of a node and all above it. Returns the lowest of them that is now over its limit.
    #[inline(always)]
    pub(super) fn deepen(&mut self, node: NodeId, depth: Depth) -> Option<NodeId> {
        let (mut above, mut outgrown) = (node, false);
        while let Some(row) = self.nodes.rows_mut().get_mut(above.index()) {
            row.depth += depth;
            outgrown |= row.has_outgrown_rank();
            above = row.parent;
        }
        outgrown.then(|| self.rank_path(node))?
    }

    /// Ranks again the nodes from this one up that need it. Returns the lowest that is over its limit.
    #[inline(never)]
    fn rank_path(&mut self, node: NodeId) -> Option<NodeId> {
        let mut over_limit = None;
        self.upwards(node, |tree, node| {
            if tree.node(node).has_outgrown_rank() && tree.rank_node(node) {
                over_limit.get_or_insert(node);
            }
        });
        over_limit
    }

    /// Adds places in the flow table to a node and those above it, or takes them off.
    pub(super) fn add_places(&mut self, node: NodeId, places: i32) {
        self.upwards(node, |tree, node| {
            let used = &mut tree.families[node.index()].table_places;
            *used = used.wrapping_add_signed(places);
            let used = u64::from(*used);
            if places > 0 && used > tree.table_users.bound(tree.child_of(node)) {
                tree.rank_table_user(node, (2 * used).max(LEAST_PLACES));
            }
        });
    }

    /// Ranks a flow by a new bound on its buffer space.
    #[inline(never)]
    pub(super) fn rank_flow(&mut self, flow: FlowId) {
        let row = self.flow(flow);
        self.rank_buffer_user(row.parent, flow.child(), (2 * row.depth.space()).max(LEAST_SPACE));
    }

    /// Ranks a node again if it has outgrown its bound. Returns whether it is over its limit.
    pub(super) fn rank_node(&mut self, node: NodeId) -> bool {
        let (child, space, parent) = (self.child_of(node), self.node(node).depth.space(), self.node(node).parent);
        if parent != NodeId::NONE && space > self.buffer_users.bound(child) {
            self.rank_buffer_user(parent, child, (2 * space).max(LEAST_SPACE));
        }
        let bound = if parent == NodeId::NONE { u64::MAX } else { self.buffer_users.bound(child) };
        self.node_mut(node).rank_above = narrow(bound.min(self.limit(node, &self.node(node).profile)));
        self.is_over_limit(node)
    }

    /// Ranks a child of `parent` by `bound`, or leaves it out if that is zero.
    pub(super) fn rank_buffer_user(&mut self, parent: NodeId, child: Child, bound: u64) {
        self.buffer_users.rank(parent, child, bound, self.buffer_score(child, bound));
        match self.as_node(child) {
            // Its next packet works out the rest.
            Some(node) => self.node_mut(node).rank_above = 0,
            None => self.flows[child.index()].rank_above = narrow(bound),
        }
    }

    /// Ranks a node by `bound` places in the flow table, or leaves it out if that is zero.
    pub(super) fn rank_table_user(&mut self, node: NodeId, bound: u64) {
        let row = self.node(node);
        if let Some(parent) = row.parent.some() {
            self.table_users.rank(parent, self.child_of(node), bound, score(bound, LEAST_PLACES, row.seat.weight()));
        }
    }

    pub(super) fn depth_of(&self, child: Child) -> Depth {
        self.as_node(child).map_or_else(|| self.flows[child.index()].depth, |node| self.node(node).depth)
    }

    /// A flood from forged addresses is all flows, or hosts, of one packet, so size alone does not find it. One that has
    /// never sent therefore counts as a frame larger than it is.
    fn buffer_score(&self, child: Child, space: u64) -> u64 {
        let (weight, is_new) = match self.as_node(child).map(|node| self.node(node)) {
            // Whatever else its class has queued goes first.
            Some(node) if node.vital => return 0,
            Some(node) => (node.seat.weight(), matches!(node.role, Role::Group(_)) && node.sent.packets == 0),
            None => (1, self.flows[child.index()].sent.packets == 0),
        };
        score(space + FRAME_SPACE * u64::from(is_new), LEAST_SPACE, weight)
    }

    fn is_over_limit(&self, node: NodeId) -> bool {
        let row = self.node(node);
        row.held && row.depth.bytes() > self.limit(node, &row.profile)
    }

    /// The bytes that a node may queue while its ceiling holds it: what that sends in the longest wait of `profile`.
    fn limit(&self, node: NodeId, profile: &Profile) -> u64 {
        profile.aqm.map_or(u64::MAX, |tuning| self.node(node).ceiling.bytes_in(tuning.longest_wait))
    }
}

fn root_over_its_share([control, link]: [u64; 2]) -> NodeId {
    if control * (CONTROL_PARTS - 1) > link { NodeId::CONTROL } else { NodeId::LINK }
}
