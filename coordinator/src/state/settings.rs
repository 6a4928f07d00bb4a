//! The settings that all coordinators share, and that an admin can change while they run.

use d1sync_proto::commands::Outcome;
use d1sync_proto::state::Settings;
use prost::Message;

use super::tables::{MEMBERS, SETTINGS};
use super::{Result, Step, done};

/// They reach the state only through the commands that found a cluster and raise its version.
pub fn defaults() -> Settings {
    const MINUTE_MS: u64 = 60_000;
    Settings {
        workers: Some(64),
        page_size: Some(1000),
        overlap_ms: Some(10 * MINUTE_MS),
        high_water: Some(250_000),
        full_interval_ms: Some(7 * 24 * 60 * MINUTE_MS),
        max_attempts: Some(15),
        retry_first_ms: Some(1000),
        retry_longest_ms: Some(60 * MINUTE_MS),
        refuse_unknown_formats: Some(false),
        max_listing_entries: Some(20_000_000),
        max_pushed: Some(100_000),
        max_reservations: Some(10_000),
        log_retention_ms: Some(366 * 24 * 60 * MINUTE_MS),
    }
}

pub(super) fn change(step: &mut Step, changes: &Settings) -> Result<Outcome> {
    // Protobuf's merge is the rule that we want: a field that is present replaces the old one.
    step.settings.merge(&*changes.encode_to_vec()).map_err(std::io::Error::other)?;
    SETTINGS.put(&mut step.txn, (), &step.settings);
    for member in MEMBERS.all(&step.txn, ())? {
        step.wake(&member.document.identifier);
    }
    Ok(done())
}
