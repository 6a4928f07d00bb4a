//! Hands committed entries, and snapshots, to the [`Store`].

use std::io::Result;
use std::sync::Arc;

use d1sync_node::blocking;
use futures_util::{Stream, StreamExt};
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::type_config::alias::{LogIdOf, SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{OptionalSend, RaftSnapshotBuilder, Snapshot};

use super::{Types, convert};
use crate::cluster::Store;
use crate::cluster::snapshot::SnapshotFile;
use crate::state::tables::POSITION;

/// Entries that are ready together are written together, up to this many.
const ENTRIES_IN_A_BATCH: usize = 16;

#[derive(Clone)]
pub struct StateMachine(Arc<Store>);

impl StateMachine {
    pub fn new(store: Arc<Store>) -> Self {
        Self(store)
    }
}

fn for_openraft(snapshot: SnapshotFile) -> Result<SnapshotOf<Types, SnapshotFile>> {
    Ok(Snapshot { meta: convert::snapshot_meta(snapshot.position().clone())?, snapshot })
}

impl RaftStateMachine<Types> for StateMachine {
    type SnapshotData = SnapshotFile;
    type SnapshotBuilder = Self;

    async fn applied_state(
        &mut self,
    ) -> Result<(Option<LogIdOf<Types>>, StoredMembershipOf<Types>)> {
        let position = self.0.read(|store| POSITION.get_or_default(store, ())).await?;
        let meta = convert::snapshot_meta(position)?;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, entries: S) -> Result<()>
    where
        S: Stream<Item = Result<EntryResponder<Types>>> + Unpin + OptionalSend,
    {
        let mut batches = entries.ready_chunks(ENTRIES_IN_A_BATCH);
        while let Some(batch) = batches.next().await {
            let (entries, responders): (Vec<_>, Vec<_>) =
                batch.into_iter().collect::<Result<_>>()?;
            let store = self.0.clone();
            let entries = entries.into_iter().map(convert::entry_to_wire);
            let outcomes = blocking(move || store.apply(entries)).await?;
            for (responder, outcome) in responders.into_iter().zip(outcomes) {
                if let Some(responder) = responder {
                    responder.send(outcome);
                }
            }
        }
        Ok(())
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(
        &mut self,
        _: &SnapshotMetaOf<Types>,
        snapshot: SnapshotFile,
    ) -> Result<()> {
        let store = self.0.clone();
        blocking(move || store.install_snapshot(&snapshot)).await
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<SnapshotOf<Types, SnapshotFile>>> {
        let store = self.0.clone();
        blocking(move || store.current_snapshot()).await?.map(for_openraft).transpose()
    }
}

impl RaftSnapshotBuilder<Types> for StateMachine {
    type SnapshotData = SnapshotFile;

    async fn build_snapshot(&mut self) -> Result<SnapshotOf<Types, SnapshotFile>> {
        let store = self.0.clone();
        for_openraft(blocking(move || store.take_snapshot()).await?)
    }
}
