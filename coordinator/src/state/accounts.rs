//! Accounts, and the equivalence of two of them, to which both must agree.

use std::io;

use d1sync_node::store::Read;
use d1sync_proto::Subject;
use d1sync_proto::commands::change_identity::Change;
use d1sync_proto::commands::{ChangeIdentity, Outcome, RefusalKind, SubjectPair};
use d1sync_proto::dataone::Person;
use d1sync_proto::state::{Caller, Nothing};

use super::tables::{ACCOUNTS, EQUIVALENTS, GROUPS, MAP_REQUESTS};
use super::{Result, Step, done, groups, refuse};

// A subject is copied into many rows, and into the commands of all who have it as an alias. A change
// to these needs a new cluster version.
const LONGEST_SUBJECT: usize = 512;
const LARGEST_ROW: usize = 1 << 20;

pub(super) fn check_size(subject: &Subject, row: &impl prost::Message) -> Result<()> {
    if subject.as_str().len() > LONGEST_SUBJECT || row.encoded_len() > LARGEST_ROW {
        let reason = format!(
            "the limit is {LONGEST_SUBJECT} bytes for the subject, and {LARGEST_ROW} in all"
        );
        return refuse(RefusalKind::PastLimit, reason);
    }
    Ok(())
}

pub(super) fn change(step: &mut Step, command: &ChangeIdentity) -> Result<Outcome> {
    let caller = &command.caller;
    let (Some(own), Some(change)) = (&caller.subject, &command.change) else {
        return refuse(RefusalKind::NotAuthorized, "this needs a bearer token or a certificate");
    };
    match change {
        Change::RegisterAccount(person) => register(step, caller, person)?,
        Change::UpdateAccount(person) => update(step, caller, person)?,
        Change::VerifyAccount(_) | Change::Map(_) if !caller.is_admin => {
            return refuse(RefusalKind::NotAuthorized, "only an admin may do this");
        }
        Change::VerifyAccount(subject) => {
            let account = Person { verified: Some(true), ..existing(step, subject)? };
            ACCOUNTS.put(&mut step.txn, subject, &account);
        }
        Change::Map(SubjectPair { one, other }) => map(step, one, other)?,
        Change::Unmap(other) => unmap(step, own, other)?,
        Change::RequestMap(other) => {
            check_can_be_mapped(step, own, other)?;
            MAP_REQUESTS.put(&mut step.txn, (other, own), &Nothing {});
        }
        Change::ConfirmMap(asker) if MAP_REQUESTS.get(&step.txn, (own, asker))?.is_some() => {
            map(step, own, asker)?;
        }
        // Whoever has asked may also take that back.
        Change::DenyMap(other) if is_pending(&step.txn, own, other)? => {
            end_requests(step, own, other)
        }
        Change::ConfirmMap(other) | Change::DenyMap(other) => {
            return refuse(
                RefusalKind::NotFound,
                format!("{other} has not asked to be mapped to {own}"),
            );
        }
        Change::CreateGroup(group) => groups::create(step, caller, group)?,
        Change::UpdateGroup(group) => groups::update(step, caller, group)?,
    }
    Ok(done())
}

/// Whether either of the two has asked to be mapped to the other.
pub fn is_pending(store: &dyn Read, one: &Subject, other: &Subject) -> io::Result<bool> {
    Ok(MAP_REQUESTS.get(store, (one, other))?.or(MAP_REQUESTS.get(store, (other, one))?).is_some())
}

fn existing(step: &Step, subject: &Subject) -> Result<Person> {
    match ACCOUNTS.get(&step.txn, subject)? {
        Some(account) => Ok(account),
        None => refuse(RefusalKind::NotFound, format!("{subject} has no account")),
    }
}

fn register(step: &mut Step, caller: &Caller, person: &Person) -> Result<()> {
    let subject = &person.subject;
    check_is_own(caller, subject)?;
    check_size(subject, person)?;
    if subject.is_symbolic() {
        return refuse(RefusalKind::Invalid, format!("{subject} is no one's own subject"));
    }
    if ACCOUNTS.get(&step.txn, subject)?.is_some() || GROUPS.get(&step.txn, subject)?.is_some() {
        return refuse(RefusalKind::NotUnique, format!("{subject} is registered already"));
    }
    ACCOUNTS.put(&mut step.txn, subject, &as_stated(person, false));
    Ok(())
}

fn update(step: &mut Step, caller: &Caller, person: &Person) -> Result<()> {
    check_is_own(caller, &person.subject)?;
    check_size(&person.subject, person)?;
    let known = existing(step, &person.subject)?;
    // It was the name that an admin has verified.
    let has_same_name =
        (&known.given_names, &known.family_name) == (&person.given_names, &person.family_name);
    let is_verified = known.verified() && (has_same_name || caller.is_admin);
    ACCOUNTS.put(&mut step.txn, &person.subject, &as_stated(person, is_verified));
    Ok(())
}

fn check_is_own(caller: &Caller, subject: &Subject) -> Result<()> {
    if caller.is_admin || caller.subject.as_ref() == Some(subject) {
        return Ok(());
    }
    refuse(RefusalKind::NotAuthorized, format!("the caller is not {subject}"))
}

/// Nobody gets a group, another identity or a verification by saying so.
fn as_stated(person: &Person, is_verified: bool) -> Person {
    let (member_of, equivalent_identities) = Default::default();
    Person { member_of, equivalent_identities, verified: Some(is_verified), ..person.clone() }
}

fn check_can_be_mapped(step: &Step, one: &Subject, other: &Subject) -> Result<()> {
    existing(step, one)?;
    existing(step, other)?;
    if one == other {
        return refuse(RefusalKind::Invalid, "an identity cannot be mapped to itself");
    }
    if EQUIVALENTS.get(&step.txn, (one, other))?.is_some() {
        return refuse(RefusalKind::NotUnique, format!("{one} is mapped to {other} already"));
    }
    Ok(())
}

fn map(step: &mut Step, one: &Subject, other: &Subject) -> Result<()> {
    check_can_be_mapped(step, one, other)?;
    end_requests(step, one, other);
    EQUIVALENTS.put(&mut step.txn, (one, other), other);
    EQUIVALENTS.put(&mut step.txn, (other, one), one);
    Ok(())
}

fn unmap(step: &mut Step, own: &Subject, other: &Subject) -> Result<()> {
    if EQUIVALENTS.get(&step.txn, (own, other))?.is_none() {
        return refuse(RefusalKind::NotFound, format!("{own} is not mapped to {other}"));
    }
    EQUIVALENTS.delete(&mut step.txn, (own, other));
    EQUIVALENTS.delete(&mut step.txn, (other, own));
    Ok(())
}

fn end_requests(step: &mut Step, one: &Subject, other: &Subject) {
    MAP_REQUESTS.delete(&mut step.txn, (one, other));
    MAP_REQUESTS.delete(&mut step.txn, (other, one));
}
