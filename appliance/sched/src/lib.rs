//! Exact GPS, and the packet schedulers measured against it. No I/O, no clock, no floating point, no `unsafe`.
//!
//! Generalized processor sharing (GPS) is the ideal: it serves all backlogged flows at once, each in proportion to
//! its weight. A real link sends one packet at a time, and a flow's *lag* is how far behind the ideal that leaves it.
//! The default discipline, WF²Q, keeps every lag within one largest packet, which is the least possible.
//!
//! [`Link`] is a scheduler with its queues, and the place to start:
//!
//! ```
//! use fairwire_sched::{Bytes, Child, Config, Kind, Link, Nanos, Packet, Weight};
//!
//! let (bulk, voice) = (Child(0), Child(1));
//! let mut link = Link::new(&Config::new(Kind::Wf2q, Bytes(1500)), 2);
//! link.join(bulk, Weight::ONE.into());
//! link.join(voice, Weight::new(2).unwrap().into());
//! for _ in 0..3 {
//!     link.enqueue(bulk, Packet::new(Bytes(1500), Nanos(0)), 'b');
//!     link.enqueue(voice, Packet::new(Bytes(1000), Nanos(0)), 'v');
//! }
//! let order: String = std::iter::from_fn(|| link.dequeue(Nanos(0))).map(|sent| sent.item).collect();
//! assert_eq!(order, "vbvvbb");
//! ```
//!
//! [`Scheduler`] is the same without the queues, for callers that keep their own or build a hierarchy. Any number of
//! schedulers share one [`Arena`], and none of them allocates per packet.
#![forbid(unsafe_code)]

mod arena;
mod cache;
mod clock;
mod discipline;
mod kind;
mod link;
mod packet;
mod queue;
mod scheduler;
mod slab;
mod stream;
mod units;

pub use arena::{Arena, Child};
pub use clock::{Fluid, Moment, TreeShape};
pub use kind::{ClockKind, FluidClock, Kind};
pub use link::{Dequeued, Link};
pub use packet::{Choice, Departure, Fate, Firm, Packet, Stamp, Terms, Verdict};
pub use queue::{Heap, Hook, Hooked};
pub use scheduler::{Config, Scheduler};
pub use units::{Bytes, Lag, Nanos, Rate, Tag, Weight, Work};

/// What fairwire's engine shares with this crate. It is not part of the API, and may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::cache::{prefetch, prefetch_row, row_or_last};
    pub use crate::slab::Slab;
}
