//! The access log. Each coordinator sends what it has served in batches.

use std::time::Duration;

use d1sync_proto::commands::Outcome;
use d1sync_proto::dataone::LogEntry;

use super::tables::ACCESS_LOG;
use super::{Result, Step, done};

/// Beyond what a batch adds, so that the log shrinks once its retention has been shortened.
const EXTRA_REMOVED: usize = 1000;

pub(super) fn append(step: &mut Step, entries: &[LogEntry]) -> Result<Outcome> {
    for entry in entries {
        let number = step.counters.last_log_entry() + 1;
        step.counters.last_log_entry = Some(number);
        let (entry_id, node) = (number.to_string(), step.federation.node_id.clone());
        let entry = LogEntry { entry_id, node, ..entry.clone() };
        ACCESS_LOG.put(&mut step.txn, (entry.date_logged, number), &entry);
    }
    let oldest_kept = step.now - Duration::from_millis(step.settings.log_retention_ms());
    ACCESS_LOG.delete_before(&mut step.txn, oldest_kept, entries.len() + EXTRA_REMOVED)?;
    Ok(done())
}
