//! The cached files in the order of their last use, so that eviction never looks at the disk.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::time::SystemTime;

use super::{Entry, Key};

#[derive(Default)]
pub struct Index {
    turns: HashMap<Key, u64>,
    /// The oldest first, each with the time of its last use.
    by_turn: BTreeMap<u64, (SystemTime, Arc<Entry>)>,
    last_turn: u64,
    bytes: u64,
}

impl Index {
    pub fn files(&self) -> u64 {
        self.turns.len() as u64
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// It becomes the newest. Returns the one that it replaces.
    pub fn insert(&mut self, entry: Arc<Entry>, used: SystemTime) -> Option<Arc<Entry>> {
        let replaced = self.remove(&entry.key);
        self.last_turn += 1;
        self.bytes += entry.record.size;
        self.turns.insert(entry.key.clone(), self.last_turn);
        self.by_turn.insert(self.last_turn, (used, entry));
        replaced
    }

    pub fn touch(&mut self, key: &Key, now: SystemTime) -> Option<Arc<Entry>> {
        let entry = self.remove(key)?;
        self.insert(entry.clone(), now);
        Some(entry)
    }

    pub fn remove(&mut self, key: &Key) -> Option<Arc<Entry>> {
        let (_, entry) = self.by_turn.remove(&self.turns.remove(key)?)?;
        self.bytes -= entry.record.size;
        Some(entry)
    }

    /// When the oldest was last used.
    pub fn oldest_use(&self) -> Option<SystemTime> {
        self.by_turn.values().next().map(|(used, _)| *used)
    }

    pub fn remove_oldest(&mut self) -> Option<Arc<Entry>> {
        let key = self.by_turn.values().next()?.1.key.clone();
        self.remove(&key)
    }
}
