//! Finding a packet's flow, making room for new flows, and forgetting old ones.
//!
//! A full flow table never costs a packet. The node that is furthest over its share gives up a place: an idle flow is
//! forgotten, and a busy one becomes transient. If that node is where the new flow is to go, and it has no idle flow,
//! the new flow is transient from the start, and goes into one of a few shared queues there. A shared queue is a group
//! with the weight of one flow, so each flow's packets stay in order even if a new policy moves it.

use fairwire_sched::Nanos;

use super::Engine;
use super::batch::Parsed;
use crate::compiled::Grouping;
use crate::key_table::{Chain, KeyTable};
use crate::packet::{FlowKey, Headers};
use crate::tree::{Flow, FlowId, NodeId, Role};

/// How long an empty flow is remembered, with its counters.
const IDLE_SECONDS: u64 = 30;
/// `tidy` looks at `TIDY_FLOWS` flows once in each `TIDY_PERIOD`: a default table in a second.
const TIDY_PERIOD: Nanos = Nanos::millis(1);
const TIDY_FLOWS: u32 = 64;
/// The queues that a node's flows share when they are beyond its share of the table.
const SHARED_QUEUES: u32 = 16;
/// The number of the group for vital packets. No shared queue or control protocol has it.
const VITAL_GROUP: u32 = u32::MAX;

pub(super) struct Flows {
    pub(super) table: KeyTable<Classified>,
    pub(super) groups: KeyTable<Group>,
    /// Counts the policies run so far.
    pub(super) generation: u32,
    /// Counts the times that a flow was forgotten or classified anew, which outdates what was looked up before.
    changes: u64,
    next_tidy: Nanos,
    next_to_tidy: u32,
}

/// How a flow's last packet was classified. A packet that agrees in both needs no classifying.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Classified {
    generation: u32,
    /// See [`Headers::marks`].
    marks: u32,
}

/// A flow that was looked up ahead of time.
#[derive(Clone, Copy)]
pub(super) struct Found {
    flow: FlowId,
    /// [`Flows::changes`] at that time.
    changes: u64,
}

#[derive(Clone, Copy)]
pub(super) struct Group {
    parent: NodeId,
    pub(super) node: NodeId,
}

impl Flows {
    pub(super) fn new(max_flows: u32, flows: u32, groups: u32, seed: u64) -> Self {
        Self {
            table: KeyTable::new(max_flows, flows, seed),
            groups: KeyTable::new(max_flows, groups, seed),
            generation: 0,
            changes: 0,
            next_tidy: Nanos(0),
            next_to_tidy: 0,
        }
    }

    #[inline(always)]
    const fn classified(&self, marks: u32) -> Classified {
        Classified { generation: self.generation, marks }
    }
}

impl<T> Engine<T> {
    /// Forgets a few flows that have been idle for long, and does other slow upkeep. Call it often; most calls return
    /// at once.
    #[inline]
    pub fn tidy(&mut self, now: Nanos) {
        if now >= self.flows.next_tidy {
            self.tidy_some(now);
        }
    }

    /// Looks for the flow of the packet in `self.parsed[index]`, and starts to fetch what that packet will change.
    #[inline(always)]
    pub(super) fn look_ahead(&mut self, index: usize) {
        let flow = self.find_flow(index);
        let parsed = &mut self.parsed[index];
        parsed.found = None;
        let Some(flow) = flow else {
            if parsed.is_measured {
                self.tcp.prefetch_new(self.flows.table.next_slot(), &parsed.headers.key);
            }
            return;
        };
        self.tree.prefetch_arrival(flow);
        if parsed.is_measured {
            self.tcp.prefetch(flow.0);
        }
        if !self.compiled.classifier.uses_macs() {
            parsed.found = Some(Found { flow, changes: self.flows.changes });
        }
    }

    /// The flow of the packet in `self.parsed[index]`.
    #[inline(always)]
    pub(super) fn flow_of(&mut self, index: usize, now: Nanos) -> FlowId {
        match self.parsed[index].found {
            Some(Found { flow, changes }) if changes == self.flows.changes => flow,
            _ => self.look_again(index, now),
        }
    }

