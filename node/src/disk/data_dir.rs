//! A server's data directory: locked against a second process, and marked with what it holds.

use std::fs::{self, File, TryLockError};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};

use super::{create_directory, if_present, replace_file};

/// The newest layout that this binary can open, and the one that it writes. Each format 2 only adds to
/// format 1, but what it adds, an older binary would pass over.
fn format_version(role: &str) -> u32 {
    if ["member", "coordinator"].contains(&role) { 2 } else { 1 }
}

pub struct DataDir {
    root: PathBuf,
    /// The system releases the lock when the process ends, however it ends.
    _lock: File,
}

impl DataDir {
    /// Opens or creates the directory of a server in this `role`, and empties its scratch space.
    pub fn open(root: &Path, role: &str) -> anyhow::Result<Self> {
        Self::prepare(root, role).with_context(|| cannot_use(root))
    }

    /// Whether what is there is for this `role` and release. It writes nothing, and takes no lock.
    pub fn check(root: &Path, role: &str) -> anyhow::Result<()> {
        check_format(root, role).map(drop).with_context(|| cannot_use(root))
    }

    fn prepare(root: &Path, role: &str) -> anyhow::Result<Self> {
        create_directory(root)?;
        let is_marked = check_format(root, role)?;
        let lock = File::create(root.join("lock"))?;
        match lock.try_lock() {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => bail!("it is locked by another d1sync process"),
            Err(TryLockError::Error(error)) => return Err(error.into()),
        }
        if !is_marked {
            let mark = format!("d1sync {role} {}\n", format_version(role));
            replace_file(&root.join("format"), mark.as_bytes())?;
        }
        let directory = Self { root: root.to_owned(), _lock: lock };
        if_present(fs::remove_dir_all(directory.scratch()))?;
        create_directory(&directory.scratch())?;
        Ok(directory)
    }

    pub fn root(&self) -> &Path {
        &self.root
    }

    pub fn join(&self, name: &str) -> PathBuf {
        self.root.join(name)
    }

    /// For files that are still being written. It is on the same file system as their places.
    pub fn scratch(&self) -> PathBuf {
        self.root.join("scratch")
    }
}

fn cannot_use(root: &Path) -> String {
    format!("cannot use the data directory {}", root.display())
}

/// Whether the directory is marked as of the newest format already; an error if it is not ours to use.
fn check_format(root: &Path, role: &str) -> anyhow::Result<bool> {
    let Some(mark) = if_present(fs::read_to_string(root.join("format")))? else {
        // These are emptied or rebuilt at will, which must not happen to somebody else's files.
        for name in ["scratch", "sled", "fjall", "index"]
            .into_iter()
            .chain((role == "cache").then_some("files"))
        {
            ensure!(!root.join(name).exists(), "it has a {name} folder, but no format file");
        }
        return Ok(false);
    };
    let ["d1sync", found_role, version] = mark.split_whitespace().collect::<Vec<_>>()[..] else {
        bail!("its format file is not one of d1sync's");
    };
    ensure!(found_role == role, "it belongs to a {found_role}, not to a {role}");
    let (found, newest) = (version.parse::<u32>().unwrap_or(u32::MAX), format_version(role));
    ensure!(
        found <= newest,
        "it has format version {version}, and this d1sync reads up to version {newest}; use a newer d1sync"
    );
    Ok(found == newest)
}
