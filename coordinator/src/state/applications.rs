//! Registrations that wait for an admin. They are no members: nothing here is ever leased, so
//! nobody calls their URLs.

use d1sync_proto::NodeId;
use d1sync_proto::commands::{Outcome, RefusalKind};
use d1sync_proto::state::Application;

use super::tables::{APPLICATIONS, MEMBERS};
use super::{Result, Step, done, members, refuse};

// A change to these needs a new cluster version.
const MOST_WAITING: usize = 1000;
const MOST_FROM_ONE_SUBJECT: usize = 10;

pub fn none_waits(node: &NodeId) -> String {
    format!("no registration of {node} waits; `d1sync node list` shows those that do")
}

pub(super) fn apply(step: &mut Step, application: &Application) -> Result<Outcome> {
    let node = &application.document.identifier;
    if *node == step.federation.node_id
        || MEMBERS.get(&step.txn, node)?.is_some()
        || APPLICATIONS.get(&step.txn, node)?.is_some()
    {
        return refuse(RefusalKind::NotUnique, format!("{node} is registered already"));
    }
    members::check_subjects(step, &application.document)?;
    let waiting = APPLICATIONS.all(&step.txn, ())?;
    let own = waiting.iter().filter(|other| other.applicant == application.applicant).count();
    if waiting.len() >= MOST_WAITING || own >= MOST_FROM_ONE_SUBJECT {
        let reason = format!(
            "the limit is {MOST_FROM_ONE_SUBJECT} waiting registrations from one subject, and \
             {MOST_WAITING} in all"
        );
        return refuse(RefusalKind::PastLimit, reason);
    }
    APPLICATIONS.put(&mut step.txn, node, &Application { time: step.now, ..application.clone() });
    Ok(done())
}

pub(super) fn reject(step: &mut Step, node: &NodeId) -> Result<Outcome> {
    if APPLICATIONS.get(&step.txn, node)?.is_none() {
        return refuse(RefusalKind::NotFound, none_waits(node));
    }
    APPLICATIONS.delete(&mut step.txn, node);
    Ok(done())
}
