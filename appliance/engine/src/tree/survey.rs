//! The memory that a change of the tree's shape will write to.

use fairwire_sched::{Config, Footprint};

use super::Tree;
use crate::plan::Profile;

/// How great a change is.
pub(crate) struct Extent<'a> {
    /// The nodes that it adds.
    pub(crate) new_nodes: usize,
    /// Whether it removes any.
    pub(crate) removes: bool,
    /// The classes that have other classes below them afterwards.
    pub(crate) parents: usize,
    /// One of each sort of scheduler that may be running afterwards.
    pub(crate) configs: &'a [Config],
}

impl<T> Tree<T> {
    /// Lists what a change may write to for the first time, while no flow's number is `flows` or more.
    pub(crate) fn survey(&self, footprint: &mut Footprint, extent: &Extent<'_>, flows: usize) {
        let nodes = self.nodes.survey(footprint, extent.new_nodes);
        let rows = self.flows as usize..self.flows as usize + nodes;
        footprint.add_rows(&self.seats, rows.clone());
        footprint.add_rows(&self.places, rows.clone());
        footprint.add_rows(&self.timer_hooks, rows.clone());
        footprint.add_rows(&self.longest_hooks, rows.clone());
        if extent.removes {
            footprint.add_rows(&self.queues, rows.clone());
        }

        // Each flow can have a group and a class to itself.
        let above_flows = nodes.min(2 * flows + extent.parents + 2);
        let for_only_children = extent.configs.iter().any(|config| Profile::drops_packets(config.kind));
        let schedulers = if for_only_children { above_flows } else { extent.parents + 1 };
        self.sharings.survey(footprint, schedulers + self.outgoing.len());
        self.arena.survey(footprint, extent.configs, &[0..flows, rows], flows + above_flows);
    }
}
