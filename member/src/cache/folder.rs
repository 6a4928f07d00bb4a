//! A local folder. The kernel resolves every path *beneath* it, so no symbolic link leads out,
//! whenever it is swapped in. All of this blocks.

use std::fs::{File, Metadata};
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use axum::http::StatusCode;
use rustix::fs::{Dir, Mode, OFlags, ResolveFlags, openat2};
use rustix::io::Errno;

use super::listing::Item;
use super::path::FilePath;
use super::refusal::{Refusal, Result};

/// For an upload that is under way.
pub const HIDDEN_PREFIX: &str = ".d1sync-upload-";
const MOST_LISTED: usize = 100_000;

#[derive(Debug, Clone)]
pub struct Folder(pub PathBuf);

pub enum Found {
    File(File, Metadata),
    Folder,
}

impl Folder {
    /// Opened for each request, so that it can be mounted anew.
    pub fn root(&self) -> rustix::io::Result<OwnedFd> {
        rustix::fs::open(&self.0, OFlags::PATH | OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())
    }

    pub fn check(&self) -> io::Result<()> {
        Ok(beneath(self.root()?, ".", OFlags::PATH).map(drop)?)
    }

    pub fn open(&self, path: &FilePath) -> Result<Found> {
        let root = self.root().map_err(io::Error::from)?;
        // To open a device or a pipe may do something, or never end.
        let kind = look_at(&root, path).map_err(|error| refusal(error, path))?;
        if kind.is_dir() {
            return Ok(Found::Folder);
        }
        let file =
            beneath(&root, path.relative(), OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY);
        let file = File::from(file.map_err(|error| refusal(error, path))?);
        match file.metadata()? {
            about if about.is_file() => Ok(Found::File(file, about)),
            _ => Err(refusal(Errno::NOENT, path)),
        }
    }

    /// What could not be asked for is left out. `url` is that of the repository.
    pub fn list(&self, path: &FilePath, url: &str) -> Result<Vec<Item>> {
        let root = self.root().map_err(io::Error::from)?;
        let folder = beneath(&root, path.relative(), OFlags::RDONLY | OFlags::DIRECTORY);
        let mut items = Vec::new();
        for found in folder.and_then(Dir::new).map_err(|error| refusal(error, path))? {
            let found = found.map_err(io::Error::from)?;
            let Ok(name) = found.file_name().to_str() else { continue };
            let Ok(child) = path.child(name) else { continue };
            let Ok(about) = look_at(&root, &child) else { continue };
            if items.len() == MOST_LISTED {
                return Err(Refusal::forbidden(format!(
                    "{path} is past the limit of {MOST_LISTED} entries for a listing"
                )));
            }
            let slash = if about.is_dir() { "/" } else { "" };
            items.push(Item {
                name: format!("{name}{slash}"),
                url: format!("{url}{}{slash}", child.encoded()),
                size: about.is_file().then_some(about.len()),
                location: None,
            });
        }
        items.sort_by(|one, other| one.name.cmp(&other.name));
        Ok(items)
    }
}

pub fn beneath(root: impl AsFd, path: &str, flags: OFlags) -> rustix::io::Result<OwnedFd> {
    let resolve = ResolveFlags::BENEATH | ResolveFlags::NO_MAGICLINKS;
    let open = || openat2(&root, path, flags | OFlags::CLOEXEC, Mode::empty(), resolve);
    // The kernel asks for another try if a rename anywhere has raced with a link's `..`.
    (0..8).map(|_| open()).find(|it| !matches!(it, Err(Errno::AGAIN))).unwrap_or(Err(Errno::AGAIN))
}

/// Anything but a plain file or a folder is taken for absent.
fn look_at(root: &OwnedFd, path: &FilePath) -> rustix::io::Result<Metadata> {
    let about = File::from(beneath(root, path.relative(), OFlags::PATH)?).metadata().ok();
    let is_hidden = path.names().any(|name| name.starts_with(HIDDEN_PREFIX));
    about.filter(|it| !is_hidden && (it.is_file() || it.is_dir())).ok_or(Errno::NOENT)
}

pub fn tag_of(file: &Metadata) -> String {
    format!("{:x}-{:x}-{:x}.{:x}", file.ino(), file.len(), file.ctime(), file.ctime_nsec())
}

pub fn refusal(error: Errno, path: &FilePath) -> Refusal {
    match error {
        Errno::NOENT | Errno::NOTDIR | Errno::LOOP | Errno::NAMETOOLONG => {
            Refusal::not_found(format!("there is no {path}"))
        }
        Errno::XDEV => Refusal::forbidden(format!("{path} leads out of the repository")),
        Errno::ACCESS | Errno::PERM | Errno::ROFS => {
            Refusal::forbidden(format!("the file system refuses access to {path}"))
        }
        Errno::ISDIR => {
            Refusal::new(StatusCode::CONFLICT, format!("{path} is a folder; name a file in it"))
        }
        Errno::EXIST => {
            Refusal::new(StatusCode::CONFLICT, format!("something of another kind is at {path}"))
        }
        _ => io::Error::from(error).into(),
    }
}
