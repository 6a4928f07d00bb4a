//! The writer: the one process that keeps the right to act as other users.
//!
//! It has no port, no secret and no runtime, and takes the server's word for one thing only: the
//! sender's DN. It reads the grid-mapfile itself, never acts as root, and stays in its folders.

use std::io::{self, IoSliceMut, Read, Write};
use std::mem::MaybeUninit;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::thread;

use axum::http::StatusCode;
use d1sync_proto::cache::{Upload, Verdict};
use prost::Message;
use rustix::fs::Mode;
use rustix::net::{RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, recvmsg};

use super::placing::{NewFile, make_folder};
use super::{LARGEST_FRAME, TIME_FOR_THE_DISK};
use crate::cache::folder::Folder;
use crate::cache::gridmap::GridMap;
use crate::cache::path::FilePath;
use crate::cache::privileges::LocalUser;
use crate::cache::refusal::{Refusal, Result};

#[derive(Debug, Clone, clap::Args)]
pub struct WriterConfig {
    #[arg(long)]
    grid_mapfile: PathBuf,
    #[arg(long)]
    folder: Vec<PathBuf>,
}

impl WriterConfig {
    /// Until the server has closed our standard input, and the last upload has ended.
    pub fn run(self) -> anyhow::Result<()> {
        // The server must be able to read what others have written.
        rustix::process::umask(Mode::from_raw_mode(0o022));
        let grid_map = GridMap::watch(Some(&self.grid_mapfile))?;
        let folders = &Vec::from_iter(self.folder.into_iter().map(Folder));
        thread::scope(|scope| {
            while let Some(socket) = next_socket()? {
                let grid_map = grid_map.current();
                thread::Builder::new().spawn_scoped(scope, move || {
                    serve_one(socket.into(), folders, Some(&grid_map))
                })?;
            }
            Ok(())
        })
    }
}

fn next_socket() -> io::Result<Option<OwnedFd>> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = RecvAncillaryBuffer::new(&mut space);
    rustix::io::retry_on_intr(|| {
        recvmsg(
            io::stdin(),
            &mut [IoSliceMut::new(&mut [0])],
            &mut control,
            RecvFlags::CMSG_CLOEXEC,
        )
    })?;
    Ok(control.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut sockets) => sockets.next(),
        _ => None,
    }))
}

/// Blocks. With a `grid_map`, the thread becomes the sender's user, and stays so.
pub fn serve_one(mut line: UnixStream, folders: &[Folder], grid_map: Option<&GridMap>) {
    let verdict = match carry_out(&mut line, folders, grid_map) {
        Ok(true) => Refusal::new(StatusCode::CREATED, ""),
        Ok(false) => Refusal::new(StatusCode::NO_CONTENT, ""),
        Err(refusal) => refusal,
    };
    answer(&mut line, verdict.status, verdict.reason).ok();
}

/// Returns whether the file or folder is new.
fn carry_out(
    line: &mut UnixStream,
    folders: &[Folder],
    grid_map: Option<&GridMap>,
) -> Result<bool> {
    line.set_read_timeout(Some(TIME_FOR_THE_DISK))?;
    let mut frame = Vec::new();
    let upload = Upload::decode(receive(line, &mut frame)?).map_err(Refusal::bad_request)?;
    let folder = folders.iter().find(|folder| folder.0 == Path::new(&upload.folder));
    let folder = folder.ok_or_else(|| Refusal::forbidden("that folder takes no uploads"))?;
    let path = FilePath::new(&upload.path)?;
    if let Some(grid_map) = grid_map {
        let unmapped =
            || Refusal::forbidden(format!("{} is not in the grid-mapfile", upload.subject));
        LocalUser::named(grid_map.user_of(&upload.subject).ok_or_else(unmapped)?)
            .and_then(|user| user.take_over_thread())
            .map_err(|error| {
                Refusal::forbidden(format!("cannot write as the mapped user: {error}"))
            })?;
    }

    if upload.makes_folder {
        return make_folder(folder, &path);
    }
    let mut file = NewFile::begin(folder, &path)?;
    answer(line, StatusCode::ACCEPTED, String::new())?;
    while !receive(line, &mut frame)?.is_empty() {
        file.write(&frame)?;
    }
    file.put_in_place()
}

fn receive<'a>(line: &mut UnixStream, frame: &'a mut Vec<u8>) -> Result<&'a [u8]> {
    let (mut length, broke_off) = ([0; 4], |_| Refusal::bad_request("the upload broke off"));
    line.read_exact(&mut length).map_err(broke_off)?;
    match u32::from_be_bytes(length) as usize {
        length @ ..=LARGEST_FRAME => frame.resize(length, 0),
        _ => return Err(Refusal::bad_request("a frame is too long")),
    }
    line.read_exact(frame).map_err(broke_off)?;
    Ok(frame)
}

fn answer(line: &mut UnixStream, status: StatusCode, reason: String) -> io::Result<()> {
    let frame = Verdict { status: status.as_u16().into(), reason }.encode_to_vec();
    line.write_all(&[&(frame.len() as u32).to_be_bytes(), &frame[..]].concat())
}
