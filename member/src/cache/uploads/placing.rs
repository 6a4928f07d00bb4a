//! Putting a file into a folder: whole, durably, and with this thread's rights. All of this blocks.

use std::fs::File;
use std::io::Write;
use std::os::fd::{AsRawFd, OwnedFd};

use rustix::fs::{
    Access, AtFlags, CWD, FileType, Mode, OFlags, accessat, fsync, linkat, mkdirat, openat,
    renameat, statat, unlinkat,
};
use rustix::io::Errno;

use crate::cache::folder::{Folder, HIDDEN_PREFIX, beneath, refusal};
use crate::cache::path::FilePath;
use crate::cache::refusal::{Refusal, Result};

pub struct NewFile<'a> {
    path: &'a FilePath,
    parent: OwnedFd,
    file: File,
    /// Its name until it is whole. Where the file system can, it has none at all until then, so that
    /// no crash leaves a part of it.
    hidden_name: String,
    has_name: bool,
}

impl<'a> NewFile<'a> {
    pub fn begin(folder: &Folder, path: &'a FilePath) -> Result<Self> {
        let (parent, _) = make_folders(folder, path, path.names().count().saturating_sub(1))?;
        let hidden_name = format!("{HIDDEN_PREFIX}{}", hex::encode(d1sync_node::random::<16>()?));
        is_free(&parent, path).map_err(|error| refusal(error, path))?;
        let open = |name: &str, flags| {
            openat(
                &parent,
                name,
                flags | OFlags::WRONLY | OFlags::CLOEXEC,
                Mode::from_raw_mode(0o666),
            )
        };
        let (file, has_name) = match open(".", OFlags::TMPFILE) {
            Err(Errno::OPNOTSUPP) => (open(&hidden_name, OFlags::CREATE | OFlags::EXCL), true),
            nameless => (nameless, false),
        };
        let file = file.map_err(|error| refusal(error, path))?.into();
        Ok(Self { path, parent, file, hidden_name, has_name })
    }

    pub fn write(&mut self, bytes: &[u8]) -> Result<()> {
        Ok(self.file.write_all(bytes)?)
    }

    /// Returns whether there was none before.
    pub fn put_in_place(mut self) -> Result<bool> {
        self.rename().map_err(|error| refusal(error, self.path))
    }

    fn rename(&mut self) -> rustix::io::Result<bool> {
        fsync(&self.file)?;
        let is_new = is_free(&self.parent, self.path)?;
        if !self.has_name {
            let own = format!("/proc/self/fd/{}", self.file.as_raw_fd());
            linkat(CWD, own, &self.parent, &self.hidden_name, AtFlags::SYMLINK_FOLLOW)?;
            self.has_name = true;
        }
        renameat(&self.parent, &self.hidden_name, &self.parent, last_name(self.path))?;
        self.has_name = false;
        fsync(&self.parent).map(|()| is_new)
    }
}

impl Drop for NewFile<'_> {
    fn drop(&mut self) {
        if self.has_name {
            unlinkat(&self.parent, &self.hidden_name, AtFlags::empty()).ok();
        }
    }
}

/// Returns whether it is new.
pub fn make_folder(folder: &Folder, path: &FilePath) -> Result<bool> {
    make_folders(folder, path, path.names().count()).map(|(_, is_new)| is_new)
}

/// Opens the folder that the first `depth` names lead to, and makes those that are missing.
fn make_folders(folder: &Folder, path: &FilePath, depth: usize) -> Result<(OwnedFd, bool)> {
    if path.names().any(|name| name.starts_with(HIDDEN_PREFIX)) {
        return Err(Refusal::bad_request(format!("no name may start with {HIDDEN_PREFIX}")));
    }
    let made = folder.root().and_then(|root| {
        let open = |path: &str| beneath(&root, path, OFlags::RDONLY | OFlags::DIRECTORY);
        let (mut so_far, mut here, mut is_new) = (".".to_owned(), open(".")?, false);
        for name in path.names().take(depth) {
            so_far = format!("{so_far}/{name}");
            is_new = match mkdirat(&here, name, Mode::from_raw_mode(0o777)) {
                Err(Errno::EXIST) => false,
                made => made.and_then(|()| fsync(&here)).map(|()| true)?,
            };
            here = open(&so_far)?;
        }
        Ok((here, is_new))
    });
    made.map_err(|error| refusal(if error == Errno::NOTDIR { Errno::EXIST } else { error }, path))
}

/// An error if something is there that may not be replaced: anything but a file that we could write.
fn is_free(parent: &OwnedFd, path: &FilePath) -> rustix::io::Result<bool> {
    let name = last_name(path);
    match statat(parent, name, AtFlags::SYMLINK_NOFOLLOW)
        .map(|it| FileType::from_raw_mode(it.st_mode))
    {
        Ok(FileType::RegularFile) => {
            accessat(parent, name, Access::WRITE_OK, AtFlags::EACCESS).map(|()| false)
        }
        Ok(FileType::Directory) => Err(Errno::ISDIR),
        Ok(_) => Err(Errno::EXIST),
        Err(Errno::NOENT) => Ok(true),
        Err(error) => Err(error),
    }
}

fn last_name(path: &FilePath) -> &str {
    path.names().last().unwrap_or(".")
}
