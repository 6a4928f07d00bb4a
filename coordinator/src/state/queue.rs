//! The task queues. A task is a member and a PID, and is always at exactly one stage:
//!
//! ```text
//! pushed ────┐           ┌─▶ (done)
//! harvested ─┼─▶ locked ─┼─▶ retrying
//! retrying ──┘           └─▶ failed
//! ```
//!
//! Each member has its own line for each stage, so a long line at one member is in nobody's way.
//! All changes go through [`insert`] and [`remove`], which keep task, line and tally in step.

use std::io;

use d1sync_node::store::{Key, Read};
use d1sync_proto::commands::{Outcome, Push, RefusalKind, RetryMember};
use d1sync_proto::state::{Attempt, Cause, Failure, Listed, Offer, Stage, Tally, Task};
use d1sync_proto::{NodeId, Pid, Timestamp};

use super::tables::{MEMBERS, QUEUE, RECORDS, SIGHTINGS, TALLIES, TASKS};
use super::{Result, Step, counted, done, harvests, members, outbox, refuse};

const ATTEMPTS_KEPT: usize = 20;
const RETRIED_BY_ONE_COMMAND: usize = 1000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Priority {
    Pushed,
    Harvested,
}

/// A member's tasks at one stage: by time where they have one, and else oldest first.
pub fn line<'a>(
    store: &'a dyn Read,
    node: &'a NodeId,
    stage: Stage,
) -> impl Iterator<Item = io::Result<Task>> + 'a {
    QUEUE.scan(store, (node, stage as u8)).map(move |pid| {
        let task = TASKS.get(store, (node, &pid?))?;
        task.ok_or_else(|| io::Error::other("the queue names a task that does not exist"))
    })
}

/// The tasks that a PID has, one at most for each member.
pub fn tasks_of(store: &dyn Read, pid: &Pid) -> io::Result<Vec<Task>> {
    let mut tasks = Vec::new();
    for member in MEMBERS.scan(store, ()) {
        tasks.extend(TASKS.get(store, (&member?.document.identifier, pid))?);
    }
    Ok(tasks)
}

/// Whether anything offered up to `ticket` still waits for its first attempt, or is running.
pub fn has_work_up_to(store: &dyn Read, node: &NodeId, ticket: u64) -> io::Result<bool> {
    for stage in [Stage::Pushed, Stage::Harvested, Stage::Locked] {
        if line(store, node, stage)
            .next()
            .transpose()?
            .is_some_and(|task| task.offer.ticket <= ticket)
        {
            return Ok(true);
        }
    }
    Ok(false)
}

pub(super) fn insert(step: &mut Step, task: &Task) -> io::Result<()> {
    TASKS.put(&mut step.txn, (&task.node, &task.pid), task);
    QUEUE.put(&mut step.txn, place(task), &task.pid);
    step.wake(&task.node);
    TALLIES.update(&mut step.txn, &task.node, |tally| *count_of(tally, task.stage()) += 1)
}

pub(super) fn remove(step: &mut Step, task: &Task) -> io::Result<()> {
    TASKS.delete(&mut step.txn, (&task.node, &task.pid));
    QUEUE.delete(&mut step.txn, place(task));
    step.wake(&task.node);
    TALLIES.update(&mut step.txn, &task.node, |tally| *count_of(tally, task.stage()) -= 1)
}

fn place(task: &Task) -> impl Key {
    (&task.node, task.stage() as u8, task.time.unwrap_or(Timestamp::MIN), task.offer.ticket)
}

fn count_of(tally: &mut Tally, stage: Stage) -> &mut u64 {
    match stage {
        Stage::Pushed => &mut tally.pushed,
        Stage::Harvested => &mut tally.harvested,
        Stage::Locked => &mut tally.locked,
        Stage::Retrying => &mut tally.retrying,
        Stage::Failed => &mut tally.failed,
    }
}

pub(super) fn offer(
    step: &mut Step,
    node: &NodeId,
    pid: &Pid,
    priority: Priority,
) -> io::Result<()> {
    let task = take_offered(step, node, pid, priority)?;
    insert(step, &task)
}

/// Like [`offer`], but what has no legal identifier cannot be asked for, and fails at once.
pub(super) fn offer_listed(
    step: &mut Step,
    node: &NodeId,
    entry: &Listed,
    priority: Priority,
) -> io::Result<()> {
    let mut task = take_offered(step, node, &entry.pid, priority)?;
    match &entry.illegal_identifier {
        Some(identifier) if task.stage() != Stage::Locked => {
            let reason = format!("{node} lists an entry that cannot be fetched: {}", entry.fault());
            let failure = Failure { cause: Cause::IllegalIdentifier.into(), reason };
            note_attempt(step, &mut task, &failure);
            fail(step, task, identifier, &failure)
        }
        _ => insert(step, &task),
    }
}

/// The task as it is after an offer, taken out of its line.
fn take_offered(step: &mut Step, node: &NodeId, pid: &Pid, priority: Priority) -> io::Result<Task> {
    let offer =
        Offer { ticket: step.next_ticket(), pushed: priority == Priority::Pushed, time: step.now };
    let Some(mut task) = TASKS.get(&step.txn, (node, pid))? else {
        return Ok(waiting(Task {
            node: node.clone(),
            pid: pid.clone(),
            offer,
            ..Task::default()
        }));
    };
    remove(step, &task)?;
    Ok(match task.stage() {
        Stage::Pushed | Stage::Harvested => {
            task.offer.pushed |= offer.pushed;
            waiting(task)
        }
        // A fetch already under way may predate this change, so a locked PID is queued again.
        Stage::Locked => {
            task.again.get_or_insert(offer).pushed |= offer.pushed;
            task
        }
        Stage::Retrying | Stage::Failed => waiting(Task { offer, attempts_used: 0, ..task }),
    })
}

