//! What the tree keeps for each packet, flow and node.
//!
//! A flow and a node are two cache lines each. A packet that is sent at once touches only the first.

use std::sync::Arc;

use bytemuck::Zeroable;
use fairwire_sched::{Child, Nanos, Stamp};

use super::seat::Seat;
use super::selection::Selector;
use crate::codel::Codel;
use crate::compiled::Profile;
use crate::packet::Ecn;
use crate::tcp::Ack;
use crate::token_bucket::TokenBucket;

/// A flow's slot in the flow table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
pub(crate) struct FlowId(pub(crate) u32);

/// A node's row.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Zeroable)]
pub(crate) struct NodeId(pub(crate) u32);

impl FlowId {
    #[inline(always)]
    pub(crate) const fn index(self) -> usize {
        self.0 as usize
    }

    /// Its number as a child.
    #[inline(always)]
    pub(crate) const fn child(self) -> Child {
        Child(self.0)
    }
}

impl NodeId {
    /// The root of the policy's classes.
    pub(crate) const LINK: Self = Self(0);
    /// The class `link-control`. It is a root of its own, and is served first.
    pub(crate) const CONTROL: Self = Self(1);
    /// The parent of a root, and of a flow that is not in use.
    pub(crate) const NONE: Self = Self(u32::MAX);

    #[inline(always)]
    pub(crate) const fn index(self) -> usize {
        self.0 as usize
    }

    #[inline(always)]
    pub(crate) fn some(self) -> Option<Self> {
        (self != Self::NONE).then_some(self)
    }
}

/// A packet that waits: one cache line, with the appliance's handle on a frame.
#[repr(align(64))]
pub(crate) struct Queued<T> {
    pub(crate) arrival: Nanos,
    /// What it costs on the link, with overhead.
    pub(crate) cost: u32,
    pub(crate) wire_len: u32,
    pub(crate) ecn: Ecn,
    /// Whether it exceeds its flow's contract.
    pub(crate) exceeds_contract: bool,
    /// Whether its flow is timing it, to measure a round trip.
    pub(crate) is_probe: bool,
    pub(super) has_notes: bool,
    /// The low bits of its place in the order of arrival.
    pub(super) number: u32,
    /// Its neighbours in its flow. The head's `previous` means nothing.
    pub(super) next: u32,
    pub(super) previous: u32,
    /// The cost of the next one, so that this one can leave without waiting for that one's cache line.
    pub(super) next_cost: u32,
    /// `None` in a row that is not in use.
    pub(super) frame: Option<T>,
}

impl<T> Queued<T> {
    #[inline(always)]
    pub(crate) fn new(frame: T, arrival: Nanos, cost: u32, wire_len: u32, ecn: Ecn, is_probe: bool) -> Self {
        let (next, previous, frame) = (super::NONE, super::NONE, Some(frame));
        Self {
            arrival,
            cost,
            wire_len,
            ecn,
            exceeds_contract: false,
            is_probe,
            has_notes: false,
            number: 0,
            next_cost: 0,
            next,
            previous,
            frame,
        }
    }

    pub(crate) const fn frame(&self) -> &T {
        self.frame.as_ref().expect("the row is in use")
    }

    #[inline(always)]
    pub(crate) fn into_frame(self) -> T {
        self.frame.expect("the row is in use")
    }
}

/// What only disciplines other than `wf2q` need to know of a packet.
#[derive(Clone, Copy, Default)]
pub(super) struct Notes {
    pub(super) stamp: Stamp,
    pub(super) deadline: Option<Nanos>,
}

/// The packets that wait in a flow or node, held or not, and the buffer space that they take. One addition counts both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Zeroable)]
pub(crate) struct Depth(u64);

impl Depth {
    /// The low bits count the packets, and the other 40 the space.
    const PACKET_BITS: u32 = 24;
    /// A small packet takes a whole buffer too, so each packet counts as its length and this many bytes.
    const PER_PACKET: u64 = 512;
    /// Longer frames, which only captures have, count as this long. The largest buffer of them fits 40 bits.
    const LONGEST: u32 = 250_000;

    #[inline(always)]
    pub(super) fn of_packet(wire_len: u32) -> Self {
        Self(((Self::PER_PACKET + u64::from(wire_len.min(Self::LONGEST))) << Self::PACKET_BITS) + 1)
    }

    #[inline(always)]
    pub(crate) const fn packets(self) -> u64 {
        self.0 & ((1 << Self::PACKET_BITS) - 1)
    }

    /// What shares of the buffers are counted in.
    #[inline(always)]
    pub(super) const fn space(self) -> u64 {
        self.0 >> Self::PACKET_BITS
    }

    /// The frames' lengths.
    #[inline(always)]
    pub(crate) const fn bytes(self) -> u64 {
        self.space() - self.packets() * Self::PER_PACKET
    }

    #[inline(always)]
    pub(crate) const fn is_empty(self) -> bool {
        self.0 == 0
    }
}

impl std::ops::AddAssign for Depth {
    #[inline(always)]
    fn add_assign(&mut self, other: Self) {
        self.0 += other.0;
    }
}

impl std::ops::SubAssign for Depth {
    #[inline(always)]
    fn sub_assign(&mut self, other: Self) {
        self.0 -= other.0;
    }
}

/// What a flow or node has sent.
#[derive(Clone, Copy, Debug, Default, Zeroable)]
pub(crate) struct Sent {
    pub(crate) packets: u64,
    pub(crate) bytes: u64,
    /// Their cost, with overhead.
    pub(crate) charged: u64,
}

