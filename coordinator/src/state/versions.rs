//! The cluster version, which says what every coordinator knows.
//!
//! | Version | Brings |
//! |---|---|
//! | 1 | Harvesting, and the cluster itself. |
//! | 2 | Accounts, tokens, reservations, edits, deletion, registration and the access log. |

use std::io;

use d1sync_node::catalog;
use d1sync_proto::commands::command::Action;
use d1sync_proto::commands::{Outcome, RaiseVersion};
use d1sync_proto::state::Settings;
use prost::Message;

use super::tables::{FEDERATION, RECORDS, SETTINGS};
use super::{Result, Step, done, groups};

/// The newest version whose commands and fields this binary knows.
pub const VERSION: u32 = 2;

/// The version that the cluster must have reached before a command may be sent.
pub fn needed_for(action: &Action) -> u32 {
    match action {
        Action::InstallKey(_)
        | Action::FenceUploads(_)
        | Action::AppendLog(_)
        | Action::Reserve(_)
        | Action::RegisterRecord(_)
        | Action::EditRecord(_)
        | Action::DeleteRecord(_)
        | Action::ChangeIdentity(_)
        | Action::Apply(_)
        | Action::RejectApplication(_)
        | Action::UpdateMember(_) => 2,
        Action::ChangeSettings(changes) if *changes != settings_of(1, *changes) => 2,
        _ => 1,
    }
}

/// Without the fields that came after `version`.
pub fn settings_of(version: u32, settings: Settings) -> Settings {
    match version {
        ..2 => Settings {
            max_pushed: None,
            max_reservations: None,
            log_retention_ms: None,
            ..settings
        },
        _ => settings,
    }
}

pub fn check(version: u32) -> io::Result<()> {
    if version > VERSION {
        let evidence = format!("the cluster is at version {version}, and it knows only {VERSION}");
        return Err(too_old(evidence));
    }
    Ok(())
}

/// The error that stops a coordinator, which must never skip what it cannot understand.
pub(super) fn too_old(evidence: impl std::fmt::Display) -> io::Error {
    io::Error::other(format!("this d1sync is too old for its cluster: {evidence}; upgrade it"))
}

pub(super) fn raise(step: &mut Step, command: &RaiseVersion) -> Result<Outcome> {
    check(command.version)?;
    let old = step.federation.version;
    if old >= command.version {
        return Ok(done());
    }
    step.federation.version = command.version;
    FEDERATION.put(&mut step.txn, (), &step.federation);

    let mut settings = command.defaults.unwrap_or_default();
    settings.merge(&*step.settings.encode_to_vec()).map_err(io::Error::other)?;
    SETTINGS.put(&mut step.txn, (), &settings);
    if old < 2 {
        catalog::count_into_blocks(&mut step.txn)?;
        index_named_subjects(step)?;
    }
    Ok(done())
}

fn index_named_subjects(step: &mut Step) -> io::Result<()> {
    let mut last = None;
    loop {
        let batch = RECORDS.scan_after(&step.txn, (), last.take()).take(1000);
        let batch = batch.collect::<io::Result<Vec<_>>>()?;
        for record in batch {
            groups::note_named_subjects(step, &record.meta)?;
            last = Some(record.meta.identifier);
        }
        if last.is_none() {
            return Ok(());
        }
    }
}
