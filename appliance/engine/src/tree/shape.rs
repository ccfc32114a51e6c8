//! Changes to the tree's shape and settings, made while packets wait. None loses or reorders a packet.

use std::sync::Arc;

use bytemuck::Zeroable;
use fairwire_policy::MAX_WEIGHT;
use fairwire_sched::{Bytes, Child, Nanos, Terms, Weight};

use super::rows::{Depth, Family, Neighbours, Sent};
use super::seat::Seat;
use super::selection::{Selector, UNKNOWN};
use super::{ClassState, Flow, FlowId, Meter, NONE, Node, NodeId, Role, Tree};
use crate::codel::Codel;
use crate::compiled::{Ceiling, Profile};
use crate::counters::Losses;
use crate::tcp::Ack;
use crate::token_bucket::TokenBucket;

impl<T> Tree<T> {
    /// Puts a new flow of `class` below `parent`.
    pub(crate) fn add_flow(&mut self, flow: FlowId, class: NodeId, parent: NodeId, is_control: bool, now: Nanos) {
        let row = Flow {
            sent: Sent::default(),
            last_sent: Nanos(0),
            parent,
            class,
            delay_micros: 0,
            transient: false,
            inspected: false,
            is_control,
            has_losses: false,
            depth: Depth::default(),
            head: NONE,
            tail: NONE,
            seat: Seat::new(1),
            codel: Codel::zeroed(),
            rank_above: 0,
            touched: 0,
            last_ack: Ack::default(),
        };
        match self.flows.get_mut(flow.index()) {
            Some(old) => *old = row,
            None => self.flows.push(row),
        }
        self.flow_mut(flow).touch(now);
        self.attach_flow(flow, now);
        self.note_settings(flow);
    }

    /// Brings a flow in line with a new class, parent or policy.
    pub(crate) fn update_flow(&mut self, flow: FlowId, class: NodeId, parent: NodeId, is_control: bool, now: Nanos) {
        self.move_flow(flow, parent, now);
        let row = self.flow_mut(flow);
        (row.class, row.is_control) = (class, is_control);
        self.note_settings(flow);
    }

    /// Puts a flow below `parent`. If that is a move, the flow takes its packets along and starts afresh in GPS.
    pub(crate) fn move_flow(&mut self, flow: FlowId, parent: NodeId, now: Nanos) {
        if self.flow(flow).parent != parent {
            self.detach_flow(flow, now);
            self.flow_mut(flow).parent = parent;
            self.attach_flow(flow, now);
        }
    }

    /// Has the nodes from an empty flow up to its class forget that the flow is ahead of GPS, so that its next packet
    /// is eligible at once.
    pub(crate) fn forgive_lead(&mut self, flow: FlowId) {
        let (mut child, mut node) = (flow.child(), self.flow(flow).parent);
        while self.depth_of(child).is_empty() && child != self.child_of(self.flow(flow).class) {
            self.tell_leaving(node, child);
            (child, node) = (self.child_of(node), self.node(node).parent);
        }
    }

    /// Takes away a flow's place in the flow table. The flow lasts until it is next empty.
    pub(crate) fn make_transient(&mut self, flow: FlowId) {
        self.give_up_place(flow);
        self.flow_mut(flow).transient = true;
    }

    /// Removes an empty flow.
    pub(crate) fn remove_flow(&mut self, flow: FlowId, now: Nanos) {
        self.detach_flow(flow, now);
        self.flow_mut(flow).parent = NodeId::NONE;
        if self.flow(flow).has_losses {
            self.losses[flow.index()] = Losses::default();
        }
    }

    /// Makes a node without a ceiling below `parent`, or a root if that is [`NodeId::NONE`].
    pub(crate) fn add_node(
        &mut self,
        role: Role,
        profile: &Arc<Profile>,
        parent: NodeId,
        terms: Terms,
        now: Nanos,
    ) -> NodeId {
        let node = NodeId(self.nodes.insert(Node {
            ceiling: TokenBucket::UNLIMITED,
            sent: Sent::default(),
            parent,
            delay_micros: 0,
            class_index: NONE,
            held: false,
            has_peak: false,
            has_losses: false,
            vital: false,
            seat: Seat::new(terms.weight.get()),
            depth: Depth::default(),
            profile: Arc::clone(profile),
            selector: Selector::Only,
            choice: UNKNOWN,
            rank_above: 0,
            role,
        }));
        self.families[node.index()] = Family { firm: [terms.firm.m(), terms.firm.k()], ..Family::zeroed() };
        if parent != NodeId::NONE {
            self.families[parent.index()].children += 1;
        }
        self.update_selector(node, now);
        node
    }

