//! Groups. A group's members get whatever is given to its subject, so whoever could found one under
//! somebody else's subject would have that one's rights. Hence, for all but an admin, a new group's
//! subject lies in a namespace of its own, and no record or group may have named it yet.

use std::io;

use d1sync_proto::Subject;
use d1sync_proto::commands::RefusalKind;
use d1sync_proto::dataone::{Group, Permission, SystemMetadata};
use d1sync_proto::state::{Caller, Count, Nothing};

use super::tables::{ACCOUNTS, GROUPS, GROUPS_FOUNDED, MEMBERSHIPS, NAMED_SUBJECTS};
use super::{Result, Step, accounts, identities, refuse};

// Anyone who is known can make groups and put anyone in them, so they are kept few and small. A
// change to these needs a new cluster version.
const MOST_FROM_ONE_FOUNDER: u64 = 100;
const MOST_MEMBERS: usize = 10_000;

pub(super) fn note_named_subjects(step: &mut Step, meta: &SystemMetadata) -> io::Result<()> {
    if step.federation.version < 2 {
        return Ok(());
    }
    meta.subjects_with(Permission::Read).try_for_each(|subject| note_named(step, subject))
}

fn note_named(step: &mut Step, subject: &Subject) -> io::Result<()> {
    if NAMED_SUBJECTS.get(&step.txn, subject)?.is_none() {
        NAMED_SUBJECTS.put(&mut step.txn, subject, &Nothing {});
    }
    Ok(())
}

pub(super) fn create(step: &mut Step, caller: &Caller, group: &Group) -> Result<()> {
    let subject = &group.subject;
    if subject.is_symbolic()
        || GROUPS.get(&step.txn, subject)?.is_some()
        || ACCOUNTS.get(&step.txn, subject)?.is_some()
        || !identities::nodes_with(&step.txn, subject)?.is_empty()
    {
        return refuse(RefusalKind::NotUnique, format!("the subject {subject} is taken"));
    }
    if !caller.is_admin && !is_in_namespace(subject) {
        let reason =
            "only an admin may create a group whose subject is not like CN=NAME,DC=dataone,DC=org";
        return refuse(RefusalKind::NotAuthorized, reason);
    }
    if !caller.is_admin && NAMED_SUBJECTS.get(&step.txn, subject)?.is_some() {
        let reason =
            format!("{subject} has been given rights already, so only an admin may create it");
        return refuse(RefusalKind::NotAuthorized, reason);
    }
    let (mut group, founder) = (group.clone(), caller.name());
    if !caller.is_admin {
        let founded = GROUPS_FOUNDED.get_or_default(&step.txn, &founder)?.number;
        if founded >= MOST_FROM_ONE_FOUNDER {
            let reason = format!("the limit is {MOST_FROM_ONE_FOUNDER} groups from one subject");
            return refuse(RefusalKind::PastLimit, reason);
        }
        GROUPS_FOUNDED.put(&mut step.txn, &founder, &Count { number: founded + 1 });
        if !group.rights_holders.contains(&founder) {
            group.rights_holders.push(founder);
        }
    }
    put(step, &group)
}

pub(super) fn update(step: &mut Step, caller: &Caller, group: &Group) -> Result<()> {
    let subject = &group.subject;
    let Some(known) = GROUPS.get(&step.txn, subject)? else {
        return refuse(RefusalKind::NotFound, format!("there is no group {subject}"));
    };
    if !caller.is_admin && !known.rights_holders.iter().any(|holder| caller.is(holder)) {
        return refuse(
            RefusalKind::NotAuthorized,
            format!("the caller is no rights holder of {subject}"),
        );
    }
    for member in &known.members {
        MEMBERSHIPS.delete(&mut step.txn, (member, subject));
    }
    put(step, group)
}

fn put(step: &mut Step, group: &Group) -> Result<()> {
    if let Some(symbol) = group.members.iter().find(|member| member.is_symbolic()) {
        return refuse(RefusalKind::Invalid, format!("{symbol} cannot be a member of a group"));
    }
    if group.members.len() + group.rights_holders.len() > MOST_MEMBERS {
        let reason = format!("a group is limited to {MOST_MEMBERS} members and rights holders");
        return refuse(RefusalKind::PastLimit, reason);
    }
    accounts::check_size(&group.subject, group)?;
    for subject in group.members.iter().chain(&group.rights_holders) {
        note_named(step, subject)?;
    }
    for member in &group.members {
        MEMBERSHIPS.put(&mut step.txn, (member, &group.subject), &group.subject);
    }
    GROUPS.put(&mut step.txn, &group.subject, group);
    Ok(())
}

/// The two forms that DataONE's clients make. Nodes have the first too, with a colon in the name.
fn is_in_namespace(subject: &Subject) -> bool {
    let name = subject
        .as_str()
        .strip_prefix("CN=")
        .and_then(|rest| rest.strip_suffix(",DC=dataone,DC=org"));
    name.is_some_and(|name| {
        !name.strip_suffix(",DC=groups").unwrap_or(name).contains([',', '=', ':'])
    })
}
