//! What the benchmarks share.

mod clock;
mod spread;
mod traffic;

pub use clock::{process_time, thread_time};
pub use spread::{Estimate, Spread};
pub use traffic::{address, udp_to};
