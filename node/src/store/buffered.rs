//! Keeps the newest batches in memory, and hands them to an engine together, in the background.
//!
//! ```text
//! write ──▶ fresh layer ──▶ sinking layer ──▶ engine
//! ```
//!
//! No engine holds the only copy of anything, so none has to be up to date. A lock that comes and
//! goes within one layer never reaches the engine, and a counter reaches it once. A writer waits for
//! the engine only while both layers are full. A layer keeps each version of a row, so a view is three pointers and a number.

use std::collections::{BTreeMap, HashSet};
use std::io::{Error, Result};
use std::ops::Bound;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError, SyncSender};
use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock, RwLockReadGuard};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use super::lines::Lines;
use super::transaction::{Change, overlay};
use super::{Batch, Engine, Read, Rows, View, being_replaced, past};
use crate::lock;

const LONGEST_STAY: Duration = Duration::from_secs(1);
/// What a row takes in a layer, besides its key and value.
const BYTES_FOR_A_ROW: usize = 128;

pub struct Buffered {
    shared: Arc<Shared>,
    /// The fresh layer starts to sink at this size. At twice that, writers wait.
    layer_bytes: usize,
    sinker: Option<(SyncSender<()>, JoinHandle<()>)>,
}

struct Shared {
    engine: Box<dyn Engine>,
    /// `None` while the rows are being replaced.
    current: Mutex<Option<Stack>>,
    /// The number of batches written. Held through a write, so that no layer sinks with half of one.
    version: Mutex<u64>,
    /// Held while the engine is being written.
    sinking: Mutex<()>,
    failure: OnceLock<String>,
}

/// The state as of one version.
#[derive(Clone)]
struct Stack {
    version: u64,
    fresh: Arc<Layer>,
    sinking: Arc<Layer>,
    base: Arc<View>,
    lines: Arc<Mutex<Lines>>,
}

#[derive(Default)]
struct Layer {
    rows: RwLock<BTreeMap<Vec<u8>, Versions>>,
    /// Of its keys. Most lookups miss, and the tree would take a dozen cache misses to say so.
    hashes: RwLock<HashSet<u32>>,
    bytes: AtomicUsize,
}

/// The oldest first.
type Versions = Vec<(u64, Option<Vec<u8>>)>;

impl Buffered {
    pub fn new(engine: Box<dyn Engine>, layer_bytes: usize) -> Result<Self> {
        let current = Mutex::new(Some(Stack::on(engine.view()?, 0)));
        let (version, sinking, failure) = Default::default();
        let shared = Arc::new(Shared { engine, current, version, sinking, failure });

        let ((wake, woken), for_sinker) = (mpsc::sync_channel(1), shared.clone());
        let sinker = thread::Builder::new().name("store-writer".to_owned()).spawn(move || {
            while woken.recv_timeout(LONGEST_STAY) != Err(RecvTimeoutError::Disconnected) {
                // The next write reports it.
                for_sinker.sink().ok();
            }
        })?;
        Ok(Self { shared, layer_bytes, sinker: Some((wake, sinker)) })
    }
}

impl Engine for Buffered {
    /// It never waits, and so may be called on an async thread.
    fn view(&self) -> Result<View> {
        Ok(Box::new(self.shared.stack()?))
    }

    fn write(&self, batch: Batch) -> Result<()> {
        let mut version = lock(&self.shared.version);
        self.shared.check()?;
        let Stack { fresh, lines, .. } = self.shared.stack()?;
        *version += 1;
        let puts = batch.iter().filter(|(_, value)| value.is_some()).map(|(key, _)| key);
        lock(&lines).note_puts(*version, puts);
        let bytes = fresh.add(*version, batch);
        lock(&self.shared.current).iter_mut().for_each(|stack| stack.version = *version);
        drop(version);

        if bytes > 2 * self.layer_bytes {
            drop(lock(&self.shared.sinking));
        }
        if let Some((wake, _)) = self.sinker.as_ref().filter(|_| bytes > self.layer_bytes) {
            wake.try_send(()).ok();
        }
        Ok(())
    }

    fn replace_all(&self, rows: Rows<'_>) -> Result<()> {
        let shared = &self.shared;
        let (_sinking, version) = (lock(&shared.sinking), lock(&shared.version));
        *lock(&shared.current) = None;
        shared.engine.replace_all(rows)?;
        *lock(&shared.current) = Some(Stack::on(shared.engine.view()?, *version));
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        self.shared.sink()?;
        self.shared.engine.flush()
    }
}

impl Drop for Buffered {
    fn drop(&mut self) {
        if let Some((wake, sinker)) = self.sinker.take() {
            drop(wake);
            sinker.join().ok();
        }
        self.shared.sink().ok();
    }
}

impl Shared {
    fn stack(&self) -> Result<Stack> {
        lock(&self.current).clone().ok_or_else(being_replaced)
    }

    fn check(&self) -> Result<()> {
        self.failure.get().map_or(Ok(()), |failure| Err(Error::other(failure.clone())))
    }

