//! A hash table of flow keys, with slot numbers that do not change and a secret hash key.

use fairwire_sched::internal::{Slab, prefetch};

use crate::packet::FlowKey;

/// A link is a slot's number plus one, so that zeroed memory is an empty table.
const END: u32 = 0;

/// One cache line, for a value of up to 12 bytes.
#[repr(align(64))]
struct Slot<V> {
    key: FlowKey,
    next: u32,
    value: V,
}

/// Unlike the standard map it never rehashes or allocates, and one key may be in it with several values.
pub(crate) struct KeyTable<V> {
    secret: [u64; 9],
    chains: Vec<u32>,
    slots: Slab<Slot<V>>,
    /// The chain that each slot is in.
    chain_of: Vec<u32>,
}

/// The hash chain that a key belongs in.
#[derive(Clone, Copy, Default)]
pub(crate) struct Chain(u32);

impl Chain {
    /// A number that is the same for equal keys, and otherwise as good as random.
    pub(crate) const fn number(self) -> u32 {
        self.0
    }
}

impl<V: Copy> KeyTable<V> {
    /// A table that holds up to `capacity` entries, and usually no more than `usual`.
    pub(crate) fn new(usual: u32, capacity: u32, seed: u64) -> Self {
        let [a, b, c, d] = [0, 16, 32, 48].map(|bits| seed.rotate_left(bits));
        Self {
            secret: std::array::from_fn(|index| ahash::RandomState::with_seeds(a, b, c, d).hash_one(index)),
            chains: vec![END; (2 * usual as usize).max(capacity as usize / 4).next_power_of_two()],
            slots: Slab::new(capacity),
            chain_of: vec![0; capacity as usize],
        }
    }

    pub(crate) const fn len(&self) -> u32 {
        self.slots.in_use()
    }

    /// No slot from this number on has ever been used.
    pub(crate) fn used_slots(&self) -> u32 {
        self.slots.rows().len() as u32
    }

    /// The slot that the next entry will have.
    pub(crate) fn next_slot(&self) -> u32 {
        self.slots.next_row()
    }

    /// The chain for a key. Entries that share a key in great numbers are spread by giving each another `salt`.
    ///
    /// The hash is UMAC's NH (RFC 4418): keys that are chosen without knowing the secret collide only by chance. One
    /// more product mixes the halves of its sum.
    #[inline(always)]
    pub(crate) fn chain(&self, key: &FlowKey, salt: u32) -> Chain {
        let product = |a: u64, b: u64| u128::from(a) * u128::from(b);
        let (words, secret) = (key.words(), &self.secret);
        let word = |index: usize| words[index].wrapping_add(secret[index]);
        let pair = |index: usize| product(word(index), word(index + 1));
        let sum = pair(0).wrapping_add(pair(2)).wrapping_add(pair(4)).wrapping_add(product(salt.into(), secret[6]));
        let mixed = product(sum as u64 ^ secret[7], (sum >> 64) as u64 ^ secret[8]);
        Chain(((mixed >> 64) as u32 ^ mixed as u32) & (self.chains.len() - 1) as u32)
    }

    /// Starts to fetch the start of a chain into the cache.
    #[inline(always)]
    pub(crate) fn prefetch_chain(&self, chain: Chain) {
        prefetch(self.chains.get(chain.0 as usize));
    }

    /// Starts to fetch a chain's first slot, which is the likeliest match, and returns its number. For an empty chain
    /// that is `u32::MAX`.
    #[inline(always)]
    pub(crate) fn prefetch_first(&self, chain: Chain) -> u32 {
        let slot = self.chains[chain.0 as usize].wrapping_sub(1);
        prefetch(self.slots.rows().get(slot as usize));
        slot
    }

    /// The slot of an entry for `key` whose slot and value are `wanted`. That entry moves to the front of its chain.
    #[inline(always)]
    pub(crate) fn find(&mut self, chain: Chain, key: &FlowKey, wanted: impl Fn(u32, &V) -> bool) -> Option<u32> {
        let first = self.chains[chain.0 as usize];
        let (mut previous, mut link) = (END, first);
        while link != END {
            let slot = &mut self.slots[link - 1];
            if slot.key == *key && wanted(link - 1, &slot.value) {
                if previous != END {
                    self.slots[previous - 1].next = std::mem::replace(&mut slot.next, first);
                    self.chains[chain.0 as usize] = link;
                }
                return Some(link - 1);
            }
            (previous, link) = (link, slot.next);
        }
        None
    }

    /// Adds an entry to a table that is not full, and returns its slot.
    pub(crate) fn insert(&mut self, chain: Chain, key: FlowKey, value: V) -> u32 {
        let first = &mut self.chains[chain.0 as usize];
        let slot = self.slots.insert(Slot { key, next: *first, value });
        *first = slot + 1;
        self.chain_of[slot as usize] = chain.0;
        slot
    }

    pub(crate) fn remove(&mut self, slot: u32) {
        let after = self.slots[slot].next;
        let mut link = &mut self.chains[self.chain_of[slot as usize] as usize];
        while *link != slot + 1 {
            let next = *link - 1;
            link = &mut self.slots[next].next;
        }
        *link = after;
        self.slots.release(slot);
    }

    #[inline]
    pub(crate) fn key(&self, slot: u32) -> &FlowKey {
        &self.slots[slot].key
    }

    #[inline]
    pub(crate) fn value(&self, slot: u32) -> &V {
        &self.slots[slot].value
    }

    pub(crate) fn value_mut(&mut self, slot: u32) -> &mut V {
        &mut self.slots[slot].value
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::Circuit;

    #[test]
    fn keys_that_count_up_in_any_field_spread_as_random_ones_do() {
        let key = |ends, ports| FlowKey::ip(true, ends, 17, Some(ports), Circuit::default());
        let keys: [&dyn Fn(u16) -> (FlowKey, u32); 5] = [
            &|n| (key([n.into(), 1], [1, 1]), 0),
            &|n| (key([u128::from(n) << 112, 1], [1, 1]), 0),
            &|n| (key([n.into(), n.into()], [1, 1]), 0),
            &|n| (key([1, 1], [1, n]), 0),
            &|n| (FlowKey::default(), n.into()),
        ];
        for (seed, key) in (0..40).flat_map(|seed| keys.map(|key| (seed, key))) {
            let (table, mut lengths) = (KeyTable::<()>::new(4096, 4096, seed), [0; 8192]);
            (0..4096).map(key).for_each(|(key, salt)| lengths[table.chain(&key, salt).0 as usize] += 1);
            // Random keys leave 8192/√e chains empty: 4,969, give or take 21.
            let empty = lengths.iter().filter(|&&length| length == 0).count();
            assert!(empty < 5100 && lengths.iter().all(|&length| length < 10), "seed {seed}: {empty}");
        }
    }
}
