//! The bytes of science metadata and resource maps, which stay out of the Raft log.
//!
//! They are synced on a majority before the commit that names them (`copies`). The other
//! coordinators follow the event feed and fetch what they lack (`catch_up`). Now and then each
//! checks what it has, and removes what no commit came to name (`upkeep`).

mod catch_up;
mod copies;
mod upkeep;

use std::collections::{HashMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::{fs, io};

pub use catch_up::copy_new;
pub use copies::chunks_of_blob;
use d1sync_node::disk::{self, Blob, BlobStore, DataDir};
use d1sync_node::{blocking, lock};
use d1sync_proto::BlobId;
use tokio::sync::Semaphore;
pub use upkeep::keep_up;

/// Batches on their way to one peer. Past this, it gets a batch only if the majority needs it, and
/// is otherwise left to catch up by itself.
const BATCHES_IN_FLIGHT: usize = 32;

/// The layout of blobs, in a data directory and in a backup.
pub fn store_in(root: &Path, scratch: PathBuf) -> BlobStore {
    BlobStore::new(root.join("blobs"), scratch, 1)
}

pub struct LocalBlobs {
    pub files: BlobStore,
    /// Holds our notes as well as the blobs, so that they are lost together.
    root: PathBuf,
    complete_through: AtomicU64,
    /// While orphans are being collected: the blobs that have been stored since that began.
    stored_lately: Mutex<Option<HashSet<BlobId>>>,
    /// By seat.
    places_in_flight: Mutex<HashMap<u64, Arc<Semaphore>>>,
}

impl LocalBlobs {
    const CURSOR: &str = "complete-through";

    pub fn open(directory: &DataDir) -> io::Result<Self> {
        let root = directory.join("blobs");
        disk::create_directory(&root)?;
        let cursor = disk::if_present(fs::read_to_string(root.join(Self::CURSOR)))?;
        Ok(Self {
            files: store_in(directory.root(), directory.scratch()),
            root,
            complete_through: cursor.and_then(|text| text.parse().ok()).unwrap_or(0).into(),
            stored_lately: Mutex::default(),
            places_in_flight: Mutex::default(),
        })
    }

    /// The last event up to which we hold every blob that any coordinator holds.
    pub fn complete_through(&self) -> u64 {
        self.complete_through.load(Ordering::SeqCst)
    }

    fn places_towards(&self, seat: u64) -> Arc<Semaphore> {
        let mut by_seat = lock(&self.places_in_flight);
        by_seat.entry(seat).or_insert_with(|| Arc::new(Semaphore::new(BATCHES_IN_FLIGHT))).clone()
    }

    pub async fn store(self: &Arc<Self>, blobs: Vec<Blob>) -> io::Result<()> {
        let this = self.clone();
        blocking(move || {
            if let Some(stored_lately) = &mut *lock(&this.stored_lately) {
                stored_lately.extend(blobs.iter().map(|blob| blob.id().clone()));
            }
            this.files.store(blobs)
        })
        .await
    }

    pub async fn open_verified(self: &Arc<Self>, id: &BlobId) -> io::Result<Option<fs::File>> {
        let (this, id) = (self.clone(), id.clone());
        blocking(move || this.files.open_verified(&id)).await
    }
}
