//! Where in memory some work will write.

use std::ops::Range;

/// More stretches than an arena's tables and rings and its owner's tables come to.
const ROOM: usize = 640;

/// Stretches of memory, as addresses.
///
/// Tables are reserved at their largest, and the system provides a page when it is first written to. A thread that
/// cannot wait for that lists what it is about to write, so that another can ask for the pages beforehand.
pub struct Footprint {
    stretches: Vec<Range<usize>>,
}

impl Default for Footprint {
    fn default() -> Self {
        // Written to now, so that making the list is not itself a wait for pages.
        let mut stretches = std::hint::black_box(vec![1..1; ROOM]);
        stretches.clear();
        Self { stretches }
    }
}

impl Footprint {
    /// Adds some rows of a table, as far as it has the capacity for them.
    pub fn add_rows<T>(&mut self, table: &Vec<T>, rows: Range<usize>) {
        let [start, end] =
            [rows.start, rows.end].map(|row| table.as_ptr().addr() + row.min(table.capacity()) * size_of::<T>());
        self.add(start..end);
    }

    /// Adds all of a table.
    pub fn add_table<T>(&mut self, table: &[T]) {
        self.add(addresses(table));
    }

    pub(crate) fn add(&mut self, stretch: Range<usize>) {
        if !stretch.is_empty() {
            self.stretches.push(stretch);
        }
    }

    /// None is empty.
    pub fn stretches(&self) -> &[Range<usize>] {
        &self.stretches
    }
}

pub(crate) fn addresses<T>(table: &[T]) -> Range<usize> {
    table.as_ptr_range().start.addr()..table.as_ptr_range().end.addr()
}
