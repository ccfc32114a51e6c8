//! Ports, AF_XDP, the pinned worker, the control socket and the exporter.

mod allocator;
pub mod control;
#[doc(hidden)]
pub mod doctor;
mod exporter;
#[doc(hidden)]
pub mod load;
mod nic;
mod pages;
pub mod service;
mod stats;
#[doc(hidden)]
pub mod testbed;
mod wire;

pub use allocator::PageAligned;
pub use wire::{Appliance, FrameCensus, PortStatus, WireStatus, WorkerStatus, detach};
#[doc(hidden)]
pub use wire::{BareForwarder, BareTotals};
