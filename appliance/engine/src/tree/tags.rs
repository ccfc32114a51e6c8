//! The tags of a busy list, and the two scans over them.
//!
//! A tag is the low 32 bits of a virtual time. It wraps around, and only its distance from the present is compared.
//! The scans are written once, and compiled for each width of vector that a processor may turn out to have.

use fairwire_sched::internal::prefetch;
use fearless_simd::prelude::*;
use fearless_simd::{f32x8, i32x8, u32x8};

/// The lanes of a list.
pub(super) const LANES: usize = u128::BITS as usize;
/// The lanes that a scan takes in one step. Most lists are no longer, so wider vectors gain nothing.
const WIDTH: usize = 8;
/// A start tag this far past the present counts as reached, since both are rounded.
const ROUNDING: i32 = 3;

#[repr(C, align(64))]
pub(super) struct Tags {
    /// When each lane's head packet starts in GPS.
    start: [i32; LANES],
    /// When it finishes. The lowest bit is set if the lane has a head packet at all.
    finish: [i32; LANES],
    /// No later than the time at which each lane goes idle in GPS.
    pub(super) idle: [i32; LANES],
}

impl Tags {
    pub(super) const EMPTY: Self = Self { start: [0; LANES], finish: [0; LANES], idle: [0; LANES] };

    #[inline(always)]
    pub(super) fn prefetch(&self) {
        prefetch(Some(&self.start));
        prefetch(Some(&self.finish));
    }

    #[inline(always)]
    pub(super) fn set_head(&mut self, lane: usize, start: i32, finish: i32, is_there: bool) {
        (self.start[lane], self.finish[lane]) = (start, finish & !1 | i32::from(is_there));
    }

    #[inline(always)]
    pub(super) const fn has_head(&self, lane: usize) -> bool {
        self.finish[lane] & 1 != 0
    }

    /// Moves a lane's tags to another lane, and leaves it without a head packet.
    #[inline(always)]
    pub(super) fn shift(&mut self, from: usize, to: usize) {
        (self.start[to], self.finish[to], self.idle[to]) = (self.start[from], self.finish[from], self.idle[from]);
        self.finish[from] = 0;
    }

    /// Of the lanes whose head packets have started by `now`, the one whose packet finishes first. No lane from `len`
    /// on may have a head packet.
    #[inline(always)]
    pub(super) fn first_to_finish<S: Simd>(&self, simd: S, len: usize, now: i32) -> Option<usize> {
        const LATE: f32 = 1e30;
        let (mut best, mut lanes) = (f32x8::splat(simd, LATE), i32x8::from_fn(simd, |lane| lane as i32));
        let mut first = 0;
        loop {
            let (start, finish) = (load(simd, &self.start, first), load(simd, &self.finish, first));
            // As a float, the time until the finish tag has bits to spare for the lane's number.
            let until: i32x8<S> = (finish - now).to_float::<f32x8<S>>().bitcast();
            let key: f32x8<S> = (until & -(LANES as i32) | lanes).bitcast();
            // This is −LATE for a lane that is eligible, and LATE for any other.
            let sign = (start - now.wrapping_add(ROUNDING)) & (finish << 31);
            let floor: f32x8<S> = (sign | LATE.to_bits().cast_signed()).bitcast();
            best = best.min(key.max(floor));
            lanes += WIDTH as i32;
            first += WIDTH;
            if first >= len {
                break;
            }
        }
        let best = best.reduce_min();
        (best < LATE).then_some(best.to_bits() as usize % LANES)
    }

    /// A bit for each of the first `len` lanes whose idle tag `now` has reached, and no more than the time until the
    /// next of the others.
    #[inline(always)]
    pub(super) fn reached<S: Simd>(&self, simd: S, len: usize, now: i32) -> (u128, u32) {
        let (mut reached, mut soonest) = (0, u32x8::splat(simd, u32::MAX - 1));
        for first in (0..len.div_ceil(WIDTH)).rev().map(|vector| vector * WIDTH) {
            // This is negative for a tag that is reached, and so as unsigned it is far off.
            let between = load(simd, &self.idle, first) - now.wrapping_add(1);
            let is_used = i32x8::from_fn(simd, |lane| lane as i32).simd_lt((len - first) as i32);
            reached = reached << WIDTH | u128::from((between.simd_lt(0) & is_used).to_bitmask());
            soonest = soonest.min(between.cast_unsigned());
        }
        (reached, soonest.reduce_min() + 1)
    }
}

#[inline(always)]
fn load<S: Simd>(simd: S, tags: &[i32; LANES], first: usize) -> i32x8<S> {
    i32x8::from_slice(simd, &tags[first & (LANES - WIDTH)..][..WIDTH])
}
