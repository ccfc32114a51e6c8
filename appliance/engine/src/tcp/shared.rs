//! One direction's TCP state for each flow slot, and an index by which the other direction's thread finds a flow.
//!
//! Nothing here locks. A flow's own thread writes all its fields but three, which say so below. A race between the
//! threads can lose a probe, which then times out.

use bytemuck::{CheckedBitPattern, NoUninit, Zeroable, zeroed_slice_box};
use fairwire_sched::internal::prefetch;

use super::Micros;
use super::cell::{Cell8, Cell32, Cell64};
use super::probe::{Probe, Reply};

/// The other thread may change a chain while it is read, so a search needs a bound. A chain has about one entry.
const LONGEST_SEARCH: usize = 32;

/// A flow slot's number plus one; zero is none.
type Link = u32;

/// The TCP state of a flow. It fills one cache line, the only one that an ordinary packet touches.
#[derive(Zeroable)]
#[repr(align(64))]
pub(super) struct TcpFlow {
    /// The reverse flow's probe, which one of this flow's packets is to answer. The reverse flow writes it.
    pub awaited: Cell64<Probe>,
    /// The reply to `probe`. The reverse flow writes it, and this flow clears it.
    pub reply: Cell64<Reply>,
    /// The reverse flow's slot, which may be out of date. Both flows write it.
    reverse: Cell32<Link>,
    /// The high half of the key's hash; zero while the slot has no TCP flow.
    fingerprint: Cell32<u32>,
    /// The sequence number after the highest that has arrived.
    pub next_seq: Cell32<u32>,
    pub last_ack: Cell32<u32>,
    pub highest_timestamp: Cell32<u32>,
    pub last_arrival: Cell32<Micros>,
    /// The latest probe.
    pub probe: Cell64<Probe>,
    /// When it left.
    pub probe_time: Cell32<Micros>,
    pub stage: Cell8<Stage>,
    /// The packets to let pass before the next probe or, while there is a probe, before a look at whether it is stale.
    pub skip: Cell8<u8>,
    /// The greatest `skip` that may be drawn; one less than a power of two.
    pub most_skip: Cell8<u8>,
    /// The doubtful times since the last sample.
    pub doubts: Cell8<u8>,
    /// The smoothed round trip; zero before the first sample.
    pub rtt: Cell32<Micros>,
    /// The least of the doubtful times since the last sample.
    pub least_doubtful: Cell32<Micros>,
}

const _: () = assert!(size_of::<TcpFlow>() == 64);

/// How far a flow is with its probe.
#[derive(Clone, Copy, PartialEq, Eq, NoUninit, CheckedBitPattern)]
#[repr(u8)]
pub(super) enum Stage {
    /// There is no probe.
    Idle,
    /// The probe is in our queue.
    Queued,
    /// The probe is in our queue, but a retransmission has made it useless.
    Cancelled,
    /// The probe has left, and awaits its reply.
    Sent,
}

/// A flow's entry in the index.
#[derive(Zeroable)]
struct ChainEntry {
    /// The low half of the key's hash.
    hash: Cell32<u32>,
    next: Cell32<Link>,
}

/// The TCP flows of one direction.
pub(super) struct TcpFlows {
    flows: Box<[TcpFlow]>,
    chains: Box<[ChainEntry]>,
    buckets: Box<[Cell32<Link>]>,
}

impl TcpFlow {
    #[inline]
    pub fn is_open(&self) -> bool {
        self.fingerprint.load() != 0
    }

    /// Gives up the probe, and lets the next packet be one.
    pub fn abandon_probe(&self) {
        self.stage.store(Stage::Idle);
        self.skip.store(0);
    }
}

impl TcpFlows {
    pub fn new(slots: u32) -> Self {
        let (slots, buckets) = (slots as usize, slots.next_power_of_two() as usize);
        Self { flows: zeroed_slice_box(slots), chains: zeroed_slice_box(slots), buckets: zeroed_slice_box(buckets) }
    }

    #[inline]
    pub fn get(&self, slot: u32) -> &TcpFlow {
        &self.flows[slot as usize]
    }

    #[inline(always)]
    pub fn prefetch(&self, slot: u32) {
        prefetch(self.flows.get(slot as usize));
    }

    #[inline]
    pub fn prefetch_entry(&self, slot: u32) {
        prefetch(self.chains.get(slot as usize));
    }

    #[inline]
    pub fn prefetch_bucket(&self, hash: u64) {
        prefetch(Some(self.bucket(hash as u32)));
    }

    /// Starts to fetch the flow of `other` that was last the reverse of the flow in `slot`.
    #[inline]
    pub fn prefetch_reverse(&self, slot: u32, other: &Self) {
        other.prefetch(self.get(slot).reverse.load().wrapping_sub(1));
    }

    /// Adds a slot to the index. Both directions must hash keys alike.
    pub fn open(&self, slot: u32, hash: u64) {
        let (flow, entry, bucket) = (self.get(slot), &self.chains[slot as usize], self.bucket(hash as u32));
        flow.reverse.store(0);
        flow.fingerprint.store(((hash >> 32) as u32).max(1));
        entry.hash.store(hash as u32);
        entry.next.store(bucket.load());
        bucket.store(slot + 1);
    }

    /// Takes an open slot out of the index.
    pub fn close(&self, slot: u32) {
        let entry = &self.chains[slot as usize];
        let mut link = self.bucket(entry.hash.load());
        while link.load() != slot + 1 {
            link = &self.chains[link.load() as usize - 1].next;
        }
        link.store(entry.next.load());
        self.get(slot).fingerprint.store(0);
    }

    /// The flow of `other` that has the same key as the flow in `slot`. The two are linked for the next time.
    ///
    /// A key has two slots if its packets fall into two classes. The link then follows the one that was last active.
    pub fn reverse<'a>(&self, slot: u32, other: &'a Self) -> Option<&'a TcpFlow> {
        let flow = self.get(slot);
        let is_reverse = |link: Link| other.get(link - 1).fingerprint.load() == flow.fingerprint.load();
        let mut link = flow.reverse.load();
        if link == 0 || !is_reverse(link) {
            let hash = self.chains[slot as usize].hash.load();
            let entry = |link: Link| other.chains.get(link.wrapping_sub(1) as usize).map(|entry| (link, entry));
            let chain = std::iter::successors(entry(other.bucket(hash).load()), |(_, at)| entry(at.next.load()));
            (link, _) = chain.take(LONGEST_SEARCH).find(|&(link, at)| at.hash.load() == hash && is_reverse(link))?;
            flow.reverse.store(link);
        }
        let reverse = other.get(link - 1);
        reverse.reverse.store(slot + 1);
        Some(reverse)
    }

    /// Makes [`reverse`](Self::reverse) search the index again.
    pub fn unlink(&self, slot: u32) {
        self.get(slot).reverse.store(0);
    }

    fn bucket(&self, hash: u32) -> &Cell32<Link> {
        &self.buckets[hash as usize & (self.buckets.len() - 1)]
    }
}
