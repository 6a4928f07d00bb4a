//! Identifiers that are set aside for one subject. A reservation ends when its identifier is used.

use std::io;

use d1sync_node::catalog;
use d1sync_node::store::Read;
use d1sync_proto::commands::{Outcome, RefusalKind, Reserve};
use d1sync_proto::state::{Count, Reservation};
use d1sync_proto::{Pid, Subject};

use super::tables::{RECORDS, RESERVATIONS, RESERVED_BY, TOMBSTONES};
use super::{Result, Step, done, identities, refuse};

pub fn is_in_use(store: &dyn Read, id: &Pid) -> io::Result<bool> {
    Ok(RECORDS.get(store, id)?.is_some()
        || catalog::is_series(store, id)?
        || TOMBSTONES.get(store, id)?.is_some())
}

/// Whether the reservation is that of `subject`, in any of its identities. `None` if there is none.
pub fn is_held_by(store: &dyn Read, id: &Pid, subject: &Subject) -> io::Result<Option<bool>> {
    let Some(reservation) = RESERVATIONS.get(store, id)? else { return Ok(None) };
    Ok(Some(identities::standing_of(store, subject)?.is(&reservation.subject)))
}

pub(super) fn reserve(step: &mut Step, Reserve { pid, subject }: &Reserve) -> Result<Outcome> {
    if is_in_use(&step.txn, pid)? {
        return refuse(RefusalKind::NotUnique, format!("{pid} is in use"));
    }
    if RESERVATIONS.get(&step.txn, pid)?.is_some() {
        return refuse(RefusalKind::NotUnique, format!("{pid} is reserved already"));
    }
    let limit = step.settings.max_reservations();
    if RESERVED_BY.get_or_default(&step.txn, subject)?.number >= limit {
        let reason =
            format!("the caller is at the limit of {limit} unused reservations (max-reservations)");
        return refuse(RefusalKind::PastLimit, reason);
    }
    hold(step, pid, subject)?;
    Ok(done())
}

pub(super) fn hold(step: &mut Step, id: &Pid, subject: &Subject) -> io::Result<()> {
    RESERVATIONS.put(&mut step.txn, id, &Reservation { subject: subject.clone(), time: step.now });
    RESERVED_BY.update(&mut step.txn, subject, |count| count.number += 1)
}

/// Whether there was a reservation.
pub(super) fn release(step: &mut Step, id: &Pid) -> io::Result<bool> {
    let Some(Reservation { subject, .. }) = RESERVATIONS.get(&step.txn, id)? else {
        return Ok(false);
    };
    RESERVATIONS.delete(&mut step.txn, id);
    match RESERVED_BY.get_or_default(&step.txn, &subject)?.number {
        ..=1 => RESERVED_BY.delete(&mut step.txn, &subject),
        held => RESERVED_BY.put(&mut step.txn, &subject, &Count { number: held - 1 }),
    }
    Ok(true)
}
