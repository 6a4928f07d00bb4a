//! A member is leased to one run of one coordinator, which alone may call it. Each command that
//! the holder sends names the lease's epoch, so one that outlives its lease changes nothing.

use d1sync_proto::NodeId;
use d1sync_proto::commands::{Fence, Grant, GrantLeases, Outcome, RefusalKind, RevokeLeases};
use d1sync_proto::state::Lease;

use super::tables::{LEASES, MEMBERS};
use super::{Result, Step, claims, done, refuse};

pub fn fence(lease: &Lease) -> Fence {
    Fence { node: lease.node.clone(), epoch: lease.epoch }
}

/// Never takes a lease away: that is a decision of its own.
pub(super) fn grant(step: &mut Step, command: &GrantLeases) -> Result<Outcome> {
    for Grant { node, holder } in &command.grants {
        if MEMBERS.get(&step.txn, node)?.is_some() && LEASES.get(&step.txn, node)?.is_none() {
            let lease = Lease { node: node.clone(), holder: *holder, epoch: step.index };
            LEASES.put(&mut step.txn, node, &lease);
        }
    }
    Ok(done())
}

pub(super) fn revoke(step: &mut Step, command: &RevokeLeases) -> Result<Outcome> {
    for fence in &command.leases {
        if is_current(step, fence)? {
            LEASES.delete(&mut step.txn, &fence.node);
            claims::release_all(step, &fence.node)?;
            step.wake(&fence.node);
        }
    }
    Ok(done())
}

/// The member whose lease the sender holds.
pub(super) fn check<'a>(step: &Step, fence: &'a Fence) -> Result<&'a NodeId> {
    if is_current(step, fence)? {
        return Ok(&fence.node);
    }
    refuse(RefusalKind::Fenced, format!("the lease on {} has been revoked", fence.node))
}

fn is_current(step: &Step, fence: &Fence) -> Result<bool> {
    Ok(LEASES.get(&step.txn, &fence.node)?.is_some_and(|lease| lease.epoch == fence.epoch))
}
