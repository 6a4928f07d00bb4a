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

pub struct Identity {
    pub seat: u64,
    pub raft_id: u64,
    run: u64,
    path: PathBuf,
    cluster_id: Mutex<Option<u64>>,
}

impl Identity {
    /// Reads or draws the identity, and counts this start. It has to come before the log is
    /// opened, since that makes a missing log look like an empty one.
    pub fn open(directory: &DataDir, seat: u64) -> anyhow::Result<Self> {
        const REMEDY: &str = "empty the directory, and this coordinator rejoins its cluster";
        let path = directory.join("identity");
        let is_wal = |file: io::Result<PathBuf>| {
            file.is_ok_and(|file| file.extension().is_some_and(|extension| extension == "wal"))
        };
        let has_log = disk::files_below(&directory.join("log")).any(is_wal);
        let stored = match disk::if_present(fs::read(&path))? {
            Some(bytes) => cluster::Identity::decode(&*bytes).unwrap_or_default(),
            None if has_log => bail!("its identity file is missing; {REMEDY}"),
            None => cluster::Identity { seat, raft_id: random_id()?, run: 0, cluster_id: None },
        };
        ensure!(stored.raft_id != 0, "its identity file is damaged; {REMEDY}");
        ensure!(has_log || stored.cluster_id.is_none(), "its Raft log is missing; {REMEDY}");
        ensure!(stored.seat == seat, "it belongs to seat {}, but --id is {seat}", stored.seat);

        let cluster_id = Mutex::new(stored.cluster_id);
        let identity =
            Self { seat, raft_id: stored.raft_id, run: stored.run + 1, path, cluster_id };
        identity.save(stored.cluster_id)?;
        Ok(identity)
    }

    pub fn holder(&self) -> Holder {
        Holder { raft_id: self.raft_id, run: self.run }
    }

    pub fn cluster_id(&self) -> Option<u64> {
        *lock(&self.cluster_id)
    }

    /// Joins this cluster, unless it belongs to one. Returns the one to which it now belongs.
    pub fn adopt(&self, offered: u64) -> io::Result<u64> {
        let mut cluster_id = lock(&self.cluster_id);
        if cluster_id.is_none() {
            self.save(Some(offered))?;
        }
        Ok(*cluster_id.get_or_insert(offered))
    }

    /// For a node that stopped between adopting a cluster and writing anything for it.
    pub fn forget_cluster(&self) -> io::Result<()> {
        lock(&self.cluster_id).take().map_or(Ok(()), |_| self.save(None))
    }

    fn save(&self, cluster_id: Option<u64>) -> io::Result<()> {
        let Self { seat, raft_id, run, .. } = *self;
        disk::replace_file(
            &self.path,
            &cluster::Identity { seat, raft_id, run, cluster_id }.encode_to_vec(),
        )
    }
}

/// Never zero, which stands for "nobody" in Raft's first entry and in a call's metadata.
pub fn random_id() -> io::Result<u64> {
    Ok(u64::from_be_bytes(random()?).max(1))
}
