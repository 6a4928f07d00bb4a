//! The files, laid out as DataONE's HashStore so that its indexer can read them in place. With H
//! for SHA-256 in hex, and S for cutting that into three levels of two digits:
//!
//! | Path | Content |
//! |---|---|
//! | `objects/S(H(bytes))` | the bytes |
//! | `refs/cids/S(H(bytes))` | the PIDs that have them, one to a line |
//! | `refs/pids/S(H(pid))` | `H(bytes)` |
//! | `metadata/S(H(pid))/H(pid + namespace)` | the system metadata |
//! | `deleted/S(H(pid))` | the PID, if it has been deleted; HashStore has no such thing |
//!
//! An object exists once its system metadata does, so that file is written last.

use std::fs;
use std::io::{Error, Result};
use std::path::{Path, PathBuf};

use d1sync_node::disk::{self, Blob, BlobStore, DataDir};
use d1sync_proto::dataone::{Algorithm, SystemMetadata};
use d1sync_proto::{BlobId, Document, Pid, Version, XmlLimits};

const DEPTH: usize = 3;
const NAMESPACE: &str = "https://ns.dataone.org/service/types/v2.0#SystemMetadata";

pub struct HashStore {
    root: PathBuf,
    pub objects: BlobStore,
}

impl HashStore {
    pub fn open(directory: &DataDir) -> Result<Self> {
        let root = directory.join("store");
        let store = Self {
            objects: BlobStore::new(root.join("objects"), directory.scratch(), DEPTH),
            root,
        };
        let settings = store.root.join("hashstore.yaml");
        if !settings.try_exists()? {
            let algorithms =
                Algorithm::ALL.map(|algorithm| format!("- \"{}\"\n", algorithm.name())).concat();
            let text = format!(
                "store_depth: {DEPTH}\nstore_width: 2\nstore_algorithm: \"SHA-256\"\n\
                 store_metadata_namespace: \"{NAMESPACE}\"\nstore_default_algo_list:\n{algorithms}"
            );
            store.write(&settings, &text)?;
        }
        Ok(store)
    }

    /// Returns once the object is durable. One call at a time, since objects can share a file.
    pub fn put(&self, meta: &SystemMetadata, bytes: Blob) -> Result<()> {
        let (pid, id) = (&meta.identifier, bytes.id().clone());
        self.objects.store([bytes])?;
        self.write(&self.content_ref(&id), &format!("{}{pid}\n", self.others_with(&id, pid)?))?;
        self.write(&self.pid_ref(pid), &id.to_string())?;
        self.put_metadata(meta)
    }

    pub fn put_metadata(&self, meta: &SystemMetadata) -> Result<()> {
        self.write(&self.metadata(&meta.identifier), &meta.to_xml(Version::V2))
    }

    /// From here on the object is deleted, and [`Self::remove`] is to clear it away.
    pub fn put_tombstone(&self, pid: &Pid) -> Result<()> {
        self.write(&self.tombstone(pid), &format!("{pid}\n"))
    }

    pub fn is_deleted(&self, pid: &Pid) -> Result<bool> {
        self.tombstone(pid).try_exists()
    }

    /// Removes the files of an object that is deleted, or whose `put` did not finish.
    pub fn remove(&self, pid: &Pid, id: &BlobId) -> Result<()> {
        let metadata = self.metadata(pid);
        if disk::if_present(fs::remove_file(&metadata))?.is_some() {
            // Or a power cut could bring back a record whose other files are gone.
            metadata.parent().map_or(Ok(()), disk::sync)?;
        }
        disk::if_present(fs::remove_file(self.pid_ref(pid)))?;
        let others = self.others_with(id, pid)?;
        if others.is_empty() {
            disk::if_present(fs::remove_file(self.content_ref(id)))?;
            return self.objects.remove(id);
        }
        self.write(&self.content_ref(id), &others)
    }

    pub fn get(&self, pid: &Pid) -> Result<Option<(SystemMetadata, BlobId)>> {
        let path = self.metadata(pid);
        (path.try_exists()? && !self.is_deleted(pid)?).then(|| self.read(&path)).transpose()
    }

    pub fn all(&self) -> impl Iterator<Item = Result<(SystemMetadata, BlobId)>> {
        disk::files_below(&self.root.join("metadata")).map(|path| self.read(&path?))
    }

    fn read(&self, path: &Path) -> Result<(SystemMetadata, BlobId)> {
        let damaged = |path: &Path, how: String| {
            Error::other(format!("{} is damaged: {how}", path.display()))
        };
        let limits = XmlLimits { max_bytes: u64::MAX, ..XmlLimits::default() };
        let meta = SystemMetadata::from_xml(&fs::read(path)?, limits)
            .map_err(|error| damaged(path, error.to_string()))?;
        let reference = self.pid_ref(&meta.identifier);
        let id = disk::if_present(fs::read_to_string(&reference))?
            .and_then(|hex| BlobId::from_hex(&hex));
        Ok((meta, id.ok_or_else(|| damaged(&reference, "it names no object".to_owned()))?))
    }

    /// The lines of the other PIDs that have these bytes.
    fn others_with(&self, id: &BlobId, pid: &Pid) -> Result<String> {
        let all = disk::if_present(fs::read_to_string(self.content_ref(id)))?.unwrap_or_default();
        Ok(all.lines().filter(|line| pid != line).flat_map(|line| [line, "\n"]).collect())
    }

    fn write(&self, path: &Path, text: &str) -> Result<()> {
        disk::replace_file_via(self.objects.scratch(), path, text.as_bytes())
    }

    fn content_ref(&self, id: &BlobId) -> PathBuf {
        disk::sharded(&self.root.join("refs/cids"), &id.to_string(), DEPTH)
    }

    fn pid_ref(&self, pid: &Pid) -> PathBuf {
        disk::sharded(&self.root.join("refs/pids"), &hash(pid.as_str()), DEPTH)
    }

    fn tombstone(&self, pid: &Pid) -> PathBuf {
        disk::sharded(&self.root.join("deleted"), &hash(pid.as_str()), DEPTH)
    }

    fn metadata(&self, pid: &Pid) -> PathBuf {
        let folder = disk::sharded(&self.root.join("metadata"), &hash(pid.as_str()), DEPTH);
        folder.join(hash(&format!("{pid}{NAMESPACE}")))
    }
}

fn hash(text: &str) -> String {
    Algorithm::Sha256.checksum(text.as_bytes()).value
}
