//! The d1sync member node: a DataONE repository whose truth is its files.
//!
//! This crate is a part of the `d1sync` binary, and its Rust items are no interface of their own.

#![doc(hidden)]

mod access_log;
mod api;
mod federation;
mod hashstore;
mod holdings;
mod outbox;
mod pusher;
mod rules;
mod server;

pub use api::rest_routes;
pub use server::{Config, Member};