    #[inline(always)]
    pub(super) fn forget_if_transient(&mut self, flow: FlowId, now: Nanos) {
        if self.tree.flow(flow).transient && self.tree.flow(flow).depth.is_empty() {
            self.forget(flow, now);
        }
    }

    /// Moves a flow of control traffic into or out of its class's vital group, for the packet in `self.parsed[index]`.
    /// A flow with a queue does not move in, so the group only ever has packets that were within the allowance.
    pub(super) fn place_control_flow(&mut self, flow: FlowId, index: usize, is_vital: bool, now: Nanos) {
        let Flow { class, parent: old, depth, .. } = *self.tree.flow(flow);
        if is_vital != self.tree.node(old).vital && (!is_vital || depth.is_empty()) {
            // Vital packets stand apart from their host's others, unless they must count towards its ceiling.
            let (headers, apart) = (self.parsed[index].headers, self.tree.node(class).profile.host_ceiling.is_none());
            let above = if is_vital && apart { class } else { self.parent_in(class, &headers, now) };
            let new = if is_vital { self.group(above, FlowKey::numbered(VITAL_GROUP), now) } else { above };
            self.tree.move_flow(flow, new, now);
            self.prune(old, now);
        }
        if is_vital {
            self.tree.forgive_lead(flow);
        }
    }

    /// Removes the nodes from `node` up that only lasted for the sake of their children.
    pub(super) fn prune(&mut self, mut node: NodeId, now: Nanos) {
        while !self.tree.has_children(node) {
            match self.tree.node(node).role {
                Role::Group(slot) => self.flows.groups.remove(slot),
                Role::Removed => self.class_rtts.remove(node.index()),
                Role::Class | Role::Unused => return,
            }
            let parent = self.tree.node(node).parent;
            self.tree.remove_node(node, now);
            node = parent;
        }
    }

    #[inline(never)]
    fn tidy_some(&mut self, now: Nanos) {
        self.flows.next_tidy = now + TIDY_PERIOD;
        let slots = self.flows.table.used_slots();
        for _ in 0..TIDY_FLOWS.min(slots) {
            let flow = FlowId(if self.flows.next_to_tidy < slots { self.flows.next_to_tidy } else { 0 });
            self.flows.next_to_tidy = flow.0 + 1;
            let row = self.tree.flow(flow);
            if row.parent == NodeId::NONE || !row.depth.is_empty() {
                continue;
            }
            if now.since(row.last_active()).0 > IDLE_SECONDS * Nanos::SECOND.0 {
                self.forget(flow, now);
            } else {
                self.tree.unrank_flow(flow);
            }
        }
        _ = (0..TIDY_FLOWS).all(|_| self.tree.follow_largest_packet(now));
    }

    /// The flow of a packet for which looking ahead found none that still holds.
    #[inline(never)]
    fn look_again(&mut self, index: usize, now: Nanos) -> FlowId {
        let known = if self.compiled.classifier.uses_macs() { None } else { self.find_flow(index) };
        known.unwrap_or_else(|| self.classify_flow(index, now))
    }

    /// The flow with a packet's key whose last packet was classified as this one would be, MAC addresses apart.
    #[inline(always)]
    fn find_flow(&mut self, index: usize) -> Option<FlowId> {
        let Parsed { chain, headers, marks, .. } = &self.parsed[index];
        let classified = self.flows.classified(*marks);
        self.flows.table.find(*chain, &headers.key, |_, last| *last == classified).map(FlowId)
    }