    /// Writes the fresh layer to the engine. If that fails, it stays in the views.
    fn sink(&self) -> Result<()> {
        let _sinking = lock(&self.sinking);
        self.check()?;
        let between_writes = lock(&self.version);
        let Stack { fresh: layer, base, .. } = self.stack()?;
        if layer.rows().is_empty() {
            return Ok(());
        }
        for stack in lock(&self.current).iter_mut() {
            stack.sinking = std::mem::take(&mut stack.fresh);
        }
        drop(between_writes);

        let written = layer.net_changes(&**base).and_then(|batch| self.engine.write(batch));
        let view = written.and_then(|()| self.engine.view());
        let view = Arc::new(view.inspect_err(|error| _ = self.failure.set(error.to_string()))?);
        for stack in lock(&self.current).iter_mut() {
            (stack.sinking, stack.base) = (Arc::default(), view.clone());
        }
        Ok(())
    }
}

impl Stack {
    fn on(base: View, version: u64) -> Self {
        let lines = Arc::new(Mutex::new(Lines::starting_at(version)));
        Self { version, fresh: Arc::default(), sinking: Arc::default(), base: base.into(), lines }
    }
}

impl Read for Stack {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let hash = hash_of(key);
        for layer in [&self.fresh, &self.sinking] {
            if read(&layer.hashes).contains(&hash)
                && let Some(value) = layer.rows().get(key).and_then(|it| as_of(it, self.version))
            {
                return Ok(value.clone());
            }
        }
        self.base.get(key)
    }

    fn scan(&self, from: &[u8], before: &[u8]) -> Rows<'_> {
        [&self.sinking, &self.fresh]
            .into_iter()
            .fold(self.base.scan(from, before), |rows, layer| {
                overlay(rows, layer.changes(from, before, self.version))
            })
    }

    fn scan_line(&self, prefix: &[u8]) -> Rows<'_> {
        let (from, end) = (lock(&self.lines).front(prefix, self.version), past(prefix.to_vec()));
        let mut rows = self.scan(&from, &end).peekable();
        match rows.peek() {
            Some(Ok((first, _))) => lock(&self.lines).note_front(prefix, self.version, first),
            None => lock(&self.lines).note_front(prefix, self.version, &end),
            Some(Err(_)) => {}
        }
        Box::new(rows)
    }
}

impl Layer {
    fn rows(&self) -> RwLockReadGuard<'_, BTreeMap<Vec<u8>, Versions>> {
        read(&self.rows)
    }

    /// Returns the layer's size.
    fn add(&self, version: u64, batch: Batch) -> usize {
        let hashes = batch.keys().map(|key| hash_of(key));
        self.hashes.write().unwrap_or_else(PoisonError::into_inner).extend(hashes);
        let (mut rows, mut bytes) = (self.rows.write().unwrap_or_else(PoisonError::into_inner), 0);
        for (key, value) in batch {
            bytes += BYTES_FOR_A_ROW + key.len() + value.as_ref().map_or(0, Vec::len);
            rows.entry(key).or_insert_with(|| Vec::with_capacity(1)).push((version, value));
        }
        self.bytes.fetch_add(bytes, Ordering::Relaxed) + bytes
    }

    /// It takes the lock for each step, so that a slow reader holds up no writer.
    fn changes(
        &self,
        from: &[u8],
        before: &[u8],
        version: u64,
    ) -> impl Iterator<Item = Change> + use<'_> {
        let (mut cursor, before) = (Bound::Included(from.to_vec()), before.to_vec());
        std::iter::from_fn(move || {
            let rows = self.rows();
            let rest = rows.range::<Vec<u8>, _>((cursor.as_ref(), Bound::Unbounded));
            let (key, value) =
                rest.take_while(|(key, _)| **key < before).find_map(|(key, versions)| {
                    Some((key.clone(), as_of(versions, version)?.clone()))
                })?;
            cursor = Bound::Excluded(key.clone());
            Some((key, value))
        })
    }

    /// The last version of each row, but for those that came and went without `base` having them.
    fn net_changes(&self, base: &dyn Read) -> Result<Batch> {
        let mut changes = Vec::new();
        for (key, versions) in self.rows().iter() {
            match &versions[..] {
                [(_, Some(_)), .., (_, None)] if base.get(key)?.is_none() => {}
                [.., (_, value)] => changes.push((key.clone(), value.clone())),
                [] => {}
            }
        }
        Ok(Batch::from_iter(changes))
    }
}

fn as_of(versions: &Versions, version: u64) -> Option<&Option<Vec<u8>>> {
    versions.iter().rev().find(|(written, _)| *written <= version).map(|(_, value)| value)
}

fn hash_of(key: &[u8]) -> u32 {
    crc32fast::hash(key)
}

fn read<T>(lock: &RwLock<T>) -> RwLockReadGuard<'_, T> {
    lock.read().unwrap_or_else(PoisonError::into_inner)
}
