//! Entries on their way to the access log. They gather in memory and go in batches, so a read
//! never waits for Raft, and costs no entry of its own. kill -9 loses those that have not gone yet.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use d1sync_node::lock;
use d1sync_proto::commands::AppendLog;
use d1sync_proto::commands::command::Action;
use d1sync_proto::dataone::LogEntry;
use d1sync_proto::state::Nothing;
use futures_util::future::join_all;
use tokio::sync::Notify;
use tokio::time::timeout;

use super::peers::within;
use super::{Cluster, Result, repeat};

const LONGEST_WAIT: Duration = Duration::from_secs(10);
const BATCH: usize = 1000;
/// Reached only without a quorum, or in the middle of an upgrade. Past it, entries are dropped.
const MOST_WAITING: usize = 100_000;
const TIME_FOR_A_PEER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct LogBuffer {
    waiting: Mutex<Vec<LogEntry>>,
    has_a_batch: Notify,
    /// Held through a flush, so that when one returns, all that came before it is in the log.
    flushing: tokio::sync::Mutex<()>,
}

impl LogBuffer {
    pub fn add(&self, entry: LogEntry) {
        let mut waiting = lock(&self.waiting);
        if waiting.len() == MOST_WAITING {
            return;
        }
        waiting.push(entry);
        match waiting.len() {
            BATCH => self.has_a_batch.notify_one(),
            MOST_WAITING => {
                tracing::warn!("the access log cannot be written, and now loses entries")
            }
            _ => {}
        }
    }
}

pub async fn keep_flushing(cluster: Arc<Cluster>) -> anyhow::Result<()> {
    let round = async || {
        timeout(LONGEST_WAIT, cluster.access_log.has_a_batch.notified()).await.ok();
        cluster.flush_log().await
    };
    repeat("write the access log", Duration::ZERO, round).await
}

impl Cluster {
    /// A batch whose fate is unknown is sent again, so an entry can be there twice.
    pub async fn flush_log(self: &Arc<Self>) -> Result<()> {
        // As a task, since a caller that leaves half way would have the batch sent again.
        let cluster = self.clone();
        let flush = tokio::spawn(async move {
            let buffer = &cluster.access_log;
            let _flushing = buffer.flushing.lock().await;
            let batches = lock(&buffer.waiting).len().div_ceil(BATCH);
            for _ in 0..batches {
                let entries: Vec<_> = lock(&buffer.waiting).iter().take(BATCH).cloned().collect();
                let count = entries.len();
                cluster.propose(Action::AppendLog(AppendLog { entries })).await?;
                lock(&buffer.waiting).drain(..count);
            }
            Ok(())
        });
        flush.await.map_err(std::io::Error::other)?
    }

    /// Brings into the log what any coordinator within reach has served so far.
    pub async fn flush_all_logs(self: &Arc<Self>) {
        let ask = async |node| {
            within(TIME_FOR_A_PEER, self.peers.client(&node)?.flush_log(Nothing {})).await
        };
        let _ = tokio::join!(self.flush_log(), join_all(self.other_nodes().into_iter().map(ask)));
    }
}
