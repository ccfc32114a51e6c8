//! What holds of the tree between any two calls.

use fairwire_sched::{Bytes, Child};
use fearless_simd::Level;

use super::rows::Depth;
use super::selection::{Selector, UNKNOWN};
use super::{FlowId, NONE, NodeId, Role, Tree};

/// Only queues this short are walked. A fault in a longer one shows as it drains.
const WALKED: u64 = 8;

/// What a node's children add up to.
#[derive(Clone, Default)]
struct Sums {
    children: u32,
    own_flows: u32,
    table_places: u32,
    depth: Depth,
    /// Each ready child with its backlog, in the order of their numbers.
    ready: Vec<(Child, Bytes)>,
}

impl<T> Tree<T> {
    /// Panics unless every invariant holds. It reads the whole tree and allocates, so it is for tests.
    pub(crate) fn check_invariants(&self) {
        let mut sums = vec![Sums::default(); self.nodes.rows().len()];
        let mut add = |parent: NodeId, child: Child, table_places: u32| {
            assert_ne!(self.node(parent).role, Role::Unused, "the parent of {child:?} is in use");
            let (sum, depth, ready) = (&mut sums[parent.index()], self.depth_of(child), self.ready(child));
            sum.children += 1;
            sum.own_flows += if self.as_node(child).is_none() { table_places } else { 0 };
            sum.table_places += table_places;
            sum.depth += depth;
            sum.ready.extend((ready.backlog > Bytes(0)).then_some((child, ready.backlog)));
            assert!(self.buffer_users.bound(child) >= depth.space(), "{child:?} is ranked by a bound on its space");
        };

        let flows = (0..self.flows.len() as u32).map(FlowId).filter(|&flow| self.flow(flow).parent != NodeId::NONE);
        for flow in flows {
            self.check_flow(flow);
            add(self.flow(flow).parent, flow.child(), (!self.flow(flow).transient).into());
        }
        let nodes =
            || (0..self.nodes.rows().len() as u32).map(NodeId).filter(|&node| self.node(node).role != Role::Unused);
        for node in nodes().filter(|&node| self.node(node).parent != NodeId::NONE) {
            let (child, places) = (self.child_of(node), self.families[node.index()].table_places);
            add(self.node(node).parent, child, places);
            assert!(self.table_users.bound(child) >= places.into(), "{node:?} is ranked by a bound on its places");
            assert!(u64::from(self.node(node).rank_above) <= self.buffer_users.bound(child), "{node:?} notices growth");
        }
        nodes().for_each(|node| self.check_node(node, &sums[node.index()]));

        let mut timers: Vec<NodeId> = self.wheel.nodes().collect();
        timers.sort_unstable_by_key(|node| node.0);
        assert!(nodes().filter(|&node| self.node(node).held).eq(timers), "the held nodes are those on the wheel");
        let in_roots = self.node(NodeId::LINK).depth.packets() + self.node(NodeId::CONTROL).depth.packets();
        assert_eq!(in_roots, self.packets().into(), "every packet is below a root");
    }

    fn check_flow(&self, flow: FlowId) {
        let row = self.flow(flow);
        let depth = row.depth;
        assert_eq!(
            [row.head == NONE, row.seat.backlog == Bytes(0)],
            [depth.is_empty(); 2],
            "{flow:?} knows if it is empty"
        );
        if depth.packets() <= WALKED {
            self.check_queue(flow);
        }
        assert!(
            depth.is_empty() || [1, self.packets[row.head].cost].contains(&row.seat.head_limit),
            "{flow:?} shows its head"
        );
        assert!(self.path(row.parent).any(|node| node == row.class), "{flow:?} is below its class");
        assert!(u64::from(row.rank_above) <= self.buffer_users.bound(flow.child()), "{flow:?} notices growth");
        if row.transient {
            assert!(!depth.is_empty(), "{flow:?} is transient only while it has packets");
        } else {
            let next = self.neighbours[flow.index()].next;
            let linked = (self.neighbours[next.index()].previous, self.flow(next).parent);
            assert_eq!(linked, (flow, row.parent), "{flow:?} is in its parent's circle");
        }
    }

    fn check_queue(&self, flow: FlowId) {
        let row = self.flow(flow);
        let (mut depth, mut backlog, mut last) = (Depth::default(), Bytes(0), row.tail);
        let mut index = row.head;
        while index != NONE {
            let packet = &self.packets[index];
            assert!(packet.frame.is_some() && (index == row.head || packet.previous == last), "{flow:?} is linked");
            depth += Depth::of_packet(packet.wire_len);
            backlog += Bytes(packet.cost.into());
            (last, index) = (index, packet.next);
        }
        assert_eq!((row.depth, row.seat.backlog, row.tail), (depth, backlog, last), "{flow:?} counts its packets");
    }

    fn check_node(&self, node: NodeId, sums: &Sums) {
        let (row, family) = (self.node(node), &self.families[node.index()]);
        let counted = (family.children, family.own_flows, family.table_places, row.depth);
        assert_eq!(
            counted,
            (sums.children, sums.own_flows, sums.table_places, sums.depth),
            "{node:?} sums its children"
        );
        let backlog: u64 = sums.ready.iter().map(|(_, backlog)| backlog.0).sum();
        assert_eq!(row.seat.backlog.0, backlog, "the backlog of {node:?} is that of its ready children");
        assert!(row.role == Role::Class || sums.children > 0, "{node:?} lasts only for its children");
        match row.selector {
            Selector::Only => {
                assert!(
                    backlog == 0 || sums.ready == [(row.choice, row.seat.backlog)],
                    "{node:?} has at most one ready child"
                );
            }
            Selector::List(list) => {
                let (list, ready) = (&self.lists[list], sums.ready.iter().map(|&(child, _)| self.ready(child)));
                assert!(
                    backlog > 0 && list.ready_children().count() == ready.len(),
                    "{node:?} lists only ready children"
                );
                assert!(
                    ready.into_iter().all(|ready| list.has(ready.child, self.seat(ready.child))),
                    "{node:?} lists them all"
                );
                assert_eq!(row.choice, list.choose_with(Level::baseline()), "{node:?} remembers its list's choice");
                let leads: i64 = list.children().map(|(_, lead)| lead).sum();
                assert_eq!(leads, list.unshared(), "GPS in {node:?} has the real backlog");
            }
            Selector::Scheduler(scheduler) => {
                let known = sums.ready.iter().all(|&(child, _)| self.schedulers.knows(scheduler, child));
                assert!(backlog == 0 || row.choice == UNKNOWN, "{node:?} leaves the choice to its scheduler");
                assert!(known, "the scheduler of {node:?} has its ready children");
            }
        }
    }
}
