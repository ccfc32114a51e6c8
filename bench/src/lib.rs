//! What the benchmarks share.

mod clock;
pub mod isp;
mod memory;
pub mod port;
mod saturation;
mod spread;
mod traffic;

pub use clock::{process_time, thread_clock, thread_time};
pub use memory::{peak_memory, resident_memory};
pub use saturation::Saturation;
pub use spread::{Estimate, Spread};
pub use traffic::{BATCH, Draws, address, udp_to};
