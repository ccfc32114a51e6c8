//! A snapshot as one tree of link, classes, host groups and flows, from which shares and limits are worked out.

use std::collections::HashMap;

use fairwire_engine::Row;
use fairwire_policy::{Direction, Isolate, MAX_RATE, Policy};
use fairwire_sched::Rate;

use super::view::View;

/// The index of the root.
pub(super) const LINK: usize = 0;
/// A flow with this many packets queued is backlogged. A light flow is often caught with one or two.
const BACKLOG_PACKETS: u64 = 3;

/// Rates are in bits a second.
#[derive(Clone, Copy)]
pub(super) struct Node {
    pub parent: usize,
    pub weight: f64,
    /// Infinite if it has none.
    pub ceiling: f64,
    /// The measured rate.
    pub rate: f64,
    /// It is a flow that would take any rate.
    pub backlogged: bool,
}

impl Node {
    pub fn new(parent: usize, weight: f64, ceiling: Option<Rate>, rate: u64) -> Self {
        let ceiling = ceiling.map_or(f64::INFINITY, |ceiling| ceiling.0 as f64);
        Self { parent, weight, ceiling, rate: rate as f64, backlogged: false }
    }

    fn flow(parent: usize, row: &Row, rate: u64) -> Self {
        Self { backlogged: row.depth_packets >= BACKLOG_PACKETS, ..Self::new(parent, row.weight.into(), None, rate) }
    }
}

/// The link, then the classes, then the groups of a class's flows, then the flows. Parents come before their children.
pub(super) struct Tree {
    pub nodes: Vec<Node>,
    pub first_group: usize,
    pub first_flow: usize,
}

impl Tree {
    pub fn of(View { direction, snapshot, rates, .. }: View) -> Self {
        let policy = snapshot.compiled().policy();
        let node_of = |class: Option<u32>| class.map_or(LINK, |class| class as usize + 1);
        // Each time that a large vector grows, the kernel interrupts the workers to flush their TLBs.
        let mut nodes = Vec::with_capacity(1 + snapshot.classes().len() + 2 * snapshot.flows().len());
        nodes.push(Node::new(LINK, 1.0, policy.link.rate[direction], rates.link));
        let mut has_children = vec![false; snapshot.classes().len() + 1];
        for (index, row) in snapshot.classes().iter().enumerate() {
            // Control traffic goes before all else, which a huge weight models.
            let weight = if index == policy.classes.len() { 1e12 } else { row.weight.into() };
            nodes.push(Node::new(node_of(row.class), weight, snapshot.ceiling(index), rates.classes[index]));
            has_children[node_of(row.class)] = true;
        }

        let (first_group, mut groups) = (nodes.len(), HashMap::new());
        let parents = snapshot.flows().iter().zip(&rates.flows).map(|(row, &rate)| {
            let class = node_of(row.class);
            let (host, ceiling) = match row.class.and_then(|class| host_settings(policy, class, direction)) {
                Some((ceiling, prefix_v6)) => (Some(row.key.host_by_prefix(prefix_v6)), ceiling),
                None if has_children[class] => (None, None),
                None => return class,
            };
            let group = *groups.entry((class, host)).or_insert_with(|| {
                nodes.push(Node::new(class, 1.0, ceiling, 0));
                nodes.len() - 1
            });
            nodes[group].rate += rate as f64;
            group
        });
        let parents: Vec<usize> = parents.collect();

        let first_flow = nodes.len();
        let flows = parents.iter().zip(snapshot.flows()).zip(&rates.flows);
        nodes.extend(flows.map(|((&parent, row), &rate)| Node::flow(parent, row, rate)));
        Self { nodes, first_group, first_flow }
    }
}

/// If a class shares among LAN hosts first: each host's ceiling, and the length of the prefix that is one IPv6 host.
fn host_settings(policy: &Policy, class: u32, direction: Direction) -> Option<(Option<Rate>, u8)> {
    policy.classes.get(class as usize)?;
    let (settings, link) = (|| policy.lineage(class).map(|class| class.settings()), &policy.link);
    let isolate = settings().find_map(|settings| settings.isolate).unwrap_or(link.isolate);
    let ceiling = settings().find_map(|settings| settings.host_ceiling[direction]).or(link.host_ceiling[direction]);
    // A class lifts an inherited host ceiling by setting the greatest rate.
    let ceiling = ceiling.filter(|&ceiling| ceiling < MAX_RATE);
    let prefix_v6 = || settings().find_map(|settings| settings.host_prefix_v6).unwrap_or(link.host_prefix_v6);
    (isolate == Isolate::Host || ceiling.is_some()).then(|| (ceiling, prefix_v6()))
}
