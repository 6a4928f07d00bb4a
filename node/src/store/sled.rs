//! The engine on sled 0.34, which needs help with two things.
//!
//! **Views.** A sled scan sees writes made while it runs. So before a batch is applied, the values
//! that it replaces are copied into every open view, which prefers them to what sled now has.
//!
//! **Trust.** sled outlives a killed process, but does not sync, and so cannot be trusted after a
//! power cut. A marker file says in which boot of the machine it was opened, or that it was closed
//! and synced, and how large its file was. If that does not fit, the directory is emptied, and the
//! owner fills it again from its own durable files.

use std::fs;
use std::io::{Error, ErrorKind, Result};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use super::transaction::overlay;
use super::{Batch, Engine, Read, Rows, View};
use crate::{disk, lock};

const CACHE_BYTES: u64 = 128 << 20;
const ROWS_IN_A_LOADING_BATCH: usize = 4096;
const CLOSED: &str = "closed";

pub struct SledEngine(Arc<Shared>);

struct Shared {
    db: sled::Db,
    /// Held through each write, so that a view opens between batches.
    views: Mutex<Vec<Weak<OldValues>>>,
    /// Odd while the rows are being replaced. A view is good only in its own generation.
    generation: AtomicU64,
    /// Declared after `db`, so that it is dropped once sled has stopped writing.
    marker: Marker,
}

type OldValues = Mutex<Batch>;

impl SledEngine {
    /// Opens what the directory holds if that can be trusted, and else starts empty.
    pub fn open(directory: &Path) -> Result<Self> {
        let open = || sled::Config::new().path(directory).cache_capacity(CACHE_BYTES).open();
        // On a damaged file sled may panic rather than fail.
        let kept = Marker::vouches_for(directory).then(|| std::panic::catch_unwind(open));
        let db = match kept {
            Some(Ok(Ok(db))) => db,
            _ => {
                if disk::if_present(fs::remove_dir_all(directory))?.is_some() {
                    tracing::warn!("{} may have lost writes; rebuilding it", directory.display());
                }
                open()?
            }
        };
        let marker = Marker::new(directory)?;
        Ok(Self(Arc::new(Shared { db, views: Mutex::default(), generation: 0.into(), marker })))
    }
}

impl Shared {
    /// After any error from sled, the next start rebuilds it.
    fn checked<T>(&self, result: sled::Result<T>) -> Result<T> {
        result.map_err(|error| {
            self.marker.is_broken.store(true, Ordering::SeqCst);
            self.marker.withdraw().ok();
            Error::other(format!("{} failed: {error}", self.marker.directory.display()))
        })
    }

    fn apply(&self, batch: Batch) -> Result<()> {
        let mut writes = sled::Batch::default();
        for (key, value) in batch {
            match value {
                Some(value) => writes.insert(key, value),
                None => writes.remove(key),
            }
        }
        self.checked(self.db.apply_batch(writes))
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.checked(self.db.get(key))?.map(|value| value.to_vec()))
    }
}

impl Drop for Shared {
    fn drop(&mut self) {
        self.checked(self.db.flush()).ok();
    }
}

impl Engine for SledEngine {
    fn view(&self) -> Result<View> {
        let mut views = lock(&self.0.views);
        let generation = self.0.generation.load(Ordering::SeqCst);
        if generation % 2 == 1 {
            return Err(being_replaced());
        }
        let old_values = Arc::default();
        views.retain(|view| view.strong_count() > 0);
        views.push(Arc::downgrade(&old_values));
        Ok(Box::new(SledView { shared: self.0.clone(), old_values, generation }))
    }

    fn write(&self, batch: Batch) -> Result<()> {
        let views = lock(&self.0.views);
        let open: Vec<_> = views.iter().filter_map(Weak::upgrade).collect();
        if !open.is_empty() {
            for key in batch.keys() {
                let old = self.0.get(key)?;
                for view in &open {
                    lock(view).entry(key.clone()).or_insert_with(|| old.clone());
                }
            }
        }
        self.0.apply(batch)?;
        self.0.marker.note_size()
    }

