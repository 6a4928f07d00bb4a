//! The cached files of all repositories, within one size.
//!
//! The disk is read through once, at the start. From then on an index in memory says what to evict.
//! An evicted file is gone at once for new readers, and is removed when the last of its old ones has
//! let go of its [`Entry`].

mod draft;
mod entry;
mod index;

use std::collections::HashMap;
use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use d1sync_node::{blocking, lock};
pub use draft::{Draft, Progress};
pub use entry::Entry;
use index::Index;
use tokio::sync::Semaphore;

use super::script::{Call, Script};

/// The cache's size is cut into this many, so that a semaphore can hand it out to downloads. A file
/// that is smaller than one share needs none, and so never waits behind a large one.
const SHARES: u32 = 1000;
const FILES_FOR_ONE_DELETE_SCRIPT: usize = 15;

#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Key {
    pub repository: String,
    /// A path or a PID.
    pub name: String,
}

pub struct Bounds {
    pub bytes: u64,
    pub files: u64,
    pub idle_time: Duration,
}

#[derive(Default, Clone, Copy)]
pub struct Tally {
    pub files: u64,
    pub bytes: u64,
    pub evicted_for_room: u64,
    pub evicted_as_idle: u64,
}

pub struct Store {
    root: PathBuf,
    pub bounds: Bounds,
    /// By repository.
    delete_scripts: HashMap<String, Script>,
    shares: Arc<Semaphore>,
    state: Mutex<State>,
    sweeping: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct State {
    index: Index,
    /// The bytes of downloads so far.
    incoming: u64,
    /// Out of the index, and whole on disk.
    evicted: Vec<Arc<Entry>>,
    /// Without their records, and waiting for their readers to end.
    lingering: Vec<Arc<Entry>>,
    /// Without readers, and waiting for their delete script.
    for_scripts: Vec<Arc<Entry>>,
    evicted_for_room: u64,
    evicted_as_idle: u64,
}

impl Store {
    /// Blocks. What a crash has left is removed by the first [`Self::evict`].
    pub fn open(
        root: PathBuf,
        mut bounds: Bounds,
        delete_scripts: HashMap<String, Script>,
    ) -> io::Result<Self> {
        // It holds private objects. Its group is for a server of another protocol.
        DirBuilder::new().recursive(true).mode(0o750).create(&root)?;
        let (mut found, mut state) = (Vec::new(), State::default());
        for repository in folders_in(&root)? {
            let name = repository.file_name().unwrap_or_default().to_string_lossy();
            for shard in folders_in(&repository)? {
                for folder in folders_in(&shard)? {
                    found.push(Entry::load(&name, folder)?);
                }
            }
        }
        found.sort_by_key(|(_, used)| *used);
        for (entry, used) in found {
            let unwanted = match used {
                Some(used) => state.index.insert(entry.into(), used.min(SystemTime::now())),
                None => Some(entry.into()),
            };
            state.evicted.extend(unwanted);
        }
        // Only the bounds evict, so a disk that filled up first would stay full.
        let disk = rustix::fs::statvfs(&root)?;
        let room = state.index.bytes() + disk.f_bavail.saturating_mul(disk.f_frsize) / 10 * 9;
        if room < bounds.bytes {
            tracing::warn!("the disk has no room for --max-size, so {room} bytes are the limit");
            bounds.bytes = room.max(1);
        }
        let (shares, sweeping) = (Arc::new(Semaphore::new(SHARES as usize)), Default::default());
        Ok(Self { root, bounds, delete_scripts, shares, state: state.into(), sweeping })
    }

    /// It becomes the last to be evicted.
    pub fn get(&self, key: &Key) -> Option<Arc<Entry>> {
        lock(&self.state).index.touch(key, SystemTime::now())
    }

    pub fn forget(&self, key: &Key) {
        let state = &mut *lock(&self.state);
        state.evicted.extend(state.index.remove(key));
    }

    /// For one that is not to be kept, but that has readers.
    pub fn turn_away(&self, entry: Arc<Entry>) {
        lock(&self.state).evicted.push(entry);
    }

