//! What the federation knows about a subject: who else it is, and for which members it speaks.

use std::collections::BTreeSet;
use std::io::Result;

use d1sync_node::store::Read;
use d1sync_proto::dataone::{Node, Person, SubjectInfo};
use d1sync_proto::state::Caller;
use d1sync_proto::{NodeId, Subject};
use prost::Message;

use super::tables::{ACCOUNTS, EQUIVALENTS, FEDERATION, GROUPS, MEMBERS, MEMBERSHIPS};

/// Anyone can put anyone in a group, which must not make that one's requests cost without bound.
const MOST_ALIASES: usize = 2000;
const MOST_OF_ONE_NODE: usize = 100;

/// An account, with its groups and equivalent identities filled in.
fn person(store: &dyn Read, account: Person) -> Result<Person> {
    Ok(Person {
        member_of: MEMBERSHIPS
            .scan(store, &account.subject)
            .take(MOST_ALIASES)
            .collect::<Result<_>>()?,
        equivalent_identities: EQUIVALENTS.all(store, &account.subject)?,
        ..account
    })
}

/// Adds the account or the group that has this subject, and returns the bytes that it takes.
pub fn describe(store: &dyn Read, subject: &Subject, info: &mut SubjectInfo) -> Result<usize> {
    let person = ACCOUNTS.get(store, subject)?.map(|account| person(store, account)).transpose()?;
    let group = GROUPS.get(store, subject)?;
    let bytes = person.as_ref().map_or(0, Message::encoded_len)
        + group.as_ref().map_or(0, Message::encoded_len);
    info.persons.extend(person);
    info.groups.extend(group);
    Ok(bytes)
}

/// Adds to a caller its aliases, and the members whose documents name its subject.
pub fn complete(store: &dyn Read, caller: &mut Caller) -> Result<()> {
    let Some(subject) = caller.subject.clone().filter(|_| !caller.is_admin) else {
        return Ok(());
    };
    add_aliases(store, caller)?;
    caller.nodes = members_with(store, &subject)?;
    Ok(())
}

/// The caller that `subject` would be, leaving aside any member for which it speaks.
pub fn standing_of(store: &dyn Read, subject: &Subject) -> Result<Caller> {
    let mut caller = Caller::authenticated(subject.clone());
    add_aliases(store, &mut caller)?;
    Ok(caller)
}

/// The nodes that go by this subject, the coordinators among them.
pub fn nodes_with(store: &dyn Read, subject: &Subject) -> Result<Vec<NodeId>> {
    let mut nodes = members_with(store, subject)?;
    let coordinators = FEDERATION.get_or_default(store, ())?.node_id;
    nodes.extend(Some(coordinators).filter(|node| Subject::from(node) == *subject));
    Ok(nodes)
}

/// Which of `subjects` is not for `node` to have. It would gain nothing by going by another's
/// subject, but would get in the way of the other's pushes.
pub fn clash(store: &dyn Read, subjects: &[Subject], node: &NodeId) -> Result<Option<String>> {
    if subjects.len() > MOST_OF_ONE_NODE {
        return Ok(Some(format!("a node is limited to {MOST_OF_ONE_NODE} subjects")));
    }
    for subject in subjects {
        if let Some(other) = nodes_with(store, subject)?.iter().find(|&other| other != node) {
            return Ok(Some(format!("{subject} is the subject of {other}")));
        }
    }
    Ok(None)
}

/// A member has the subjects in its document, and the one that goes with its id.
fn members_with(store: &dyn Read, subject: &Subject) -> Result<Vec<NodeId>> {
    let mut nodes = Vec::new();
    for member in MEMBERS.scan(store, ()) {
        let Node { identifier, subjects, .. } = member?.document;
        if subjects.contains(subject) || Subject::from(&identifier) == *subject {
            nodes.push(identifier);
        }
    }
    Ok(nodes)
}

fn add_aliases(store: &dyn Read, caller: &mut Caller) -> Result<()> {
    let known = caller.subject.iter().chain(&caller.aliases).cloned().collect();
    let mut aliases = closure(store, known)?;
    for alias in aliases.clone() {
        let is_verified = ACCOUNTS.get_or_default(store, &alias)?.verified();
        aliases.extend(is_verified.then(Subject::verified));
    }
    caller.add_aliases(aliases);
    Ok(())
}

/// These subjects first, then their equivalents and groups, then those of these, and so on.
pub fn closure(store: &dyn Read, mut found: Vec<Subject>) -> Result<Vec<Subject>> {
    let mut seen = BTreeSet::new();
    found.retain(|subject| !subject.is_symbolic() && seen.insert(subject.clone()));
    let mut visited = 0;
    while let Some(subject) = found.get(visited).cloned() {
        let linked = EQUIVALENTS.scan(store, &subject).chain(MEMBERSHIPS.scan(store, &subject));
        for other in linked.take(MOST_ALIASES.saturating_sub(found.len())) {
            found.extend(Some(other?).filter(|other| seen.insert(other.clone())));
        }
        visited += 1;
    }
    Ok(found)
}
