//! Calls that we owe to members. A notice is written in the same batch as its cause and stays
//! until the member has answered it. A newer notice of the same kind for the same PID takes the
//! older one's place, so a member that never answers costs two rows for each object at most.

use std::io;
use std::time::Duration;

use d1sync_node::backoff;
use d1sync_proto::commands::{Outcome, SettleNotices};
use d1sync_proto::dataone::SystemMetadata;
use d1sync_proto::state::notice::Call;
use d1sync_proto::state::{
    Failure, Notice, NoticePlace, SynchronizationFailed, SystemMetadataChanged, Task,
};
use d1sync_proto::{NodeId, Pid};

use super::tables::{NOTICE_PLACES, OUTBOX, RECORDS, TALLIES};
use super::{Result, Step, done, leases};

const LONGEST_PAUSE: Duration = Duration::from_hours(24);

pub fn place(notice: &Notice) -> NoticePlace {
    NoticePlace { due: notice.due, ticket: notice.ticket }
}

pub(super) fn synchronization_failed(
    step: &mut Step,
    task: &Task,
    identifier: &str,
    failure: &Failure,
) -> io::Result<()> {
    let call =
        SynchronizationFailed { identifier: identifier.to_owned(), failure: failure.clone() };
    post(step, &task.node, &task.pid, Call::SynchronizationFailed(call))
}

pub(super) fn system_metadata_changed(
    step: &mut Step,
    node: &NodeId,
    meta: &SystemMetadata,
) -> io::Result<()> {
    let former = RECORDS.get_or_default(&step.txn, &meta.identifier)?.former_authorities;
    let call = SystemMetadataChanged {
        authority_moved: (step.federation.version >= 2 && former.contains(node)).then_some(true),
        serial_version: meta.serial_version(),
        date_modified: meta.date_modified.unwrap_or(step.now),
    };
    post(step, node, &meta.identifier, Call::SystemMetadataChanged(call))
}

fn post(step: &mut Step, node: &NodeId, pid: &Pid, call: Call) -> io::Result<()> {
    let ticket = step.next_ticket();
    let notice = Notice { pid: pid.clone(), ticket, due: step.now, attempts: 0, call: Some(call) };
    if let Some(older) = NOTICE_PLACES.get(&step.txn, (node, pid, kind(&notice)))? {
        take(step, node, older)?;
    }
    insert(step, node, &notice)
}

pub(super) fn settle(step: &mut Step, command: &SettleNotices) -> Result<Outcome> {
    let node = leases::check(step, &command.fence)?;
    for &place in &command.delivered {
        take(step, node, place)?;
    }
    for &place in &command.undelivered {
        if let Some(mut notice) = take(step, node, place)? {
            let first = Duration::from_millis(step.settings.retry_first_ms());
            notice.attempts = notice.attempts.saturating_add(1);
            notice.due = step.now + backoff(first, LONGEST_PAUSE, notice.attempts);
            insert(step, node, &notice)?;
        }
    }
    Ok(done())
}

fn insert(step: &mut Step, node: &NodeId, notice: &Notice) -> io::Result<()> {
    OUTBOX.put(&mut step.txn, (node, notice.due, notice.ticket), notice);
    NOTICE_PLACES.put(&mut step.txn, (node, &notice.pid, kind(notice)), &place(notice));
    step.wake(node);
    TALLIES.update(&mut step.txn, node, |tally| tally.notices += 1)
}

fn take(step: &mut Step, node: &NodeId, place: NoticePlace) -> io::Result<Option<Notice>> {
    let key = (node, place.due, place.ticket);
    let notice = OUTBOX.get(&step.txn, key)?;
    if let Some(notice) = &notice {
        OUTBOX.delete(&mut step.txn, key);
        NOTICE_PLACES.delete(&mut step.txn, (node, &notice.pid, kind(notice)));
        TALLIES.update(&mut step.txn, node, |tally| tally.notices -= 1)?;
    }
    Ok(notice)
}

fn kind(notice: &Notice) -> u8 {
    match notice.call {
        Some(Call::SynchronizationFailed(_)) => 1,
        Some(Call::SystemMetadataChanged(_)) => 2,
        None => 0,
    }
}
