//! Version links as a graph, in which no object may come to succeed itself.
//!
//! Either end can state a link, and the other may not have arrived yet. So each link is indexed at
//! both ends, and the check needs no record but the one being judged.

use std::collections::BTreeSet;
use std::io::Result;

use d1sync_node::store::{Read, Transaction};
use d1sync_proto::Pid;
use d1sync_proto::dataone::SystemMetadata;
use d1sync_proto::state::{Cause, Link};

use super::{Checked, reject};
use crate::state::tables::LINKS;

const OLDER: u8 = 0;
const NEWER: u8 = 1;

/// Brings the index in line with a record that takes the place of `before`.
pub fn index(txn: &mut Transaction, meta: &SystemMetadata, before: Option<&SystemMetadata>) {
    if has_same_links(meta, before) {
        return;
    }
    before.inspect(|before| unindex(txn, before));
    for key @ (_, _, other, _) in keys(meta) {
        LINKS.put(txn, key, &Link { other: other.clone(), stated_by: meta.identifier.clone() });
    }
}

pub fn unindex(txn: &mut Transaction, meta: &SystemMetadata) {
    keys(meta).into_iter().for_each(|key| LINKS.delete(txn, key));
}

/// Both ends of each link that a record states. The last part says whether that end states it.
fn keys(meta: &SystemMetadata) -> Vec<(&Pid, u8, &Pid, u8)> {
    let (pid, mut keys) = (&meta.identifier, Vec::new());
    if let Some(older) = &meta.obsoletes {
        keys.extend([(pid, OLDER, older, 1), (older, NEWER, pid, 0)]);
    }
    if let Some(newer) = &meta.obsoleted_by {
        keys.extend([(pid, NEWER, newer, 1), (newer, OLDER, pid, 0)]);
    }
    keys
}

fn has_same_links(meta: &SystemMetadata, before: Option<&SystemMetadata>) -> bool {
    before.map_or((&None, &None), |before| (&before.obsoletes, &before.obsoleted_by))
        == (&meta.obsoletes, &meta.obsoleted_by)
}

pub(super) fn check(
    store: &dyn Read,
    meta: &SystemMetadata,
    before: Option<&SystemMetadata>,
) -> Checked {
    let pid = &meta.identifier;
    if has_same_links(meta, before) {
        return Ok(());
    }
    if [&meta.obsoletes, &meta.obsoleted_by].into_iter().flatten().any(|other| other == pid) {
        return reject(
            Cause::ObsolescenceCycle,
            format!("{pid} obsoletes itself, which is a cycle"),
        );
    }
    match predecessor_that_also_succeeds(store, meta)? {
        Some(other) => {
            let reason =
                format!("{pid} would close a cycle: it both obsoletes and is obsoleted by {other}");
            reject(Cause::ObsolescenceCycle, reason)
        }
        None => Ok(()),
    }
}

fn predecessor_that_also_succeeds(store: &dyn Read, meta: &SystemMetadata) -> Result<Option<Pid>> {
    // What the record's earlier version said no longer counts.
    let neighbours = |pid: &Pid, direction: u8| -> Result<Vec<Pid>> {
        let links = LINKS.all(store, (pid, direction))?.into_iter();
        Ok(links.filter(|link| link.stated_by != meta.identifier).map(|link| link.other).collect())
    };
    let mut to_visit = neighbours(&meta.identifier, NEWER)?;
    to_visit.extend(meta.obsoleted_by.clone());

    // Nothing leads to the start of a chain. Without this shortcut, a chain that arrives newest
    // first would be walked once for each of its revisions.
    let mut goals = BTreeSet::new();
    for older in neighbours(&meta.identifier, OLDER)?.into_iter().chain(meta.obsoletes.clone()) {
        if to_visit.contains(&older) || !neighbours(&older, OLDER)?.is_empty() {
            goals.insert(older);
        }
    }

    let mut visited = BTreeSet::new();
    while let Some(pid) = to_visit.pop().filter(|_| !goals.is_empty()) {
        if goals.contains(&pid) {
            return Ok(Some(pid));
        }
        if visited.insert(pid.clone()) {
            to_visit.extend(neighbours(&pid, NEWER)?);
        }
    }
    Ok(None)
}
