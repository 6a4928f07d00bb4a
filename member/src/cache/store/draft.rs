//! A file on its way into the store.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use d1sync_node::client::{CallError, Reply};
use d1sync_node::{blocking, disk, lock, now};
use d1sync_proto::cache::CachedFile;
use d1sync_proto::dataone::Verifier;
use tokio::sync::OwnedSemaphorePermit;

use super::entry::{measure, open_plain};
use super::{Entry, Key, Store};

const BYTES_FOR_ONE_WRITE: usize = 1 << 20;
const LONGEST_FILE_NAME: usize = 200;

#[derive(Default)]
pub struct Progress {
    pub received: AtomicU64,
    /// Zero while it is not known.
    pub expected: AtomicU64,
    /// Whether a reader has been told to come back for it.
    pub is_awaited: AtomicBool,
}

/// It ends in [`Self::seal`] or [`Self::discard`], and holds its room until it is dropped.
pub struct Draft {
    store: Arc<Store>,
    key: Key,
    folder: PathBuf,
    file_name: String,
    progress: Arc<Progress>,
    /// Among its repository's downloads.
    turn: Option<OwnedSemaphorePermit>,
    claim: Option<OwnedSemaphorePermit>,
    /// What other files have been evicted for.
    room: u64,
    /// Over all attempts.
    pub downloaded: u64,
    /// The file, its size and its CRC-32.
    whole: Option<(File, u64, u32)>,
}

/// What is done with the bytes, off the async threads.
struct Sink {
    file: File,
    crc: crc32fast::Hasher,
    verifier: Option<Verifier>,
}

impl Draft {
    /// A file's own name is kept, as far as it is tame, for those who fetch it by another protocol.
    pub async fn begin(
        store: Arc<Store>,
        key: Key,
        progress: Arc<Progress>,
        turn: Option<OwnedSemaphorePermit>,
    ) -> io::Result<Self> {
        let id = hex::encode(d1sync_node::random::<16>()?);
        let folder = disk::sharded(&store.root.join(&key.repository), &id, 1);
        let last = key.name.rsplit('/').next().unwrap_or_default();
        let tame = last.replace(|c: char| !c.is_ascii_alphanumeric() && !"._-".contains(c), "_");
        let tame =
            tame[tame.len().saturating_sub(LONGEST_FILE_NAME)..].trim_start_matches(['.', '-']);
        let file_name = if tame.is_empty() { "_" } else { tame }.to_owned();
        let folder = blocking(move || fs::create_dir_all(&folder).map(|()| folder)).await?;
        let (claim, room, downloaded, whole) = Default::default();
        Ok(Self { store, key, folder, file_name, progress, turn, claim, room, downloaded, whole })
    }

    pub fn path(&self) -> PathBuf {
        self.folder.join(&self.file_name)
    }

    /// As a script gets it.
    pub fn local_name(&self) -> String {
        self.store.local_name(&self.key.repository, &self.path())
    }

    pub fn largest(&self) -> u64 {
        self.store.bounds.bytes
    }

    /// Whether this many bytes fit beside the other downloads now.
    pub fn try_claim(&mut self, size: u64) -> bool {
        self.progress.expected.store(size, Ordering::Relaxed);
        let shares = self.store.shares_for(size);
        self.claim = self.store.shares.clone().try_acquire_many_owned(shares).ok();
        self.claim.is_some()
    }

    /// Waits until they do, and meanwhile leaves its turn to smaller files. Those ahead have deadlines.
    pub async fn claim(&mut self, size: u64) {
        if self.try_claim(size) {
            return;
        }
        let turns = self.turn.take().map(|turn| turn.semaphore().clone());
        let shares = self.store.shares_for(size);
        self.claim = self.store.shares.clone().acquire_many_owned(shares).await.ok();
        if let Some(turns) = turns {
            self.turn = turns.acquire_owned().await.ok();
        }
    }

    /// Takes the body, in the place of any earlier attempt's. It is `PastLimit` if it is longer
    /// than it should be, or than the cache.
    pub async fn receive(
        &mut self,
        mut reply: Reply,
        verifier: Option<Verifier>,
    ) -> Result<(), CallError> {
        let (path, limit) = (self.path(), verifier.as_ref().map_or(self.largest(), Verifier::size));
        let file = blocking(move || File::create(path)).await?;
        let mut sink = Sink { file, crc: crc32fast::Hasher::new(), verifier };
        let (mut pending, mut size, mut has_ended) = (Vec::new(), 0, false);
        while !has_ended {
            let chunk = reply.chunk(limit).await?;
            has_ended = chunk.is_none();
            let chunk = chunk.unwrap_or_default();
            pending.extend_from_slice(&chunk);
            size += chunk.len() as u64;
            self.downloaded += chunk.len() as u64;
            self.progress.received.store(size, Ordering::Relaxed);
            if has_ended || pending.len() >= BYTES_FOR_ONE_WRITE {
                self.make_room_for(size).await;
                (sink, pending) = blocking(move || sink.write(pending)).await?;
            }
        }
        sink.verifier.map(Verifier::finish).transpose().map_err(CallError::Invalid)?;
        self.whole = Some((sink.file, size, sink.crc.finalize()));
        Ok(())
    }

    /// For a file that a script is writing: makes room for as much as there is by now.
    pub async fn follow(&mut self) {
        let size = tokio::fs::symlink_metadata(self.path()).await.map_or(0, |it| it.len());
        self.progress.received.store(size, Ordering::Relaxed);
        self.downloaded = size;
        if size <= self.largest() {
            self.make_room_for(size).await;
        }
    }

    /// Takes the file that a script has written. False if there is none.
    pub async fn adopt(&mut self) -> io::Result<bool> {
        self.follow().await;
        let path = self.path();
        self.whole = blocking(move || disk::if_present(measured(&path))).await?;
        Ok(self.whole.is_some())
    }

    pub async fn seal(&mut self, version: String, media_type: Option<String>) -> io::Result<Entry> {
        let (file, size, crc32) = self.whole.take().ok_or(io::ErrorKind::UnexpectedEof)?;
        let (key, folder, file_name) =
            (self.key.clone(), self.folder.clone(), self.file_name.clone());
        let (name, fetched_at) = (key.name.clone(), now());
        let record = CachedFile { name, version, file_name, size, crc32, media_type, fetched_at };
        blocking(move || Entry::seal(key, record, folder, &file)).await
    }

    /// Hands its room over to the `entry` that it has become.
    pub fn keep(mut self, entry: Arc<Entry>) {
        self.store.insert(entry, std::mem::take(&mut self.room));
    }

    pub async fn discard(self) {
        if let Err(error) = tokio::fs::remove_dir_all(&self.folder).await {
            tracing::warn!("cannot remove {}: {error}", self.folder.display());
        }
    }

    async fn make_room_for(&mut self, size: u64) {
        let more = size.saturating_sub(self.room);
        self.room += more;
        lock(&self.store.state).incoming += more;
        self.store.evict().await;
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        lock(&self.store.state).incoming -= self.room;
    }
}

impl Sink {
    /// Gives the buffer back, empty.
    fn write(mut self, mut bytes: Vec<u8>) -> io::Result<(Self, Vec<u8>)> {
        self.crc.update(&bytes);
        self.verifier.iter_mut().for_each(|verifier| verifier.update(&bytes));
        self.file.write_all(&bytes)?;
        bytes.clear();
        Ok((self, bytes))
    }
}

fn measured(path: &Path) -> io::Result<(File, u64, u32)> {
    let file = open_plain(path)?;
    let (size, crc) = measure(&file)?;
    Ok((file, size, crc))
}
