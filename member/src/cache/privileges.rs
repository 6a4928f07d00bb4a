//! Local users, and becoming one.

use std::ffi::CString;
use std::path::Path;

use anyhow::{Context, ensure};
use nix::unistd::{self, Gid, Uid, User};
use rustix::thread::{set_thread_groups, set_thread_res_gid, set_thread_res_uid};

pub struct LocalUser {
    name: String,
    uid: Uid,
    gid: Gid,
    groups: Vec<Gid>,
}

pub fn is_root() -> bool {
    Uid::effective().is_root()
}

impl LocalUser {
    /// Blocks. It is never root.
    pub fn named(name: &str) -> anyhow::Result<Self> {
        let user = User::from_name(name)?.with_context(|| format!("there is no user {name:?}"))?;
        ensure!(!user.uid.is_root(), "the user {name:?} is root");
        let groups = unistd::getgrouplist(&CString::new(name)?, user.gid)?;
        Ok(Self { name: user.name, uid: user.uid, gid: user.gid, groups })
    }

    /// For all threads, and for good. A data directory that is not there yet is made for it first.
    pub fn take_over_process(&self, data_dir: &Path) -> anyhow::Result<()> {
        if self.is_current()? {
            return Ok(());
        }
        if !data_dir.exists() {
            d1sync_node::disk::create_directory(data_dir)?;
            std::os::unix::fs::lchown(data_dir, Some(self.uid.into()), Some(self.gid.into()))?;
        }
        unistd::setgroups(&self.groups)?;
        unistd::setgid(self.gid)?;
        unistd::setuid(self.uid)?;
        Ok(())
    }

    /// For this thread alone, which must end when its work is done. The real ids stay root's, so that
    /// the user cannot signal the process through it.
    pub fn take_over_thread(&self) -> anyhow::Result<()> {
        if self.is_current()? {
            return Ok(());
        }
        let gid = |gid: &Gid| rustix::fs::Gid::from_raw(gid.as_raw());
        set_thread_groups(&Vec::from_iter(self.groups.iter().map(gid)))?;
        set_thread_res_gid(None, gid(&self.gid), None)?;
        set_thread_res_uid(None, rustix::fs::Uid::from_raw(self.uid.as_raw()), None)?;
        Ok(())
    }

    fn is_current(&self) -> anyhow::Result<bool> {
        let is_current = Uid::effective() == self.uid;
        ensure!(is_current || is_root(), "only root can become the user {:?}", self.name);
        Ok(is_current)
    }
}
