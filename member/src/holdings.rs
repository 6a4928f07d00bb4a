//! A member's objects: the files, which are the truth, and an index that is rebuilt from them.

use std::io::{self, Result};
use std::sync::Mutex;
use std::time::Duration;

use anyhow::{Context, ensure};
use d1sync_node::catalog::{self, RECORDS};
use d1sync_node::disk::{self, Blob, DataDir};
use d1sync_node::store::{Engine, SledEngine, Table, Transaction, View};
use d1sync_node::{lock, now};
use d1sync_proto::dataone::SystemMetadata;
use d1sync_proto::state::{Nothing, Record};
use d1sync_proto::{BlobId, NodeId, Pid, Timestamp};

use crate::hashstore::HashStore;
use crate::outbox::{Entry, Outbox};

/// One row, once the index has every object in the files.
const INDEX_IS_WHOLE: Table<Nothing> = Table::new(b'W');

pub struct Holdings {
    pub node: NodeId,
    pub files: HashStore,
    pub outbox: Outbox,
    index: Box<dyn Engine>,
    /// Without a coordinator, an outbox entry has done its job when its change is finished.
    keeps_outbox: bool,
    /// The date of the last change. Locked through each, so objects appear in the order of their dates.
    last_change: Mutex<Timestamp>,
    pub directory: DataDir,
}

#[derive(Debug)]
pub enum NotCreated {
    Taken(Pid),
    Failed(io::Error),
}

impl From<io::Error> for NotCreated {
    fn from(error: io::Error) -> Self {
        Self::Failed(error)
    }
}

impl Holdings {
    pub fn open(directory: DataDir, node: NodeId, keeps_outbox: bool) -> anyhow::Result<Self> {
        let cannot_use = format!("cannot use the data directory {}", directory.root().display());
        Self::recover(directory, node, keeps_outbox).context(cannot_use)
    }

    fn recover(directory: DataDir, node: NodeId, keeps_outbox: bool) -> anyhow::Result<Self> {
        let name = directory.join("node-id");
        match disk::if_present(std::fs::read_to_string(&name))? {
            Some(owner) => {
                ensure!(node == owner.trim(), "it belongs to {}, not to {node}", owner.trim())
            }
            None => disk::replace_file(&name, format!("{node}\n").as_bytes())?,
        }
        let holdings = Self {
            node,
            files: HashStore::open(&directory)?,
            outbox: Outbox::new(&directory),
            index: Box::new(SledEngine::open(&directory.join("sled"))?),
            keeps_outbox,
            last_change: Mutex::new(Timestamp::MIN),
            directory,
        };
        if INDEX_IS_WHOLE.get(&*holdings.view()?, ())?.is_none() {
            for object in holdings.files.all() {
                let (meta, blob) = object?;
                holdings.add_to_index(meta, blob)?;
            }
            holdings.change_index(|txn| INDEX_IS_WHOLE.update(txn, (), |Nothing {}| ()))?;
        }
        for entry in holdings.outbox.entries() {
            holdings.settle(entry?)?;
        }
        Ok(holdings)
    }

    pub fn view(&self) -> Result<View> {
        self.index.view()
    }

    pub fn has(&self, pid: &Pid) -> Result<bool> {
        Ok(RECORDS.get(&*self.view()?, pid)?.is_some())
    }

    /// Stores a new object, with the fields that are this member's to set. Returns once it is durable.
    pub fn create(&self, meta: SystemMetadata, bytes: Blob) -> std::result::Result<(), NotCreated> {
        let mut last_change = lock(&self.last_change);
        for id in [&meta.identifier].into_iter().chain(&meta.series_id) {
            if catalog::find(&*self.view()?, id)?.is_some() || self.files.get(id)?.is_some() {
                return Err(NotCreated::Taken(id.clone()));
            }
        }
        *last_change = now().floor_to_millis().max(*last_change + Duration::from_millis(1));
        let meta = SystemMetadata {
            serial_version: Some(1),
            submitter: meta.submitter.or_else(|| Some(meta.rights_holder.clone())),
            date_uploaded: Some(*last_change),
            date_modified: Some(*last_change),
            origin_member_node: Some(self.node.clone()),
            authoritative_member_node: Some(self.node.clone()),
            replicas: Vec::new(),
            ..meta
        };
        let entry = self.outbox.add(&meta.identifier, bytes.id())?;
        let stored = self.files.put(&meta, bytes);
        let settled = self.settle(entry);
        Ok(stored.and(settled)?)
    }

