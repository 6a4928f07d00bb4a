//! Tests of the real binary, over real sockets and disks, linked as one program.
//!
//! Those that need more than Rust are ignored, with what they need as the reason. `.ci/run`
//! installs all that and runs them.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    reason = "helpers fail as tests do"
)]

mod harness;

mod access_table;
mod accounts;
mod backup;
mod bad_objects;
mod bulk_fetch;
mod cache;
mod command_line;
mod console;
mod disks;
mod editing;
mod engines;
mod faults;
mod feed;
mod gocdb;
mod harvesting;
mod health;
mod importing;
mod indexing;
mod limits;
mod member_storage;
mod membership;
mod monitoring;
mod operating;
mod packages;
mod pushing;
mod registration;
mod releases;
mod replication;
mod rest_api;
mod retiring;
mod search;
mod settings;
mod survival;
mod tls;
mod tokens;
