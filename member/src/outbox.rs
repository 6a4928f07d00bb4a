//! A file for each change that the coordinators have yet to hear of. It is synced before the
//! change begins, and so also says what to finish or undo after a crash.

use std::fs;
use std::io::Result;
use std::path::PathBuf;

use d1sync_node::disk::{self, DataDir};
use d1sync_node::random;
use d1sync_proto::{BlobId, Pid};
use tokio::sync::Notify;

pub struct Outbox {
    folder: PathBuf,
    scratch: PathBuf,
    pub has_news: Notify,
}

pub struct Entry {
    pub pid: Pid,
    pub blob: BlobId,
    /// The revision that is to be linked to this one, if this one has reached the files.
    pub obsoletes: Option<Pid>,
    path: PathBuf,
}

impl Outbox {
    pub fn new(directory: &DataDir) -> Self {
        Self {
            folder: directory.join("outbox"),
            scratch: directory.scratch(),
            has_news: Notify::new(),
        }
    }

    pub fn add(&self, pid: &Pid, blob: &BlobId, obsoletes: Option<&Pid>) -> Result<Entry> {
        let path = self.folder.join(hex::encode(random::<16>()?));
        let third = obsoletes.map(|old| format!("{old}\n")).unwrap_or_default();
        disk::replace_file_via(&self.scratch, &path, format!("{pid}\n{blob}\n{third}").as_bytes())?;
        Ok(Entry { pid: pid.clone(), blob: blob.clone(), obsoletes: obsoletes.cloned(), path })
    }

    /// In no order, which the coordinators do not need.
    pub fn entries(&self) -> impl Iterator<Item = Result<Entry>> + Send + use<> {
        let read = |path: PathBuf| {
            let text = disk::if_present(fs::read(&path))?.unwrap_or_default();
            Ok(Entry::parse(&String::from_utf8_lossy(&text), path))
        };
        disk::files_below(&self.folder).filter_map(move |path| path.and_then(read).transpose())
    }
}

impl Entry {
    fn parse(text: &str, path: PathBuf) -> Option<Self> {
        let mut lines = text.lines();
        let (pid, blob) = (lines.next()?.parse().ok()?, BlobId::from_hex(lines.next()?)?);
        Some(Self { pid, blob, obsoletes: lines.next().and_then(|old| old.parse().ok()), path })
    }

    /// Not synced: an entry that comes back only makes for one push too many.
    pub fn remove(self) -> Result<()> {
        disk::if_present(fs::remove_file(self.path)).map(drop)
    }
}
