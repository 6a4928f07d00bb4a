//! One cached file on disk. All of this blocks.
//!
//! ```text
//! files/REPOSITORY/3f/9c…e1/table.csv    the bytes
//!                          /.record      what they are; its date is that of their last use
//! ```
//!
//! The record is written once the bytes are whole and synced, so a folder without one is a leftover.
//! No folder's name is used twice, so a script that outlives us cannot reach a file that is served.

use std::fs::{self, File};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::SystemTime;

use d1sync_node::{disk, lock};
use d1sync_proto::cache::CachedFile;
use prost::Message;
use rustix::fs::{Mode, OFlags};

use super::Key;

const RECORD: &str = ".record";

pub struct Entry {
    pub key: Key,
    pub record: CachedFile,
    folder: PathBuf,
    /// The date that the file had when its checksum was last found right, in this process.
    good_as_of: Mutex<Option<SystemTime>>,
    /// Bytes that were downloaded, and have yet to be served once.
    unearned: AtomicU64,
}

impl Entry {
    /// For a `file` that has just been written in `folder`.
    pub fn seal(key: Key, record: CachedFile, folder: PathBuf, file: &File) -> io::Result<Self> {
        file.sync_data()?;
        disk::replace_file(&folder.join(RECORD), &record.encode_to_vec())?;
        let (good_as_of, unearned) = (Some(file.metadata()?.modified()?), record.size.into());
        Ok(Self { key, record, folder, good_as_of: good_as_of.into(), unearned })
    }

    /// With the time of its last use, which a leftover lacks.
    pub fn load(repository: &str, folder: PathBuf) -> io::Result<(Self, Option<SystemTime>)> {
        let stored = fs::read(folder.join(RECORD)).ok();
        let record = stored.and_then(|bytes| CachedFile::decode(&*bytes).ok()).filter(|record| {
            let found = fs::symlink_metadata(folder.join(&record.file_name));
            found.is_ok_and(|found| found.is_file() && found.len() == record.size)
        });
        let (record, used) = match record {
            Some(record) => (record, Some(fs::metadata(folder.join(RECORD))?.modified()?)),
            None => (CachedFile { file_name: file_in(&folder)?, ..CachedFile::default() }, None),
        };
        let key = Key { repository: repository.to_owned(), name: record.name.clone() };
        Ok((Self { key, record, folder, good_as_of: None.into(), unearned: 0.into() }, used))
    }

    pub fn path(&self) -> PathBuf {
        self.folder.join(&self.record.file_name)
    }

    /// The file, unless it has to be [checked](Self::check) first. This counts as a use.
    pub fn open(&self) -> io::Result<Option<File>> {
        let Some(file) = disk::if_present(open_plain(&self.path()))? else { return Ok(None) };
        let found = file.metadata()?;
        if found.len() != self.record.size || Some(found.modified()?) != *lock(&self.good_as_of) {
            return Ok(None);
        }
        // The date orders evictions after a restart, and nothing else.
        File::open(self.folder.join(RECORD)).and_then(|it| it.set_modified(SystemTime::now())).ok();
        Ok(Some(file))
    }

    /// Whether the file is as it was written. It is read through after a start, and after a change.
    pub fn check(&self) -> io::Result<bool> {
        let file = open_plain(&self.path())?;
        let modified = Some(file.metadata()?.modified()?);
        let is_good = modified == *lock(&self.good_as_of)
            && file.metadata()?.len() == self.record.size
            || measure(&file)? == (self.record.size, self.record.crc32);
        *lock(&self.good_as_of) = modified.filter(|_| is_good);
        Ok(is_good)
    }

    /// Of so many bytes that are served, those that no download has paid for.
    pub fn saved_by_serving(&self, bytes: u64) -> u64 {
        let pay = |left: u64| Some(left.saturating_sub(bytes));
        let before = self.unearned.fetch_update(Ordering::Relaxed, Ordering::Relaxed, pay);
        bytes.saturating_sub(before.unwrap_or(0))
    }

    /// After this, no restart brings it back.
    pub fn remove_record(&self) -> io::Result<()> {
        disk::if_present(fs::remove_file(self.folder.join(RECORD))).map(drop)
    }

    pub fn remove(&self) -> io::Result<()> {
        disk::if_present(fs::remove_dir_all(&self.folder)).map(drop)
    }
}

/// A script may have left a link or a pipe in the place of a file.
pub fn open_plain(path: &Path) -> io::Result<File> {
    let flags = OFlags::RDONLY | OFlags::CLOEXEC | OFlags::NOFOLLOW | OFlags::NONBLOCK;
    match rustix::fs::open(path, flags, Mode::empty()).map(File::from) {
        Ok(file) if file.metadata()?.is_file() => Ok(file),
        Ok(_) | Err(rustix::io::Errno::LOOP) => Err(io::ErrorKind::NotFound.into()),
        Err(error) => Err(error.into()),
    }
}

/// Its size and CRC-32.
pub fn measure(mut file: &File) -> io::Result<(u64, u32)> {
    let (mut buffer, mut crc, mut size) = (vec![0; 256 << 10], crc32fast::Hasher::new(), 0);
    loop {
        match file.read(&mut buffer)? {
            0 => return Ok((size, crc.finalize())),
            count => {
                crc.update(&buffer[..count]);
                size += count as u64;
            }
        }
    }
}

/// The name of the bytes in a leftover, or nothing.
fn file_in(folder: &Path) -> io::Result<String> {
    let names = fs::read_dir(folder)?.filter_map(|it| it.ok()?.file_name().into_string().ok());
    Ok(names.filter(|name| !name.starts_with('.')).min().unwrap_or_default())
}
