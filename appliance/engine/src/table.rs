//! A bounded hash table of flow keys, with stable slot numbers and a secret hash key.

use std::hash::{BuildHasher, Hasher};

use crate::packet::FlowKey;

/// Slots are stored plus one, so that zero ends a chain.
const END: u32 = 0;

struct Slot<V> {
    key: FlowKey,
    next: u32,
    bucket: Bucket,
    value: V,
}

/// Unlike the standard map it never rehashes or allocates, and one key may be in it with several values.
pub(crate) struct Table<V> {
    hasher: ahash::RandomState,
    buckets: Vec<u32>,
    slots: Vec<Slot<V>>,
    free: u32,
    len: u32,
    capacity: u32,
}

/// Where a key's chain starts.
#[derive(Clone, Copy)]
pub(crate) struct Bucket(u32);

impl<V: Copy> Table<V> {
    pub(crate) fn new(capacity: u32, seed: u64) -> Self {
        Self {
            hasher: ahash::RandomState::with_seeds(
                seed,
                seed.rotate_left(16),
                seed.rotate_left(32),
                seed.rotate_left(48),
            ),
            buckets: vec![END; (2 * capacity as usize).next_power_of_two()],
            slots: Vec::with_capacity(capacity as usize),
            free: END,
            len: 0,
            capacity,
        }
    }

    pub(crate) const fn len(&self) -> u32 {
        self.len
    }

    pub(crate) const fn capacity(&self) -> usize {
        self.capacity as usize
    }

    pub(crate) const fn is_full(&self) -> bool {
        self.len == self.capacity
    }

    /// No slot from this number on has ever been used.
    pub(crate) const fn used_slots(&self) -> u32 {
        self.slots.len() as u32
    }

    /// The chain for a key. Entries that share a key in great numbers are spread by giving each another `salt`.
    #[inline]
    pub(crate) fn bucket(&self, key: &FlowKey, salt: Option<u32>) -> Bucket {
        let mut hasher = self.hasher.build_hasher();
        if let Some(salt) = salt {
            hasher.write_u32(salt);
        }
        for pair in key.words().chunks(2) {
            hasher.write_u128(u128::from(pair[0]) << 64 | u128::from(pair[pair.len() - 1]));
        }
        Bucket((hasher.finish() as usize & (self.buckets.len() - 1)) as u32)
    }

    /// The slot of an entry for `key` whose slot and value are `wanted`.
    #[inline]
    pub(crate) fn find(&self, bucket: Bucket, key: &FlowKey, wanted: impl Fn(u32, &V) -> bool) -> Option<u32> {
        let mut link = self.buckets[bucket.0 as usize];
        while link != END {
            let slot = &self.slots[link as usize - 1];
            if slot.key == *key && wanted(link - 1, &slot.value) {
                return Some(link - 1);
            }
            link = slot.next;
        }
        None
    }

    /// Adds an entry to a table that is not full, and returns its slot.
    pub(crate) fn insert(&mut self, bucket: Bucket, key: FlowKey, value: V) -> u32 {
        debug_assert!(!self.is_full());
        let slot = Slot { key, next: self.buckets[bucket.0 as usize], bucket, value };
        let mut link = self.free;
        if link == END {
            self.slots.push(slot);
            link = self.used_slots();
        } else {
            self.free = std::mem::replace(&mut self.slots[link as usize - 1], slot).next;
        }
        self.buckets[bucket.0 as usize] = link;
        self.len += 1;
        link - 1
    }

    pub(crate) fn remove(&mut self, slot: u32) {
        let bucket = self.slots[slot as usize].bucket;
        let after = std::mem::replace(&mut self.slots[slot as usize].next, self.free);
        let mut link = &mut self.buckets[bucket.0 as usize];
        while *link != slot + 1 {
            let index = *link as usize - 1;
            link = &mut self.slots[index].next;
        }
        *link = after;
        self.free = slot + 1;
        self.len -= 1;
    }

    pub(crate) fn key(&self, slot: u32) -> &FlowKey {
        &self.slots[slot as usize].key
    }

    #[inline]
    pub(crate) fn value(&self, slot: u32) -> &V {
        &self.slots[slot as usize].value
    }

    pub(crate) fn value_mut(&mut self, slot: u32) -> &mut V {
        &mut self.slots[slot as usize].value
    }
}
