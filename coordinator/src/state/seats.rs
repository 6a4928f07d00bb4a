//! The cluster as its own state sees it: its founding, its version, its seats and its voters.
//!
//! The seats say what the operator wants. Raft's membership, which is in the position, says who
//! fills them now. The leader's steward works to make the second match the first.

use std::io;

use d1sync_node::store::{Read, Transaction};
use d1sync_proto::cluster::{LogId, Membership};
use d1sync_proto::commands::{Found, Outcome, PlanVoters, RefusalKind};
use d1sync_proto::state::{Nothing, Plan, Seat, VoterSet};

use super::tables::{FEDERATION, PLAN, POSITION, RETIRED, SEATS, SETTINGS};
use super::{Result, Step, done, formats, refuse, versions};

/// A restored backup has all but its seats, which are those of the new cluster.
pub(super) fn found(step: &mut Step, command: &Found) -> Result<Outcome> {
    if FEDERATION.get(&step.txn, ())?.is_none() {
        versions::check(command.federation.version)?;
        FEDERATION.put(&mut step.txn, (), &command.federation);
        SETTINGS.put(&mut step.txn, (), &command.settings);
        formats::import(step, &command.formats)?;
    }
    if !is_founded(&step.txn)? {
        for seat in &command.seats {
            SEATS.put(&mut step.txn, seat.number, seat);
        }
    }
    Ok(done())
}

pub fn is_founded(store: &dyn Read) -> io::Result<bool> {
    Ok(SEATS.first(store, ())?.is_some())
}

pub(super) fn add(step: &mut Step, seat: &Seat) -> Result<Outcome> {
    for taken in SEATS.all(&step.txn, ())? {
        let is_same_seat = taken.number == seat.number;
        if is_same_seat && taken.address == seat.address {
            return Ok(done());
        }
        if is_same_seat || taken.address == seat.address {
            let reason = format!("seat {} is at {}; remove it first", taken.number, taken.address);
            return refuse(RefusalKind::Invalid, reason);
        }
    }
    SEATS.put(&mut step.txn, seat.number, seat);
    Ok(done())
}

pub(super) fn remove(step: &mut Step, number: u64) -> Result<Outcome> {
    let seats = SEATS.all(&step.txn, ())?;
    if !seats.iter().any(|seat| seat.number == number) {
        return refuse(RefusalKind::NotFound, format!("the cluster has no seat {number}"));
    }
    if seats.len() == 1 {
        return refuse(RefusalKind::Invalid, "the last seat cannot be removed");
    }
    SEATS.delete(&mut step.txn, number);
    Ok(done())
}

pub(super) fn plan(step: &mut Step, command: &PlanVoters) -> Outcome {
    match command.planned.clone() {
        Some(voters) => {
            PLAN.put(&mut step.txn, (), &Plan { voters, last_event: step.counters.last_event });
        }
        None => PLAN.delete(&mut step.txn, ()),
    }
    done()
}

/// Notes that the entry `id` has been applied, with its membership if it is such an entry.
pub fn advance(txn: &mut Transaction, id: LogId, membership: Option<Membership>) -> io::Result<()> {
    let mut position = POSITION.get_or_default(txn, ())?;
    position.applied = Some(id);
    if let Some(membership) = membership {
        for old in &position.membership.nodes {
            if !membership.nodes.iter().any(|node| node.raft_id == old.raft_id) {
                RETIRED.put(txn, old.raft_id, &Nothing {});
            }
        }
        (position.membership_id, position.membership) = (Some(id), membership);
    }
    POSITION.put(txn, (), &position);
    Ok(())
}

/// The sets of Raft nodes of which a majority each must hold a new blob.
pub fn blob_quorums(store: &dyn Read) -> io::Result<Vec<VoterSet>> {
    let mut sets = POSITION.get_or_default(store, ())?.membership.voters;
    sets.extend(PLAN.get(store, ())?.map(|plan| plan.voters));
    Ok(sets)
}

pub fn is_majority_of_each(sets: &[VoterSet], holders: &[u64]) -> bool {
    sets.iter().all(|VoterSet { raft_ids }| {
        2 * raft_ids.iter().filter(|voter| holders.contains(voter)).count() > raft_ids.len()
    })
}
