//! Numbered places for values, in memory reserved once.

use fairwire_sched::Footprint;

/// Its memory is touched only as it fills, and a vacated place is the next to be used.
pub(crate) struct Slab<V> {
    places: Vec<Option<V>>,
    vacant: Vec<u32>,
    capacity: u32,
}

impl<V> Slab<V> {
    pub(crate) fn new(capacity: u32) -> Self {
        Self { places: Vec::with_capacity(capacity as usize), vacant: Vec::with_capacity(capacity as usize), capacity }
    }

    #[inline]
    pub(crate) const fn len(&self) -> u32 {
        (self.places.len() - self.vacant.len()) as u32
    }

    #[inline]
    pub(crate) const fn is_full(&self) -> bool {
        self.len() == self.capacity
    }

    /// Lists what is written to while up to `more` values are added to those that it has, and any are removed. Returns
    /// the number of places that have been used by then.
    pub(crate) fn survey(&self, footprint: &mut Footprint, more: usize) -> usize {
        let used = self.places.len().max(self.len() as usize + more);
        footprint.add_rows(&self.places, self.places.len()..used);
        footprint.add_rows(&self.vacant, 0..used);
        used
    }

    #[inline]
    pub(crate) fn insert(&mut self, value: V) -> u32 {
        debug_assert!(!self.is_full());
        if let Some(place) = self.vacant.pop() {
            self.places[place as usize] = Some(value);
            return place;
        }
        self.places.push(Some(value));
        self.places.len() as u32 - 1
    }

    #[inline]
    pub(crate) fn remove(&mut self, place: u32) -> V {
        self.vacant.push(place);
        self.places[place as usize].take().expect("the place is occupied")
    }

    #[inline]
    pub(crate) fn get(&self, place: u32) -> Option<&V> {
        self.places.get(place as usize)?.as_ref()
    }
}

impl<V> std::ops::Index<u32> for Slab<V> {
    type Output = V;

    #[inline]
    fn index(&self, place: u32) -> &V {
        self.get(place).expect("the place is occupied")
    }
}

impl<V> std::ops::IndexMut<u32> for Slab<V> {
    #[inline]
    fn index_mut(&mut self, place: u32) -> &mut V {
        self.places[place as usize].as_mut().expect("the place is occupied")
    }
}
