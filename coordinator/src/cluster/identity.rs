//! Who this coordinator is. `--id` names its seat; its Raft id belongs to its data directory, and
//! is drawn at random. So one that has lost its disk is a new node, which has promised nothing.

use std::path::PathBuf;
use std::sync::Mutex;
use std::{fs, io};

use anyhow::{bail, ensure};
use d1sync_node::disk::{self, DataDir};
use d1sync_node::{lock, random};
use d1sync_proto::cluster;
use d1sync_proto::state::Holder;
use prost::Message;

use super::RESTORED_SNAPSHOT;
use super::raft::LogStore;

const REMEDY: &str = "empty the directory, and this coordinator rejoins its cluster";

pub struct Identity {
    pub seat: u64,
    pub raft_id: u64,
    path: PathBuf,
    stored: Mutex<cluster::Identity>,
}

impl Identity {
    /// Reads or draws the identity that goes with `log`, and counts this start.
    pub fn open(directory: &DataDir, seat: u64, log: &LogStore) -> anyhow::Result<Self> {
        let path = directory.join("identity");
        let mut stored = match disk::if_present(fs::read(&path))? {
            Some(bytes) => cluster::Identity::decode(&*bytes).unwrap_or_default(),
            None if !log.is_blank() => bail!("its identity file is missing; {REMEDY}"),
            None => {
                cluster::Identity { seat, raft_id: random_id()?, ..cluster::Identity::default() }
            }
        };
        ensure!(stored.raft_id != 0, "its identity file is damaged; {REMEDY}");
        ensure!(stored.seat == seat, "it belongs to seat {}, but --id is {seat}", stored.seat);

        let has_state = log.bounds().1.is_some() || directory.join("snapshot").exists();
        if log.is_blank() && stored.cluster_id.is_some() {
            ensure!(!stored.has_served && !has_state, "its Raft log is missing or empty; {REMEDY}");
            // It stopped before its first vote, or has lost it. As a new node it is safe either way.
            (stored.raft_id, stored.cluster_id) = (random_id()?, None);
        } else if !has_state && directory.join(RESTORED_SNAPSHOT).exists() {
            // It stopped in the middle of founding, before it called anyone.
            stored.cluster_id = None;
        }
        let identity = Self { seat, raft_id: stored.raft_id, path, stored: Mutex::new(stored) };
        identity.change(|stored| stored.run += 1)?;
        Ok(identity)
    }

    pub fn holder(&self) -> Holder {
        Holder { raft_id: self.raft_id, run: lock(&self.stored).run }
    }

    pub fn cluster_id(&self) -> Option<u64> {
        lock(&self.stored).cluster_id
    }

    /// Joins this cluster, unless it belongs to one. Returns the one to which it now belongs.
    pub fn adopt(&self, offered: u64) -> io::Result<u64> {
        self.change(|stored| *stored.cluster_id.get_or_insert(offered))
    }

    pub fn note_has_served(&self) -> io::Result<()> {
        self.change(|stored| stored.has_served = true)
    }

    /// The change takes effect only once it is durable.
    fn change<T>(&self, change: impl FnOnce(&mut cluster::Identity) -> T) -> io::Result<T> {
        let mut stored = lock(&self.stored);
        let mut changed = *stored;
        let result = change(&mut changed);
        if changed != *stored {
            disk::replace_file(&self.path, &changed.encode_to_vec())?;
            *stored = changed;
        }
        Ok(result)
    }
}

/// Never zero, which stands for "nobody" in Raft's first entry and in a call's metadata.
pub fn random_id() -> io::Result<u64> {
    Ok(u64::from_be_bytes(random()?).max(1))
}
