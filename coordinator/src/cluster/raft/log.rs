//! The Raft log and vote, on the `raft-log` crate. With the last snapshot, they are the truth:
//! an append is reported done only once it has been synced.

use std::cmp::Ordering;
use std::fmt::Debug;
use std::io::{self, Error, Result};
use std::ops::{Bound, RangeBounds};
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use d1sync_node::{blocking, disk, lock};
use d1sync_proto::cluster as wire;
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::type_config::alias::{EntryOf, LogIdOf, VoteOf};
use openraft::{LogState, OptionalSend, RaftLogReader};
use prost::Message;
use raft_log::RaftLog;
use raft_log::api::raft_log_writer::RaftLogWriter;
use raft_log::codeq::{Decode, Encode};
use tokio::sync::oneshot;

use super::{Types, convert};

/// The log is purged a file at a time, and its newest file stays in memory.
const FILE_BYTES: usize = 32 << 20;
/// An append to a follower stops after the entry that passes this size.
const APPEND_BYTES: usize = 2 << 20;

#[derive(Clone)]
pub struct LogStore(Arc<Mutex<RaftLog<Records>>>);

impl LogStore {
    pub fn open(directory: &Path) -> Result<Self> {
        disk::create_directory(directory)?;
        let name = directory.to_str().ok_or_else(|| Error::other("its path is not UTF-8"))?;
        let mut config = raft_log::Config::new(name);
        config.log_cache_capacity = Some(2 * FILE_BYTES);
        config.wal.chunk_max_size = Some(FILE_BYTES);
        config.wal.read_buffer_size = Some(1 << 20);
        // A batch is whatever came during the last sync, so a lone write does not wait.
        config.wal.flush_batch_wait = Some(Duration::ZERO);
        Ok(Self(Arc::new(Mutex::new(RaftLog::open(Arc::new(config))?))))
    }

    /// The indexes of the last entry that has been purged, and of the last one written.
    pub fn bounds(&self) -> (Option<u64>, Option<u64>) {
        let log = lock(&self.0);
        let index = |id: Option<&Stored<wire::LogId>>| id.map(|id| id.0.index);
        (index(log.log_state().purged()), index(log.log_state().last()))
    }

    pub fn is_blank(&self) -> bool {
        let log = lock(&self.0);
        log.log_state().vote().is_none() && log.log_state().last().is_none()
    }

    async fn with<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut RaftLog<Records>) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let log = self.0.clone();
        blocking(move || work(&mut lock(&log))).await
    }

    async fn write_and_sync<T>(
        &self,
        write: impl FnOnce(&mut RaftLog<Records>) -> Result<T> + Send + 'static,
    ) -> Result<()> {
        let (sender, synced) = oneshot::channel();
        let on_sync = OnSync::new(move |result| sender.send(result).unwrap_or(()));
        self.with(|log| write(log).and_then(|_| log.flush(true, Some(on_sync)))).await?;
        synced.await.map_err(Error::other)?
    }

    async fn read(&self, from: u64, before: u64, max_bytes: usize) -> Result<Vec<EntryOf<Types>>> {
        self.with(move |log| {
            let (mut entries, mut bytes) = (Vec::new(), 0);
            for record in log.read(from, before.max(from)) {
                let (Stored(id), Stored(payload)) = record?;
                bytes += payload.encoded_len();
                entries.push(convert::entry(wire::Entry { id, payload })?);
                if bytes > max_bytes {
                    break;
                }
            }
            Ok(entries)
        })
        .await
    }
}

