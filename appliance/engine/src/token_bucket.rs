//! The token bucket behind the link's rate and each ceiling.

use bytemuck::Zeroable;
use fairwire_sched::{Bytes, Nanos, Rate};

/// Binary places of a byte's time. At 400 Gbit/s a byte takes 0.02 ns, which this holds to one part in 10⁸.
const PLACES: u32 = 32;
/// A bucket's depth is rounded up to ticks of 2 to this power nanoseconds, about 16 µs. The timing wheel has the same
/// ticks, so a class that it releases up to one tick late loses no rate.
pub(crate) const TICK_BITS: u32 = 14;

/// Over any interval it passes at most its rate's worth, its depth, and one packet.
///
/// It keeps no count of tokens, only the time at which the bytes sent so far are paid for. A packet may start once
/// that time has come, and may then take the bucket into debt.
#[derive(Clone, Copy, Debug, Zeroable)]
pub(crate) struct TokenBucket {
    /// In nanoseconds. It is signed so that a bucket can be full at time zero.
    paid_until: i64,
    /// The time of one byte; zero for no limit. It fits for rates from 2 bit/s.
    byte_time: u64,
    /// The part of a nanosecond that `paid_until` leaves out.
    fraction: u32,
    depth_ticks: u32,
}

impl TokenBucket {
    /// A bucket that never holds a packet back.
    pub(crate) const UNLIMITED: Self = Self { paid_until: i64::MIN, byte_time: 0, fraction: 0, depth_ticks: 0 };

    /// A full bucket, which takes `depth` to fill.
    pub(crate) fn new(rate: Rate, depth: Nanos) -> Self {
        let byte_time = (u128::from(8 * Nanos::SECOND.0) << PLACES).div_ceil(rate.0.max(2).into()) as u64;
        let depth_ticks = u32::try_from(depth.0.div_ceil(1 << TICK_BITS)).unwrap_or(u32::MAX);
        Self { byte_time, depth_ticks, ..Self::UNLIMITED }
    }

    #[inline(always)]
    pub(crate) const fn is_limited(&self) -> bool {
        self.byte_time != 0
    }

    /// The earliest start of the next packet.
    #[inline(always)]
    pub(crate) fn due(&self) -> Nanos {
        Nanos(self.paid_until.max(0).cast_unsigned())
    }

    /// Whether the next packet must wait.
    #[inline(always)]
    pub(crate) const fn owes(&self, now: Nanos) -> bool {
        self.paid_until > now.0.cast_signed()
    }

    /// The bytes that its rate gives in `time`.
    pub(crate) fn bytes_in(&self, time: Nanos) -> u64 {
        let bytes = (u128::from(time.0) << PLACES).checked_div(self.byte_time.into());
        bytes.and_then(|bytes| bytes.try_into().ok()).unwrap_or(u64::MAX)
    }

    /// Pays for a packet that starts now.
    #[inline(always)]
    pub(crate) fn charge(&mut self, now: Nanos, bytes: Bytes) {
        let full = now.0.cast_signed() - (i64::from(self.depth_ticks) << TICK_BITS);
        // With the bytes shifted, the product's high word is whole nanoseconds.
        let time = u128::from(self.byte_time) * u128::from(bytes.0 << PLACES);
        let (fraction, carry) = self.fraction.overflowing_add((time >> PLACES) as u32);
        self.paid_until = self.paid_until.max(full) + (time >> (2 * PLACES)) as i64 + i64::from(carry);
        self.fraction = fraction;
    }

    /// Gives up the tokens that were earned before `instant`.
    #[inline(always)]
    pub(crate) fn forfeit(&mut self, instant: Nanos) {
        self.paid_until = self.paid_until.max(instant.0.cast_signed());
    }

    /// Leaves it no fuller than `other`, a bucket of the same rate.
    pub(crate) fn take_on_debt(&mut self, other: &Self) {
        if other.is_limited() {
            self.paid_until = self.paid_until.max(other.paid_until);
        }
    }

    /// Takes on another bucket's rate and depth. Bytes that are still owed are paid for at the new rate.
    pub(crate) fn retune(&mut self, now: Nanos, other: Self) {
        if !self.is_limited() {
            *self = other;
            return;
        }
        if self.owes(now) {
            let owed = u128::from(self.due().since(now).0) * u128::from(other.byte_time) / u128::from(self.byte_time);
            self.paid_until = now.0.cast_signed() + owed as i64;
        }
        (self.byte_time, self.depth_ticks) = (other.byte_time, other.depth_ticks);
    }
}