    /// Makes a group below `parent`, with a ceiling that is no fuller than any that a departed group has left there.
    ///
    /// So a host gains no burst by having its flows forgotten, and no memory is needed for hosts that have gone.
    pub(crate) fn add_group(&mut self, slot: u32, parent: NodeId, vital: bool, now: Nanos) -> NodeId {
        let (profile, ceiling) = (Arc::clone(&self.node(self.class_of(parent)).profile), self.group_ceiling(parent));
        let mut terms = profile.terms();
        if vital {
            terms.weight = Weight::new(MAX_WEIGHT).expect("the policy's weights are the scheduler's");
        }
        let group = self.add_node(Role::Group(slot), &profile, parent, terms, now);
        self.nodes[group.0].vital = vital;
        if ceiling.rate.is_limited() {
            self.nodes[group.0].ceiling = ceiling.rate;
            self.nodes[group.0].ceiling.take_on_debt(&self.class_states[parent.index()].host_debt);
        }
        group
    }

    /// The class that a node is, or is a group of.
    pub(crate) fn class_of(&self, node: NodeId) -> NodeId {
        self.path(node).find(|&node| !matches!(self.node(node).role, Role::Group(_))).expect("a root is a class")
    }

    /// The ceiling of a group right below `parent`. A control protocol's group has none, and its sources' groups do.
    pub(crate) fn group_ceiling(&self, parent: NodeId) -> Ceiling {
        Ceiling::of(self.node(self.class_of(parent)).profile.host_ceiling.filter(|_| parent != NodeId::CONTROL))
    }

    /// Removes a node that has no children.
    pub(crate) fn remove_node(&mut self, node: NodeId, now: Nanos) {
        self.detach_node(node, now);
        let (child, row) = (self.child_of(node), &mut self.nodes[node.0]);
        if matches!(row.role, Role::Group(_)) && row.ceiling.is_limited() {
            let debt = &mut self.class_states[row.parent.index()].host_debt;
            row.ceiling.take_on_debt(debt);
            *debt = row.ceiling;
        }
        if std::mem::take(&mut row.held) {
            self.wheel.cancel(node);
        }
        if let Selector::Scheduler(scheduler) = std::mem::replace(&mut row.selector, Selector::Only) {
            self.schedulers.close(scheduler);
        }
        if row.has_losses {
            self.losses[child.index()] = Losses::default();
        }
        (row.role, row.profile) = (Role::Unused, Arc::clone(&self.no_profile));
        self.nodes.release(node.0);
        // Cleared now, not when the row is next used: most nodes never touch these, and so they cost no memory.
        self.class_states[node.index()] = ClassState::zeroed();
        self.meters[child.index()] = Meter::zeroed();
    }

    /// Moves a class, with all that waits in it, or changes its terms. It then starts afresh in GPS.
    pub(crate) fn move_class(&mut self, class: NodeId, parent: NodeId, terms: Terms, now: Nanos) {
        let child = self.child_of(class);
        if self.node(class).parent == parent && self.terms(parent, child) == terms {
            return;
        }
        self.detach_node(class, now);
        let row = self.node_mut(class);
        row.parent = parent;
        row.seat.set_weight(terms.weight.get());
        let family = &mut self.families[class.index()];
        family.firm = [terms.firm.m(), terms.firm.k()];
        let places = family.table_places;
        self.add_places(parent, places.cast_signed());
        self.rank_table_user(class, places.into());
        self.attach(parent, child, now);
        self.rank_node(class);
    }

    pub(crate) fn has_children(&self, node: NodeId) -> bool {
        self.families[node.index()].children > 0
    }