/// The task in the line that its offer calls for.
pub(super) fn waiting(task: Task) -> Task {
    let stage = if task.offer.pushed { Stage::Pushed } else { Stage::Harvested };
    Task { stage: stage.into(), time: None, ..task }
}

pub(super) fn note_attempt(step: &Step, task: &mut Task, failure: &Failure) {
    task.attempts_used += 1;
    task.attempts.push(Attempt { time: step.now, failure: failure.clone() });
    task.attempts.drain(..task.attempts.len().saturating_sub(ATTEMPTS_KEPT));
}

/// Keeps a task as failed. The member is told once, however often it fails in the same way.
pub(super) fn fail(
    step: &mut Step,
    task: Task,
    identifier: &str,
    failure: &Failure,
) -> io::Result<()> {
    if task.reported.as_ref() != Some(&failure.reason) {
        outbox::synchronization_failed(step, &task, identifier, failure)?;
    }
    let reported = Some(failure.reason.clone());
    insert(step, &Task { stage: Stage::Failed.into(), time: Some(step.now), reported, ..task })
}

pub(super) fn push(step: &mut Step, command: &Push) -> Result<Outcome> {
    let pid = &command.pid;
    let authority =
        RECORDS.get(&step.txn, pid)?.and_then(|known| known.meta.authoritative_member_node);
    let node = match (command.node.clone(), authority) {
        (Some(member), Some(authority)) if !command.by_admin && member != authority => {
            let reason = format!("only {authority}, which is authoritative for {pid}, may push it");
            return refuse(RefusalKind::NotAuthorized, reason);
        }
        (Some(node), _) | (None, Some(node)) => node,
        (None, None) => {
            let reason =
                format!("{pid} is new, so name the member that has it (nodeId, or --node)");
            return refuse(RefusalKind::Invalid, reason);
        }
    };
    members::existing(step, &node)?;
    let waiting = TALLIES.get_or_default(&step.txn, &node)?.pushed;
    if let Some(limit) =
        step.settings.max_pushed.filter(|&limit| waiting >= limit && !command.by_admin)
    {
        let reason = format!(
            "{node} is at the limit of {limit} pushes that wait (max-pushed); try again later"
        );
        return refuse(RefusalKind::PastLimit, reason);
    }
    harvests::note_pushed(step, &node, pid)?;
    offer(step, &node, pid, Priority::Pushed)?;
    Ok(Outcome { node: Some(node), ..done() })
}

pub(super) fn retry_pid(step: &mut Step, pid: &Pid) -> Result<Outcome> {
    let mut tasks = tasks_of(&step.txn, pid)?;
    tasks.retain(|task| matches!(task.stage(), Stage::Failed | Stage::Retrying));
    if tasks.is_empty() {
        let reason = format!("{pid} has no failed task; `d1sync explain` says where it stands");
        return refuse(RefusalKind::NotFound, reason);
    }
    run_again(step, &tasks, Priority::Pushed)
}

pub(super) fn retry_member(step: &mut Step, command: &RetryMember) -> Result<Outcome> {
    members::existing(step, &command.node)?;
    // What runs again gets a new offer, so even a task that keeps failing is taken only once.
    let cutoff = command.failed_before.min(step.now);
    let mut tasks = Vec::new();
    for task in line(&step.txn, &command.node, Stage::Failed).take(RETRIED_BY_ONE_COMMAND) {
        tasks.extend(Some(task?).filter(|task| task.time < Some(cutoff)));
    }
    if command.also_retrying {
        let retrying = line(&step.txn, &command.node, Stage::Retrying);
        let is_old =
            |task: &io::Result<Task>| !matches!(task, Ok(task) if task.offer.time >= cutoff);
        for task in retrying.filter(is_old).take(RETRIED_BY_ONE_COMMAND) {
            tasks.push(task?);
        }
    }
    run_again(step, &tasks, Priority::Harvested)
}

fn run_again(step: &mut Step, tasks: &[Task], priority: Priority) -> Result<Outcome> {
    for Task { node, pid, .. } in tasks {
        match SIGHTINGS.get(&step.txn, (node, pid))? {
            Some(sighting) => offer_listed(step, node, &sighting.listed, priority)?,
            None => offer(step, node, pid, priority)?,
        }
    }
    Ok(counted(tasks.len() as u64))
}

/// Asks the members that hold an object for its bytes again.
pub(super) fn repair(step: &mut Step, pid: &Pid) -> Result<Outcome> {
    let record = RECORDS.get_or_default(&step.txn, pid)?;
    for node in record.meta.holders() {
        let is_asked = TASKS.get(&step.txn, (node, pid))?.is_some_and(|task| task.repair());
        if !is_asked && MEMBERS.get(&step.txn, node)?.is_some() {
            let task = take_offered(step, node, pid, Priority::Pushed)?;
            insert(step, &Task { repair: Some(true), ..task })?;
        }
    }
    Ok(done())
}
