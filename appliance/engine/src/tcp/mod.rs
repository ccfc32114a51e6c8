//! What the engine learns from TCP headers: which ACKs are redundant, round trips, and retransmissions.
//!
//! docs/round-trips.md describes how round trips are measured.

mod ack;
mod cell;
mod histogram;
mod probe;
mod sack;
mod segment;
mod shared;
mod tracker;

pub use self::ack::{Ack, AckFilter};
pub(crate) use self::histogram::ClassRtts;
pub(crate) use self::segment::Plain;
pub use self::segment::Segment;
pub(crate) use self::tracker::Tracker;

/// A time or a duration in microseconds. It wraps after 71 minutes, so compare times with [`segment::ahead`].
type Micros = u32;
