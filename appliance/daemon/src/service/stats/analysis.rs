//! The shares and limits of one direction's rows.

use fairwire_engine::Limit;

use super::bottleneck::bottlenecks;
use super::share::Shares;
use super::tree::{LINK, Tree};
use super::view::View;

/// Its methods take indices of a snapshot's classes and flows.
pub(crate) struct Analysis {
    shares: Vec<f64>,
    limits: Vec<(Limit, Option<u32>)>,
    first_flow: usize,
}

impl Analysis {
    pub fn of(view: View) -> Self {
        let (tree, policy) = (Tree::of(view), view.snapshot.compiled().policy());
        let shares = Shares::of(&tree);
        let limit = |(class, bottleneck): (usize, Option<usize>)| match bottleneck {
            _ if policy.link.observe => (Limit::Nothing, None),
            _ if policy.is_blocked(class as u32) => (Limit::Blocked, None),
            None => (Limit::Nothing, None),
            Some(LINK) => (Limit::Link, None),
            Some(node) if node == class + 1 => (Limit::Ceiling, None),
            Some(node) if node < class + 1 => (Limit::Ancestor, Some(node as u32 - 1)),
            Some(_) => (Limit::HostCeiling, None),
        };
        let limits = bottlenecks(&tree, &shares).into_iter().skip(1).enumerate().map(limit).collect();
        Self { shares: shares.shares, limits, first_flow: tree.first_flow }
    }

    pub fn class_share(&self, class: usize) -> u64 {
        self.shares[class + 1].round() as u64
    }

    pub fn flow_share(&self, flow: usize) -> u64 {
        self.shares[self.first_flow + flow].round() as u64
    }

    /// What limits a class and, if that is an ancestor, the ancestor's index.
    pub fn limit(&self, class: usize) -> (Limit, Option<u32>) {
        self.limits[class]
    }
}
