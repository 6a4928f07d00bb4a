//! The d1sync member node, a DataONE repository whose truth is its files; the GOCDB region; and the
//! site cache.
//!
//! This crate is a part of the `d1sync` binary, and its Rust items are no interface of their own.

#![doc(hidden)]

mod access_log;
mod api;
pub mod cache;
mod failover;
mod federation;
mod holdings;
mod outbox;
mod pusher;
pub mod region;
mod replicas;
mod rules;
mod server;

pub use api::rest_routes;
pub use server::{Config, Member};
