//! A table of rows that keep their numbers while others come and go.

/// Rows are numbered from zero, and the row released last is used next.
///
/// Memory is reserved once and touched only as rows are first used. A released row keeps its value until it is used
/// again, so that indexing checks nothing but the bounds; the `slab` crate would add a tag to each cache-line-sized row.
pub struct Slab<V> {
    rows: Vec<V>,
    released: Vec<u32>,
}

impl<V> Slab<V> {
    /// A table that does not allocate until it has more than `capacity` rows in use.
    pub fn new(capacity: u32) -> Self {
        Self { rows: Vec::with_capacity(capacity as usize), released: Vec::with_capacity(capacity as usize) }
    }

    /// The number of rows in use.
    #[inline]
    pub const fn in_use(&self) -> u32 {
        (self.rows.len() - self.released.len()) as u32
    }

    /// Whether the next insertion would allocate.
    #[inline]
    pub const fn is_full(&self) -> bool {
        self.released.is_empty() && self.rows.len() == self.rows.capacity()
    }

    /// Every row that has ever been used, released or not.
    #[inline]
    pub fn rows(&self) -> &[V] {
        &self.rows
    }

    /// The same, to change them.
    #[inline]
    pub fn rows_mut(&mut self) -> &mut [V] {
        &mut self.rows
    }

    /// The number of the row that the next insertion will use.
    #[inline]
    pub fn next_row(&self) -> u32 {
        self.released.last().copied().unwrap_or(self.rows.len() as u32)
    }

    /// Stores a value and returns the number of its row.
    #[inline(always)]
    pub fn insert(&mut self, value: V) -> u32 {
        if let Some(row) = self.released.pop() {
            self.rows[row as usize] = value;
            return row;
        }
        self.rows.push(value);
        u32::try_from(self.rows.len() - 1).expect("a slab has fewer than 2³² rows")
    }

    /// The number of a released row, whose value stays as it was, or else of a new row with the value that `make` gives.
    #[inline(always)]
    pub fn reuse_or_insert(&mut self, make: impl FnOnce() -> V) -> u32 {
        self.released.pop().unwrap_or_else(|| self.insert(make()))
    }

    /// Makes a row that is in use available again.
    #[inline(always)]
    pub fn release(&mut self, row: u32) {
        self.released.push(row);
    }
}

impl<V> std::ops::Index<u32> for Slab<V> {
    type Output = V;

    #[inline(always)]
    fn index(&self, row: u32) -> &V {
        &self.rows[row as usize]
    }
}

impl<V> std::ops::IndexMut<u32> for Slab<V> {
    #[inline(always)]
    fn index_mut(&mut self, row: u32) -> &mut V {
        &mut self.rows[row as usize]
    }
}
