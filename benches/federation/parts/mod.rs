//! The measurements. Each starts the processes that it needs, and measures its own baseline.

pub mod cache;
pub mod failover;
pub mod growth;
pub mod large;
pub mod latency;
pub mod limits;
pub mod reads;
pub mod throughput;

/// For a member that is not meant to be the bottleneck, and for any load of our own.
const CLIENTS: u32 = 64;