    pub fn tally(&self) -> Tally {
        let State { ref index, evicted_for_room, evicted_as_idle, .. } = *lock(&self.state);
        Tally { files: index.files(), bytes: index.bytes(), evicted_for_room, evicted_as_idle }
    }

    /// Gets back within the bounds. It returns once the files are gone, but for those that have
    /// readers, and those of which a script must hear first.
    pub async fn evict(self: &Arc<Self>) {
        if self.choose_victims() {
            // A request that is given up must not leave it half done.
            tokio::spawn(self.clone().sweep()).await.ok();
        }
    }

    async fn sweep(self: Arc<Self>) {
        let _alone = self.sweeping.lock().await;
        let evicted = std::mem::take(&mut lock(&self.state).evicted);
        let evicted = on_disk(evicted, Entry::remove_record).await;
        let unread = {
            let state = &mut *lock(&self.state);
            state.lingering.extend(evicted);
            let unread = state.lingering.extract_if(.., |entry| Arc::strong_count(entry) == 1);
            let (for_scripts, others): (Vec<_>, _) =
                unread.partition(|entry| self.delete_scripts.contains_key(&entry.key.repository));
            state.for_scripts.extend(for_scripts);
            others
        };
        on_disk(unread, Entry::remove).await;
    }

    /// A script may be slow, so no download or reader waits for this.
    pub async fn run_delete_scripts(&self) {
        let mut entries = std::mem::take(&mut lock(&self.state).for_scripts);
        for (repository, script) in &self.delete_scripts {
            let own = Vec::from_iter(entries.extract_if(.., |it| it.key.repository == *repository));
            for entries in own.chunks(FILES_FOR_ONE_DELETE_SCRIPT) {
                let files = entries.iter().filter(|entry| !entry.record.file_name.is_empty());
                let names = Vec::from_iter(files.map(|it| self.local_name(repository, &it.path())));
                if !names.is_empty()
                    && let Err(failure) = script.run(Call::with(names)).await
                {
                    tracing::warn!(repository, "the delete script {failure}");
                }
                on_disk(entries.to_vec(), Entry::remove).await;
            }
        }
    }

    /// Returns whether there is anything to remove.
    fn choose_victims(&self) -> bool {
        let (state, Bounds { bytes, files, idle_time }) = (&mut *lock(&self.state), &self.bounds);
        while let Some(used) = state.index.oldest_use() {
            if used.elapsed().is_ok_and(|idle| idle > *idle_time) {
                state.evicted_as_idle += 1;
            } else if state.index.bytes() + state.incoming > *bytes || state.index.files() > *files
            {
                state.evicted_for_room += 1;
            } else {
                break;
            }
            state.evicted.extend(state.index.remove_oldest());
        }
        !state.evicted.is_empty() || state.lingering.iter().any(|it| Arc::strong_count(it) == 1)
    }

    /// From the repository's folder on, with a slash in front.
    fn local_name(&self, repository: &str, path: &Path) -> String {
        format!("/{}", path.strip_prefix(self.root.join(repository)).unwrap_or(path).display())
    }

    fn shares_for(&self, size: u64) -> u32 {
        let shares = u128::from(size) * u128::from(SHARES) / u128::from(self.bounds.bytes);
        shares.min(SHARES.into()) as u32
    }

    /// It takes the place of `room` bytes that were incoming.
    fn insert(&self, entry: Arc<Entry>, room: u64) {
        let state = &mut *lock(&self.state);
        state.incoming -= room;
        state.evicted.extend(state.index.insert(entry, SystemTime::now()));
    }
}

/// What cannot be removed now is tried again at the next start.
async fn on_disk(
    entries: Vec<Arc<Entry>>,
    remove: fn(&Entry) -> io::Result<()>,
) -> Vec<Arc<Entry>> {
    let removed = blocking(move || {
        for entry in &entries {
            if let Err(error) = remove(entry) {
                tracing::warn!("cannot remove {}: {error}", entry.path().display());
            }
        }
        io::Result::Ok(entries)
    });
    removed.await.unwrap_or_default()
}

fn folders_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let mut folders = Vec::new();
    for found in fs::read_dir(folder)? {
        let found = found?;
        if found.file_type()?.is_dir() && found.file_name() != "lost+found" {
            folders.push(found.path());
        }
    }
    Ok(folders)
}
