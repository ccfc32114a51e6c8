//! A flow or node as its parent sees it.

use fairwire_policy::MAX_WEIGHT;
use fairwire_sched::{Bytes, Child};

use super::{Flow, Node};

const RECIPROCAL_BITS: u32 = 28;

const _: () = assert!(MAX_WEIGHT <= u16::MAX as u32);

#[derive(Clone, Copy)]
pub(crate) struct Seat {
    /// For a node, its children's backlogs summed. Its parent counts none of that while it is held.
    pub(super) backlog: Bytes,
    /// Its next packet costs no more than this. A node does not commit to a packet until its turn comes, so that one
    /// which has just arrived can still go first; an upper bound keeps WF²Q's bound on lag.
    pub(super) head_limit: u32,
    pub(crate) max_lag_bytes: u32,
    /// 2 to the power [`RECIPROCAL_BITS`], over the weight.
    reciprocal: u32,
    weight: u16,
    /// The lane that it last had in a busy list.
    pub(super) lane: u8,
    /// Whether GPS in that list has served all its backlog, and so must hear of any more.
    pub(super) is_served: bool,
}

impl Seat {
    /// The [`Seat::head_limit`] of a node, unless its packet is sparse.
    pub(super) const ANY_PACKET: u32 = u32::MAX;
    /// A packet of one byte finishes in GPS as soon as it starts, so it goes before all that is not overdue.
    pub(super) const SPARSE: u32 = 1;

    pub(super) const fn new(weight: u32) -> Self {
        let (backlog, head_limit) = (Bytes(0), Self::ANY_PACKET);
        let mut seat =
            Self { backlog, head_limit, max_lag_bytes: 0, reciprocal: 0, weight: 0, lane: 0, is_served: false };
        seat.set_weight(weight);
        seat
    }

    #[inline(always)]
    pub(crate) fn weight(&self) -> u32 {
        self.weight.into()
    }

    pub(super) const fn set_weight(&mut self, weight: u32) {
        (self.weight, self.reciprocal) = (weight as u16, (1 << RECIPROCAL_BITS) / weight);
    }

    /// A number of up to 31 bits over the weight, rounded down.
    #[inline(always)]
    pub(super) fn divide(&self, number: i64) -> i32 {
        ((number * i64::from(self.reciprocal)) >> RECIPROCAL_BITS) as i32
    }

    /// The size that it shows for its next packet when it shows `backlog`.
    #[inline(always)]
    pub(super) fn head(&self, backlog: Bytes, largest_packet: u32) -> Bytes {
        backlog.min(Bytes(self.head_limit.min(largest_packet).into()))
    }

    #[inline(always)]
    pub(super) fn note_lag(&mut self, lag_bytes: i64) {
        if lag_bytes > self.max_lag_bytes.into() {
            self.max_lag_bytes = lag_bytes.try_into().unwrap_or(u32::MAX);
        }
    }
}

/// Every child's seat.
pub(super) struct Seats<'a> {
    pub(super) flows: &'a mut [Flow],
    pub(super) nodes: &'a mut [Node],
    pub(super) first_node: u32,
}

impl Seats<'_> {
    #[inline(always)]
    pub(super) fn of(&mut self, child: Child) -> &mut Seat {
        match child.0.checked_sub(self.first_node) {
            Some(node) => &mut self.nodes[node as usize].seat,
            None => &mut self.flows[child.index()].seat,
        }
    }
}