    fn replace_all(&self, mut rows: Rows<'_>) -> Result<()> {
        let shared = &self.0;
        let views = lock(&shared.views);
        shared.generation.fetch_or(1, Ordering::SeqCst);
        drop(views);
        let was_broken = shared.marker.is_broken.swap(true, Ordering::SeqCst);
        shared.marker.withdraw()?;

        shared.checked(shared.db.clear())?;
        loop {
            let next = rows.by_ref().take(ROWS_IN_A_LOADING_BATCH);
            let batch: Batch = next
                .map(|row| row.map(|(key, value)| (key, Some(value))))
                .collect::<Result<_>>()?;
            if batch.is_empty() {
                break;
            }
            shared.apply(batch)?;
        }
        shared.checked(shared.db.flush())?;

        shared.marker.is_broken.store(was_broken, Ordering::SeqCst);
        shared.marker.note_size()?;
        shared.generation.fetch_add(1, Ordering::SeqCst);
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        self.0.checked(self.0.db.flush())?;
        self.0.marker.note_size()
    }
}

fn being_replaced() -> Error {
    Error::new(ErrorKind::ResourceBusy, "the state is being replaced by a snapshot")
}

struct SledView {
    shared: Arc<Shared>,
    old_values: Arc<OldValues>,
    generation: u64,
}

impl SledView {
    fn check_generation(&self) -> Result<()> {
        let is_current = self.shared.generation.load(Ordering::SeqCst) == self.generation;
        if is_current { Ok(()) } else { Err(being_replaced()) }
    }
}

impl Read for SledView {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        // In this order: if sled's value is too new, the old one has already been saved.
        let current = self.shared.get(key)?;
        self.check_generation()?;
        Ok(lock(&self.old_values).get(key).cloned().unwrap_or(current))
    }

    fn scan(&self, from: &[u8], before: &[u8]) -> Rows<'_> {
        let mut rows = self.shared.db.range(from..before.max(from));
        let mut has_failed = false;
        let current = std::iter::from_fn(move || {
            let row = self.shared.checked(rows.next().transpose());
            let row = self.check_generation().and(row).transpose().filter(|_| !has_failed)?;
            has_failed = row.is_err();
            Some(row.map(|(key, value)| (key.to_vec(), value.to_vec())))
        });
        overlay(Box::new(current), || lock(&self.old_values), from, before)
    }
}

/// The file that vouches for the directory: `BOOT SIZE`, or `closed SIZE`.
struct Marker {
    directory: PathBuf,
    /// The size in the file, or zero if there is no file.
    noted_size: AtomicU64,
    is_broken: AtomicBool,
}

impl Marker {
    const NAME: &str = "trusted";

    fn vouches_for(directory: &Path) -> bool {
        let text = fs::read_to_string(directory.join(Self::NAME)).unwrap_or_default();
        let Some((when, size)) = text.split_once(' ') else { return false };
        let is_whole = size.parse().is_ok_and(|size: u64| size <= data_size(directory));
        is_whole && (when == CLOSED || boot_id().is_some_and(|boot| boot == when))
    }

    fn new(directory: &Path) -> Result<Self> {
        let marker =
            Self { directory: directory.to_owned(), noted_size: 0.into(), is_broken: false.into() };
        marker.withdraw()?;
        marker.note_size()?;
        Ok(marker)
    }

    fn withdraw(&self) -> Result<()> {
        self.noted_size.store(0, Ordering::SeqCst);
        disk::if_present(fs::remove_file(self.directory.join(Self::NAME)))?;
        disk::sync(&self.directory)
    }

    /// Not synced: after a power cut, a marker of the last boot is worth as much as none.
    fn note_size(&self) -> Result<()> {
        let size = data_size(&self.directory);
        if self.is_broken.load(Ordering::SeqCst)
            || self.noted_size.swap(size, Ordering::SeqCst) == size
        {
            return Ok(());
        }
        let text = format!("{} {size}", boot_id().unwrap_or_default());
        fs::write(self.directory.join(Self::NAME), text)
    }

    fn close(&self) -> Result<()> {
        for path in disk::files_below(&self.directory) {
            disk::sync(&path?)?;
        }
        disk::if_present(disk::sync(&self.directory.join("blobs")))?;
        let text = format!("{CLOSED} {}", data_size(&self.directory));
        disk::replace_file(&self.directory.join(Self::NAME), text.as_bytes())
    }
}

impl Drop for Marker {
    fn drop(&mut self) {
        if !*self.is_broken.get_mut() {
            // Without the mark, the worst that follows is a rebuild.
            self.close().ok();
        }
    }
}

fn data_size(directory: &Path) -> u64 {
    fs::metadata(directory.join("db")).map_or(0, |file| file.len())
}

/// Linux only. Elsewhere every unclean stop counts as a power cut.
fn boot_id() -> Option<String> {
    Some(fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?.trim().to_owned())
}
