//! Hints to the processor's cache. They change no result.

/// Starts to fetch the cache line at the start of `item`, if there is one.
#[inline(always)]
pub fn prefetch<T>(item: Option<&T>) {
    #[cfg(target_arch = "x86_64")]
    if let Some(item) = item {
        safe_arch::prefetch_t0(item);
    }
    #[cfg(not(target_arch = "x86_64"))]
    let _ = item;
}

/// The same for a row of a table, or its last row.
#[inline(always)]
pub fn prefetch_row<T>(rows: &[T], row: u32) {
    prefetch(row_or_last(rows, row));
}

/// A row of a table, or the last if there is no such row. For a hint, that costs less than a wrong guess at a branch.
#[inline(always)]
pub fn row_or_last<T>(rows: &[T], row: u32) -> Option<&T> {
    rows.get((row as usize).min(rows.len().wrapping_sub(1)))
}
