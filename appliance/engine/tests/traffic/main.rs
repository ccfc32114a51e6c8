//! The whole engine under made-up traffic, on virtual time.

mod batches;
mod changes;
mod control;
mod frames;
mod isolation;
mod lag;
mod latency;
mod plans;
mod queues;
mod rig;
mod shaping;
