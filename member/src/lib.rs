//! The d1sync member node: a DataONE repository whose truth is its files.
//!
//! This crate is a part of the `d1sync` binary, and its Rust items are no interface of their own.

#![doc(hidden)]

mod api;
mod hashstore;
mod holdings;
mod outbox;
mod pusher;
mod server;

pub use server::{Config, Member};