    /// Finishes a change that has reached the files, and undoes one that has not.
    fn settle(&self, entry: Entry) -> Result<()> {
        let object = self.files.get(&entry.pid)?;
        let Some((meta, blob)) = object else {
            self.files.undo_put(&entry.pid, &entry.blob)?;
            return entry.remove();
        };
        self.add_to_index(meta, blob)?;
        self.index.flush()?;
        self.outbox.has_news.notify_one();
        if self.keeps_outbox { Ok(()) } else { entry.remove() }
    }

    fn add_to_index(&self, meta: SystemMetadata, blob: BlobId) -> Result<()> {
        let record =
            Record { meta, blob: Some(blob), source: self.node.clone(), ..Record::default() };
        self.change_index(|txn| {
            let replaced = RECORDS.get(txn, &record.meta.identifier)?;
            catalog::put(txn, &record, replaced.as_ref());
            Ok(())
        })
    }

    fn change_index(&self, change: impl FnOnce(&mut Transaction) -> Result<()>) -> Result<()> {
        let view = self.view()?;
        let mut txn = Transaction::new(&*view);
        change(&mut txn)?;
        let batch = txn.into_batch();
        drop(view);
        self.index.write(batch)
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::path::Path;

    use d1sync_node::disk::Spool;
    use d1sync_proto::dataone::Algorithm;

    use super::*;

    fn open(root: &Path) -> Holdings {
        // Each opening gets an index of its own, as after a power cut.
        disk::if_present(fs::remove_dir_all(root.join("sled"))).unwrap();
        Holdings::open(DataDir::open(root, "member").unwrap(), "urn:node:A".parse().unwrap(), false)
            .unwrap()
    }

    fn object(pid: &str, bytes: &str) -> (SystemMetadata, Blob) {
        let meta = SystemMetadata {
            identifier: pid.parse().unwrap(),
            format_id: "text/plain".parse().unwrap(),
            rights_holder: "CN=Owner".parse().unwrap(),
            checksum: Algorithm::Md5.checksum(bytes.as_bytes()),
            ..SystemMetadata::default()
        };
        (meta, Spool::from(bytes.as_bytes().to_vec()).into_blob().unwrap())
    }

    fn files(root: &Path) -> Vec<(String, Vec<u8>)> {
        let read = |path: std::path::PathBuf| {
            (path.strip_prefix(root).unwrap().display().to_string(), fs::read(&path).unwrap())
        };
        let mut files: Vec<_> = disk::files_below(root).flatten().map(read).collect();
        files.sort();
        files
    }

    #[test]
    fn the_files_are_where_dataones_indexer_looks_for_them() {
        let root = tempfile::tempdir().unwrap();
        let (meta, bytes) = object("abc", "");
        open(root.path()).create(meta, bytes).unwrap();

        let (of_pid, of_bytes) = (
            "ba/78/16/bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad",
            "e3/b0/c4/4298fc1c149afbf4c8996fb92427ae41e4649b934ca495991b7852b855",
        );
        let found = files(&root.path().join("store"));
        assert_eq!(found[0].0, "hashstore.yaml");
        assert!(
            found[1].0.starts_with(&format!("metadata/{of_pid}/23c91fd2"))
                && found[1].0.ends_with("798a")
        );
        assert_eq!(found[2], (format!("objects/{of_bytes}"), Vec::new()));
        assert_eq!(found[3], (format!("refs/cids/{of_bytes}"), b"abc\n".to_vec()));
        assert_eq!(
            found[4],
            (format!("refs/pids/{of_pid}"), of_bytes.replace('/', "").into_bytes())
        );
    }

    #[test]
    fn a_create_that_died_before_its_last_file_leaves_nothing_and_spares_shared_bytes() {
        let root = tempfile::tempdir().unwrap();
        let (holdings, store) = (open(root.path()), root.path().join("store"));
        let (meta, bytes) = object("kept", "shared");
        holdings.create(meta, bytes).unwrap();
        let before = files(&store);

        for (meta, bytes) in [object("twin", "shared"), object("lone", "its own")] {
            holdings.outbox.add(&meta.identifier, bytes.id()).unwrap();
            holdings.files.put(&meta, bytes).unwrap();
        }
        for (name, _) in files(&store)
            .iter()
            .filter(|file| file.0.starts_with("metadata") && !before.contains(file))
        {
            fs::remove_file(store.join(name)).unwrap();
        }
        drop(holdings);

        let holdings = open(root.path());
        assert_eq!(files(&store), before);
        assert_eq!(
            ["kept", "twin"].map(|pid| holdings.has(&pid.parse().unwrap()).unwrap()),
            [true, false]
        );
        assert_eq!(holdings.outbox.entries().count(), 0);
    }
}