    /// Classifies a packet, and finds, moves or makes its flow.
    ///
    /// A flow that a new policy puts elsewhere takes its queue along, so that this packet cannot overtake the others.
    fn classify_flow(&mut self, index: usize, now: Nanos) -> FlowId {
        let (headers, chain) = (self.parsed[index].headers, self.parsed[index].chain);
        let (key, classified) = (&headers.key, self.flows.classified(headers.marks()));
        let class =
            self.compiled.classifier.classify(&headers).map_or(NodeId::CONTROL, |index| self.classes[index as usize]);
        self.tree.prefetch_family(class);
        let is_control = headers.control.is_some() && class != NodeId::CONTROL;

        let outdated =
            |_, last: &Classified| last.generation != classified.generation && last.marks == classified.marks;
        let in_class = |slot, _: &Classified| self.tree.flow(FlowId(slot)).class == class;
        let known = self.flows.table.find(chain, key, outdated).or_else(|| self.flows.table.find(chain, key, in_class));
        let Some(flow) = known.map(FlowId) else { return self.new_flow(chain, &headers, class, is_control, now) };
        if std::mem::replace(self.flows.table.value_mut(flow.0), classified) != classified {
            self.flows.changes += 1;
            let (old, new) = (self.tree.flow(flow).parent, self.parent_in(class, &headers, now));
            self.tree.update_flow(flow, class, new, is_control, now);
            self.prune(old, now);
        }
        flow
    }

    fn new_flow(&mut self, chain: Chain, headers: &Headers, class: NodeId, is_control: bool, now: Nanos) -> FlowId {
        let flow = FlowId(self.flows.table.insert(chain, headers.key, self.flows.classified(headers.marks())));
        let parent = self.parent_in(class, headers, now);
        self.tree.add_flow(flow, class, parent, is_control, now);
        if self.tree.table_places() <= self.compiled.policy().link.max_flows {
            return flow;
        }
        let victim = self.tree.table_victim(flow);
        let row = self.tree.flow(victim);
        let (is_empty, is_sibling) = (victim != flow && row.depth.is_empty(), victim != flow && row.parent == parent);
        // If flows that are ahead of GPS made way for new ones, the clock would stand, and older flows never get a turn.
        if is_sibling && (!is_empty || self.tree.lag(parent, victim.child()) < 0) {
            self.tree.make_transient(flow);
            let shared = self.group(parent, FlowKey::numbered(chain.number() % SHARED_QUEUES), now);
            self.tree.move_flow(flow, shared, now);
        } else if is_empty {
            self.forget(victim, now);
        } else {
            self.tree.make_transient(victim);
        }
        flow
    }

    /// The node that a flow sits right below: its class, or a group in it.
    fn parent_in(&mut self, class: NodeId, headers: &Headers, now: Nanos) -> NodeId {
        match self.tree.node(class).profile.grouping {
            Grouping::Flows => class,
            Grouping::Together => self.group(class, FlowKey::default(), now),
            Grouping::Hosts { prefix_v6 } => self.group(class, headers.key.host_by_prefix(prefix_v6), now),
            Grouping::ProtocolsAndSources => {
                let protocol = FlowKey::numbered(headers.control.map_or(0, |control| control.code()).into());
                let protocol = self.group(class, protocol, now);
                self.group(protocol, headers.source(self.setup.direction), now)
            }
        }
    }

    /// The group of this key below `parent`, which is made if need be.
    fn group(&mut self, parent: NodeId, key: FlowKey, now: Nanos) -> NodeId {
        let chain = self.flows.groups.chain(&key, parent.0);
        if let Some(slot) = self.flows.groups.find(chain, &key, |_, group| group.parent == parent) {
            return self.flows.groups.value(slot).node;
        }
        let slot = self.flows.groups.insert(chain, key, Group { parent, node: NodeId::NONE });
        let node = self.tree.add_group(slot, parent, key == FlowKey::numbered(VITAL_GROUP), now);
        self.flows.groups.value_mut(slot).node = node;
        node
    }

    /// Removes an empty flow.
    #[inline(never)]
    fn forget(&mut self, flow: FlowId, now: Nanos) {
        let parent = self.tree.flow(flow).parent;
        if self.flows.table.key(flow.0).is_tcp() {
            self.collect_rtt(flow, now);
            self.tcp.forget(flow.0);
        }
        self.flows.table.remove(flow.0);
        self.flows.changes += 1;
        self.tree.remove_flow(flow, now);
        self.prune(parent, now);
    }
}
