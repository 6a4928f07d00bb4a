//! A command whose reply was lost is sent again, and must then get the first answer rather than
//! run twice. So each outcome is kept for a window of log entries. A command that was first sent
//! before that window is refused, since nobody can tell any more whether it ran.

use std::io::Result;

use d1sync_node::store::{Read, Transaction};
use d1sync_proto::commands::command::Action;
use d1sync_proto::commands::{Command, Outcome, Refusal, RefusalKind};

use super::tables::RECEIPTS;
use super::{claims, refused};

pub const WINDOW: u64 = 32_768;

/// The answer to a command that must not run.
pub fn look_up(store: &dyn Read, index: u64, command: &Command) -> Result<Option<Outcome>> {
    if command.base_index < index.saturating_sub(WINDOW) {
        let reason = "the coordinator that sent this is too far behind the leader".to_owned();
        return Ok(Some(refused(Refusal { kind: RefusalKind::Expired.into(), reason })));
    }
    let mut receipt = RECEIPTS.get(store, (command.base_index, command.nonce))?;
    if let (Some(outcome), Some(Action::Claim(claim))) = (&mut receipt, &command.action) {
        outcome.claimed = claims::held_under(store, &claim.fence.node, outcome.number())?;
    }
    Ok(receipt)
}

pub fn keep(txn: &mut Transaction, index: u64, command: &Command, outcome: &Outcome) -> Result<()> {
    // A claim's tasks would make receipts large, and can be found again by their token.
    let receipt = Outcome { claimed: Vec::new(), ..outcome.clone() };
    RECEIPTS.put(txn, (command.base_index, command.nonce), &receipt);
    RECEIPTS.delete_before(txn, index.saturating_sub(WINDOW), 4)
}