    /// Sets, changes or lifts a node's ceiling. What the node owes, it pays at the new rate.
    pub(crate) fn set_ceiling(&mut self, node: NodeId, ceiling: Ceiling, now: Nanos) {
        let row = &mut self.nodes[node.0];
        row.ceiling.retune(now, ceiling.rate);
        if std::mem::replace(&mut row.has_peak, ceiling.peak.is_limited()) || row.has_peak {
            self.class_states[node.index()].peak.retune(now, ceiling.peak);
        }
        row.rank_above = 0;
        if row.held {
            self.wheel.cancel(node);
            self.release(node, now);
        }
    }

    /// Gives a node a profile, and says whether that is a change. The caller must then see [`Tree::update_selector`]
    /// through. The node's flows follow with their next packets.
    pub(crate) fn set_profile(&mut self, node: NodeId, profile: &Arc<Profile>) -> bool {
        let row = self.node_mut(node);
        let changed = row.profile != *profile;
        if changed {
            (row.profile, row.rank_above) = (Arc::clone(profile), 0);
        }
        changed
    }

    /// Copies what the packet path needs to know of a flow's class.
    fn note_settings(&mut self, flow: FlowId) {
        let inspected = self.profile_of(flow).inspects_arrivals() || self.flow(flow).is_control;
        let row = &mut self.flows[flow.index()];
        row.last_ack = Ack::default();
        if !std::mem::replace(&mut row.inspected, inspected) && inspected {
            self.meters[flow.index()] = Meter::zeroed();
        }
    }

    fn attach_flow(&mut self, flow: FlowId, now: Nanos) {
        let Flow { parent, transient, depth, .. } = *self.flow(flow);
        if !transient {
            let family = &mut self.families[parent.index()];
            if family.own_flows == 0 {
                (family.next_flow, self.neighbours[flow.index()].previous) = (flow, flow);
            }
            family.own_flows += 1;
            let (previous, next) = (self.neighbours[family.next_flow.index()].previous, family.next_flow);
            self.link_flows(previous, flow);
            self.link_flows(flow, next);
            self.add_places(parent, 1);
        }
        self.attach(parent, flow.child(), now);
        if !depth.is_empty() {
            self.rank_flow(flow);
        }
    }

    fn detach_flow(&mut self, flow: FlowId, now: Nanos) {
        if !self.flow(flow).transient {
            self.give_up_place(flow);
        }
        self.unrank_flow(flow);
        self.detach(self.flow(flow).parent, flow.child(), now);
    }

    fn give_up_place(&mut self, flow: FlowId) {
        let (parent, Neighbours { previous, next }) = (self.flow(flow).parent, self.neighbours[flow.index()]);
        self.link_flows(previous, next);
        let family = &mut self.families[parent.index()];
        family.own_flows -= 1;
        if family.next_flow == flow {
            family.next_flow = next;
        }
        self.add_places(parent, -1);
    }

    fn link_flows(&mut self, first: FlowId, second: FlowId) {
        self.neighbours[first.index()].next = second;
        self.neighbours[second.index()].previous = first;
    }

    fn detach_node(&mut self, node: NodeId, now: Nanos) {
        let (child, parent) = (self.child_of(node), self.node(node).parent);
        self.rank_buffer_user(parent, child, 0);
        self.rank_table_user(node, 0);
        self.add_places(parent, -self.families[node.index()].table_places.cast_signed());
        self.detach(parent, child, now);
    }

    /// Adds a child's packets to `parent` and the nodes above it.
    fn attach(&mut self, parent: NodeId, child: Child, now: Nanos) {
        self.families[parent.index()].children += 1;
        let depth = self.depth_of(child);
        let ready = self.ready(child);
        if ready.backlog > Bytes(0) {
            self.offer_backlog(parent, child, ready.backlog, now);
        }
        if !depth.is_empty() {
            self.deepen(parent, depth);
        }
    }

    /// Undoes [`Tree::attach`].
    fn detach(&mut self, parent: NodeId, child: Child, now: Nanos) {
        self.families[parent.index()].children -= 1;
        let (depth, ready) = (self.depth_of(child), self.ready(child));
        if !depth.is_empty() {
            self.node_mut(parent).seat.head_limit = Seat::ANY_PACKET;
        }
        if ready.backlog > Bytes(0) {
            self.retract_backlog(parent, child, ready.backlog, now);
        }
        if !depth.is_empty() {
            self.charge(parent, depth, None, now);
        }
        self.tell_leaving(parent, child);
    }
}
