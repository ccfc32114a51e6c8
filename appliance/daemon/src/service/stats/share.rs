//! Each class's and flow's share: the rate that an ideal scheduler would give it under the present demand.
//!
//! A backlogged flow wants all that it can get; any other wants the rate that it has. From the link down, each node's
//! share is divided among its children by weight, and none gets more than it wants or its ceiling allows. This is
//! worked out from the policy, not from what the scheduler did, so a measured rate can be checked against it.

use super::tree::{LINK, Node, Tree};

/// In bits a second, for each node of a [`Tree`].
pub(super) struct Shares {
    /// What all below the node would send if the node and its ancestors let them.
    pub demands: Vec<f64>,
    pub shares: Vec<f64>,
}

impl Shares {
    /// Weighted max-min shares.
    pub fn of(Tree { nodes, first_flow, .. }: &Tree) -> Self {
        // With no ceiling above a flow, as in an unshaped direction, the scheduler has nothing more to give it.
        let mut is_shaped = Vec::with_capacity(nodes.len());
        for (index, node) in nodes.iter().enumerate() {
            is_shaped.push(node.ceiling.is_finite() || (index != LINK && is_shaped[node.parent]));
        }
        let mut demands = vec![0.0; nodes.len()];
        for (index, node) in nodes.iter().enumerate().skip(1).rev() {
            if index >= *first_flow {
                demands[index] = if node.backlogged && is_shaped[index] { f64::INFINITY } else { node.rate };
            }
            demands[node.parent] += demands[index].min(node.ceiling);
        }
        Self { shares: divide(nodes, &demands), demands }
    }
}

fn divide(nodes: &[Node], demands: &[f64]) -> Vec<f64> {
    let capped = |index: usize| demands[index].min(nodes[index].ceiling);
    // Siblings are served in order of demand per weight, and what one leaves goes to the rest.
    let mut order: Vec<usize> = (1..nodes.len()).collect();
    order.retain(|&index| demands[index] > 0.0);
    let per_weight = |index: usize| capped(index) / nodes[index].weight;
    order
        .sort_unstable_by(|&a, &b| nodes[a].parent.cmp(&nodes[b].parent).then(per_weight(a).total_cmp(&per_weight(b))));

    let mut shares = vec![0.0; nodes.len()];
    shares[LINK] = capped(LINK);
    for siblings in order.chunk_by(|&a, &b| nodes[a].parent == nodes[b].parent) {
        let mut left = shares[nodes[siblings[0]].parent];
        let mut weights: f64 = siblings.iter().map(|&child| nodes[child].weight).sum();
        for &child in siblings {
            let weight = nodes[child].weight;
            shares[child] = capped(child).min(left * weight / weights);
            (left, weights) = (left - shares[child], weights - weight);
        }
    }
    shares
}

#[cfg(test)]
mod tests {
    use fairwire_sched::Rate;

    use super::*;

    fn backlogged(parent: usize, rate: u64) -> Node {
        Node { backlogged: true, ..Node::new(parent, 1.0, None, rate) }
    }

    #[test]
    fn what_light_flows_and_ceilings_leave_goes_to_the_others_by_weight() {
        let nodes = vec![
            Node::new(LINK, 1.0, Some(Rate(100)), 0),
            Node::new(LINK, 8.0, Some(Rate(10)), 0),
            Node::new(LINK, 1.0, None, 0),
            Node::new(LINK, 2.0, None, 0),
            Node::new(LINK, 50.0, None, 0),
            backlogged(1, 0),
            backlogged(2, 0),
            backlogged(3, 0),
            Node::new(3, 1.0, None, 4),
            backlogged(3, 0),
        ];
        let shares = Shares::of(&Tree { nodes, first_group: 5, first_flow: 5 }).shares;
        assert_eq!(shares, [100.0, 10.0, 30.0, 60.0, 0.0, 10.0, 30.0, 28.0, 4.0, 28.0]);
    }

    #[test]
    fn in_an_unshaped_direction_only_ceilings_set_shares() {
        let class = |ceiling: Option<u64>| Node::new(LINK, 1.0, ceiling.map(Rate), 0);
        let nodes = vec![class(None), class(Some(10)), class(None), backlogged(1, 9), backlogged(2, 700)];
        assert_eq!(
            Shares::of(&Tree { nodes, first_group: 3, first_flow: 3 }).shares,
            [710.0, 10.0, 700.0, 10.0, 700.0]
        );
    }
}