impl Sent {
    #[inline(always)]
    pub(super) fn add(&mut self, wire_len: u32, cost: u32) {
        self.packets += 1;
        self.bytes += u64::from(wire_len);
        self.charged += u64::from(cost);
    }
}

#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub(crate) struct Flow {
    pub(crate) sent: Sent,
    pub(crate) last_sent: Nanos,
    /// Its class, or a group in that.
    pub(crate) parent: NodeId,
    pub(crate) class: NodeId,
    /// How long the last packet that it sent had waited.
    pub(crate) delay_micros: u32,
    /// Whether it is beyond its class's share of the flow table, and so is forgotten as soon as it is empty.
    pub(crate) transient: bool,
    /// Whether its class has a setting that looks at each arriving packet.
    pub(crate) inspected: bool,
    /// Whether it looks like control traffic, though it is charged to an ordinary class.
    pub(crate) is_control: bool,
    pub(super) has_losses: bool,
    pub(crate) depth: Depth,
    pub(super) head: u32,
    pub(super) tail: u32,

    pub(crate) seat: Seat,
    pub(crate) codel: Codel,
    /// The space above which it must be ranked again among the users of the buffers.
    pub(super) rank_above: u32,
    /// When it was made or last lost a packet, in units of 2 to the power [`Flow::TOUCHED_BITS`] nanoseconds.
    pub(super) touched: u32,
    /// Its latest arrival, for the ACK filter.
    pub(crate) last_ack: Ack,
}

impl Flow {
    /// A unit of about a quarter of a second, so 32 bits last for 36 years.
    const TOUCHED_BITS: u32 = 28;

    pub(crate) const fn touch(&mut self, now: Nanos) {
        self.touched = (now.0 >> Self::TOUCHED_BITS) as u32;
    }

    /// About when it was made, or last sent or lost a packet.
    pub(crate) fn last_active(&self) -> Nanos {
        self.last_sent.max(Nanos(u64::from(self.touched) << Self::TOUCHED_BITS))
    }
}

/// What a node stands for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// The row is not in use.
    Unused,
    /// The link, `link-control`, or a class of the policy.
    Class,
    /// A class that has left the policy. It stays until its children have gone.
    Removed,
    /// Some flows of a class, such as one host's, in this slot of the table of groups.
    Group(u32),
}

#[repr(C, align(64))]
pub(crate) struct Node {
    pub(crate) ceiling: TokenBucket,
    pub(crate) sent: Sent,
    pub(crate) parent: NodeId,
    /// How long the last packet that it sent had waited.
    pub(crate) delay_micros: u32,
    /// Its index among a snapshot's classes, or `u32::MAX`.
    pub(crate) class_index: u32,
    /// Whether its ceiling keeps it out of its parent's selector. It is on the timing wheel meanwhile.
    pub(crate) held: bool,
    /// Whether [`ClassState::peak`] is in use.
    pub(super) has_peak: bool,
    pub(super) has_losses: bool,
    /// Whether it is the group for its class's control traffic. That has the greatest weight, and is given only the
    /// packets that are within an allowance.
    pub(crate) vital: bool,

    pub(crate) seat: Seat,
    pub(crate) depth: Depth,
    pub(crate) profile: Arc<Profile>,
    pub(super) selector: Selector,
    /// What its selector would choose now, or [`UNKNOWN`](super::selection::UNKNOWN) if that is a scheduler. With this
    /// a choice need not wait for each level's list in turn.
    pub(super) choice: Child,
    /// The space above which it must be ranked again among the users of the buffers, or may be over its limit.
    pub(super) rank_above: u32,
    pub(crate) role: Role,
}

const _: () = assert!(size_of::<Flow>() == 128 && std::mem::offset_of!(Flow, seat) == 64);
const _: () = assert!(size_of::<Node>() == 128 && std::mem::offset_of!(Node, seat) == 64);

/// The flows of one parent that have places in the flow table are linked in a circle.
#[derive(Clone, Copy, Zeroable)]
pub(super) struct Neighbours {
    pub(super) previous: FlowId,
    pub(super) next: FlowId,
}

/// What lies below a node, and its terms in its parent.
#[derive(Clone, Copy, Zeroable)]
pub(super) struct Family {
    /// The flows and nodes right below it.
    pub(super) children: u32,
    /// Those of them that are flows, and the one to look at next when one must be forgotten.
    pub(super) own_flows: u32,
    pub(super) next_flow: FlowId,
    /// Its places in the flow table: the flows anywhere below it that are not transient.
    pub(super) table_places: u32,
    /// Its m and k under a real-time discipline.
    pub(super) firm: [u8; 2],
}

/// The state that only some nodes need. It is all zeroes at first.
#[derive(Clone, Copy, Zeroable)]
pub(crate) struct ClassState {
    /// The bucket that limits how fast the ceiling's burst is spent.
    pub(super) peak: TokenBucket,
    /// The emptiest bucket that a departed host has left. A new host starts no fuller.
    pub(super) host_debt: TokenBucket,
    /// For a class that is one queue.
    pub(crate) codel: Codel,
    /// Until when its many shallow flows are treated as one flood.
    pub(crate) swarm_until: Nanos,
    /// When its allowance for [vital](Node::vital) packets will have paid for those so far.
    pub(crate) vital_paid_until: Nanos,
}

/// A flow's or class's record under a contract or a deadline.
#[derive(Clone, Copy, Zeroable)]
pub(crate) struct Meter {
    /// When the contract's rate will have paid for the conforming packets so far.
    pub(crate) paid_until: Nanos,
    /// A bit for each recent packet, set if it missed its deadline. The lowest bit is the latest.
    pub(crate) misses: u64,
}
