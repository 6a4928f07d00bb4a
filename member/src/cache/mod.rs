//! The site cache: it fetches each file once, and serves it to a whole compute site.
//!
//! ```text
//! request ──▶ callers ──▶ folder ─────────────────────────────────────▶ reply
//!             (who, and   downloads ──▶ store ────────────────────────▶ reply
//!              may they)      └─ on a miss, one for all who ask ──▶ source: dataone, origin, scripted
//! ```
//!
//! No reader sees a byte of a download before all of it has arrived and been checked. Only a file
//! that is larger than the cache is passed through as it comes.

mod api;
mod callers;
mod config;
mod downloads;
mod folder;
mod gridmap;
mod listing;
mod metrics;
mod path;
mod privileges;
mod recent;
mod refusal;
mod replies;
mod repositories;
mod repositories_file;
mod script;
mod server;
mod sources;
mod store;
mod transfer;
mod uploads;

pub use config::Config;
pub use listing::Listing;
pub use replies::{Warmth, WarmthState};
pub use server::Cache;
pub use uploads::WriterConfig;