impl RaftLogReader<Types> for LogStore {
    async fn try_get_log_entries<R>(&mut self, range: R) -> Result<Vec<EntryOf<Types>>>
    where
        R: RangeBounds<u64> + Clone + Debug + OptionalSend,
    {
        let from = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(&index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let before = match range.end_bound() {
            Bound::Included(&index) => index.saturating_add(1),
            Bound::Excluded(&index) => index,
            Bound::Unbounded => u64::MAX,
        };
        self.read(from, before, usize::MAX).await
    }

    async fn limited_get_log_entries(
        &mut self,
        start: u64,
        end: u64,
    ) -> Result<Vec<EntryOf<Types>>> {
        self.read(start, end, APPEND_BYTES).await
    }

    async fn read_vote(&mut self) -> Result<Option<VoteOf<Types>>> {
        self.with(|log| Ok(log.log_state().vote().map(|vote| convert::vote(vote.0)))).await
    }
}

impl RaftLogStorage<Types> for LogStore {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Result<LogState<Types>> {
        self.with(|log| {
            Ok(LogState {
                last_purged_log_id: log.log_state().purged().map(|id| convert::log_id(id.0)),
                last_log_id: log.log_state().last().map(|id| convert::log_id(id.0)),
            })
        })
        .await
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &VoteOf<Types>) -> Result<()> {
        let vote = Stored(convert::vote_to_wire(*vote));
        self.write_and_sync(move |log| log.save_vote(vote)).await
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> Result<()>
    where
        I: IntoIterator<Item = EntryOf<Types>> + OptionalSend,
    {
        let entries = entries.into_iter().map(convert::entry_to_wire);
        let records: Vec<_> =
            entries.map(|entry| (Stored(entry.id), Stored(entry.payload))).collect();
        let on_sync = OnSync::new(move |result| callback.io_completed(result));
        self.with(|log| log.append(records).and_then(|_| log.flush(true, Some(on_sync)))).await
    }

    async fn truncate_after(&mut self, last_kept: Option<LogIdOf<Types>>) -> Result<()> {
        let first_dropped = last_kept.map_or(0, |id| id.index + 1);
        self.write_and_sync(move |log| {
            let has_more = log.log_state().last().is_some_and(|last| last.0.index >= first_dropped);
            has_more.then(|| log.truncate(first_dropped)).transpose()
        })
        .await
    }

    async fn purge(&mut self, up_to: LogIdOf<Types>) -> Result<()> {
        self.write_and_sync(move |log| log.purge(Stored(convert::log_id_to_wire(up_to)))).await
    }
}

#[derive(Debug, Default, Clone, PartialEq, Eq)]
struct Records;

impl raft_log::Types for Records {
    type LogId = Stored<wire::LogId>;
    type LogPayload = Stored<wire::Payload>;
    type Vote = Stored<wire::RaftVote>;
    type Callback = OnSync;
    type UserData = ();

    fn log_index(id: &Self::LogId) -> u64 {
        id.0.index
    }

    fn payload_size(payload: &Self::LogPayload) -> u64 {
        payload.0.encoded_len() as u64
    }
}

/// A protobuf message as a field of the log's records.
#[derive(Debug, Clone, PartialEq, Eq)]
struct Stored<M>(M);

impl<M: Message> Encode for Stored<M> {
    fn encode<W: io::Write>(&self, writer: W) -> Result<usize> {
        Encode::encode(&self.0.encode_to_vec(), writer)
    }
}

impl<M: Message + Default> Decode for Stored<M> {
    fn decode<R: io::Read>(reader: R) -> Result<Self> {
        let bytes: Vec<u8> = Decode::decode(reader)?;
        let message = M::decode(bytes::Bytes::from(bytes));
        message.map(Self).map_err(|error| Error::new(io::ErrorKind::InvalidData, error))
    }
}

impl Ord for Stored<wire::LogId> {
    fn cmp(&self, other: &Self) -> Ordering {
        convert::log_id(self.0).cmp(&convert::log_id(other.0))
    }
}

impl PartialOrd for Stored<wire::LogId> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl PartialOrd for Stored<wire::RaftVote> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        convert::vote(self.0).partial_cmp(&convert::vote(other.0))
    }
}

/// Called once, with the result of a sync, or with an error if the log's writer has given up.
struct OnSync(Option<Box<dyn FnOnce(Result<()>) + Send>>);

impl OnSync {
    fn new(then: impl FnOnce(Result<()>) + Send + 'static) -> Self {
        Self(Some(Box::new(then)))
    }
}

impl raft_log::Callback for OnSync {
    fn send(mut self, result: Result<()>) {
        if let Some(then) = self.0.take() {
            then(result);
        }
    }
}

impl Drop for OnSync {
    fn drop(&mut self) {
        if let Some(then) = self.0.take() {
            then(Err(Error::other("the log can no longer be written")));
        }
    }
}
