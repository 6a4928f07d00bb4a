//! Follows the event feed and fetches the blobs that were stored without us.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use d1sync_proto::state::Event;
use futures_util::{StreamExt, TryStreamExt, stream};
use tokio::sync::Mutex;

use super::LocalBlobs;
use super::copies::Search;
use crate::cluster::{Cluster, Result, repeat};
use crate::state::tables::{BLOB_USES, EVENTS};

/// Most copies that are missing at the commit arrive by themselves within this time.
const PAUSE: Duration = Duration::from_millis(500);
const EVENTS_AT_A_TIME: usize = 1000;
const FETCHES_AT_ONCE: usize = 8;
/// With more blobs than this out of reach, reading further would only make the list longer.
const MOST_AWAITED: usize = 1000;

struct Progress {
    read_through: u64,
    /// Events whose blobs may be on a coordinator that does not answer, oldest first.
    awaited: Vec<Event>,
}

pub async fn copy_new(cluster: Arc<Cluster>) -> anyhow::Result<()> {
    let progress = Progress { read_through: cluster.blobs.complete_through(), awaited: Vec::new() };
    let progress = Mutex::new(progress);
    let round = async || cluster.copy_round(&mut *progress.lock().await).await;
    repeat("copy stored objects from the other coordinators", PAUSE, round).await
}

impl Cluster {
    async fn copy_round(&self, progress: &mut Progress) -> Result<()> {
        // Out of touch, we may not know who the other coordinators are.
        if !self.standing.is_current() {
            return Ok(());
        }
        progress.awaited = self.fetch_missing(progress.awaited.clone()).await?;
        loop {
            let room = if progress.awaited.len() < MOST_AWAITED { EVENTS_AT_A_TIME } else { 0 };
            let after = Some(progress.read_through);
            let next = self
                .store
                .read(move |store| EVENTS.scan_after(store, (), after).take(room).collect());
            let events: Vec<Event> = next.await?;
            let (count, last) = (events.len(), events.last().map(|event| event.seq));

            progress.awaited.extend(self.fetch_missing(events).await?);
            progress.read_through = last.unwrap_or(progress.read_through);
            let first_gap = progress.awaited.first().map(|event| event.seq - 1);
            self.blobs.note_complete_through(first_gap.unwrap_or(progress.read_through)).await?;
            if count < EVENTS_AT_A_TIME {
                return Ok(());
            }
        }
    }

    /// Returns the events whose blobs are still to be waited for.
    async fn fetch_missing(&self, events: Vec<Event>) -> Result<Vec<Event>> {
        let mut missing = self.missing_of(events).await?;
        if !missing.is_empty() {
            // Whatever goes wrong with this is made up for below, a blob at a time.
            self.fetch_from_one_peer(
                missing.iter().filter_map(|event| event.blob.clone()).collect(),
            )
            .await
            .ok();
            missing = self.missing_of(missing).await?;
        }
        let fetches = stream::iter(missing).map(|event| async move {
            let id = event.blob.clone().unwrap_or_default();
            let search = self.obtain(&id, Some(&event.pid)).await?;
            Ok((search == Search::NotYet).then_some(event))
        });
        let awaited: Result<Vec<_>> = fetches.buffered(FETCHES_AT_ONCE).try_collect().await;
        Ok(awaited?.into_iter().flatten().collect())
    }

    /// The events that brought a blob which we do not have, and whose object is not deleted.
    async fn missing_of(&self, events: Vec<Event>) -> io::Result<Vec<Event>> {
        let blobs = self.blobs.clone();
        let missing = self.store.read(move |store| {
            let mut missing = Vec::new();
            for event in events {
                if let Some(id) = &event.blob
                    && !blobs.files.contains(id)?
                    && BLOB_USES.get(store, (id, &event.pid))?.is_some()
                {
                    missing.push(event);
                }
            }
            Ok(missing)
        });
        missing.await
    }
}

impl LocalBlobs {
    async fn note_complete_through(&self, seq: u64) -> io::Result<()> {
        if self.complete_through.swap(seq, Ordering::SeqCst) == seq {
            return Ok(());
        }
        self.write_cursor(Self::CURSOR, seq).await
    }
}
