//! The server's side of an upload.
//!
//! With a grid-mapfile, a file is written as its sender's local user. The server has given that
//! right up, so it hands each upload to the [`writer`], as one end of a new pair of sockets:
//!
//! ```text
//! server ── Upload ──▶ writer ── Verdict ──▶ server ── bytes, …, an empty frame ──▶ writer ── Verdict
//! ```
//!
//! A frame has its length in front. An upload that ends without the empty frame leaves no file.

mod incoming;
mod placing;
mod writer;

use std::io::{self, IoSlice};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use d1sync_node::lock;
use d1sync_proto::cache::{Upload, Verdict};
pub use incoming::Incoming;
use prost::Message;
use rustix::net::{SendAncillaryBuffer, SendAncillaryMessage, SendFlags, sendmsg};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::timeout;
pub use writer::WriterConfig;

use super::callers::Visitor;
use super::folder::Folder;
use super::path::FilePath;
use super::refusal::{Refusal, Result};

const MOST_AT_ONCE: usize = 64;
const LARGEST_FRAME: usize = 1 << 20;
/// A sync of a large file comes between two frames.
const TIME_FOR_THE_DISK: Duration = Duration::from_mins(10);

pub struct Uploads {
    /// Without one, files are written as the server's own user.
    writer: Option<Writer>,
    turns: Arc<Semaphore>,
}

struct Writer {
    process: Mutex<Child>,
    /// It ends when this is closed, however we end.
    line: UnixStream,
}

impl Uploads {
    /// Call it before privileges are dropped. The writer will touch nothing outside `folders`.
    pub fn start(grid_mapfile: Option<&Path>, folders: &[&Folder]) -> io::Result<Self> {
        let needs_writer = grid_mapfile.filter(|_| !folders.is_empty());
        let writer = needs_writer.map(|file| Writer::start(file, folders)).transpose()?;
        Ok(Self { writer, turns: Semaphore::new(MOST_AT_ONCE).into() })
    }

    pub fn has_lost_its_writer(&self) -> bool {
        self.writer.as_ref().is_some_and(|it| !matches!(lock(&it.process).try_wait(), Ok(None)))
    }

    pub fn turn(&self) -> Result<OwnedSemaphorePermit> {
        let busy = |_| Refusal::please_wait(format!("{MOST_AT_ONCE} uploads are under way"));
        self.turns.clone().try_acquire_owned().map_err(busy)
    }

    /// Without a `body` it makes a folder. Returns 201 if the thing is new, and else 204.
    pub async fn write(
        &self,
        visitor: &Visitor,
        folder: &Folder,
        path: &FilePath,
        body: Option<Incoming>,
    ) -> Result<StatusCode> {
        let (ours, theirs) = UnixStream::pair()?;
        match &self.writer {
            Some(_) if visitor.user.is_none() => {
                return Err(Refusal::forbidden(
                    "an upload needs a certificate whose DN is in the grid-mapfile",
                ));
            }
            Some(writer) => writer.hand_over(theirs)?,
            None => {
                let folders = [folder.clone()];
                tokio::task::spawn_blocking(move || writer::serve_one(theirs, &folders, None));
            }
        }
        ours.set_nonblocking(true)?;
        let mut line = tokio::net::UnixStream::from_std(ours)?;
        let upload = Upload {
            folder: folder.0.to_string_lossy().into_owned(),
            path: path.as_str().to_owned(),
            subject: visitor.caller.name(),
            makes_folder: body.is_none(),
        };
        send(&mut line, &upload.encode_to_vec()).await?;
        let status = verdict(&mut line).await?;
        let Some(mut body) = body else { return Ok(status) };
        while let Some(chunk) = body.next().await? {
            for frame in chunk.chunks(LARGEST_FRAME) {
                // If it has hung up, its verdict says why.
                if send(&mut line, frame).await.is_err() {
                    return verdict(&mut line).await;
                }
            }
        }
        send(&mut line, &[]).await.ok();
        verdict(&mut line).await
    }
}

impl Writer {
    fn start(grid_mapfile: &Path, folders: &[&Folder]) -> io::Result<Self> {
        let (line, theirs) = UnixStream::pair()?;
        let mut command = Command::new(std::env::current_exe()?);
        command.args(["cache", "writer", "--grid-mapfile"]).arg(std::path::absolute(grid_mapfile)?);
        folders.iter().for_each(|folder| _ = command.arg("--folder").arg(&folder.0));
        // In a group of its own, so that Ctrl-C lets the uploads under way end.
        command.env_clear().stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).process_group(0);
        Ok(Self { process: command.spawn()?.into(), line })
    }

    fn hand_over(&self, socket: UnixStream) -> io::Result<()> {
        let (sockets, mut space) =
            ([socket.as_fd()], [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))]);
        let mut control = SendAncillaryBuffer::new(&mut space);
        control.push(SendAncillaryMessage::ScmRights(&sockets));
        sendmsg(&self.line, &[IoSlice::new(b"u")], &mut control, SendFlags::DONTWAIT)?;
        Ok(())
    }
}

async fn send(line: &mut tokio::net::UnixStream, frame: &[u8]) -> io::Result<()> {
    let sent = timeout(TIME_FOR_THE_DISK, async {
        line.write_u32(frame.len() as u32).await?;
        line.write_all(frame).await
    });
    sent.await?
}

async fn verdict(line: &mut tokio::net::UnixStream) -> Result<StatusCode> {
    let read = timeout(TIME_FOR_THE_DISK, async {
        let mut frame = vec![0; (line.read_u32().await? as usize).min(LARGEST_FRAME)];
        line.read_exact(&mut frame).await?;
        Verdict::decode(&*frame).map_err(io::Error::other)
    });
    let Verdict { status, reason } = read.await.map_err(io::Error::from)??;
    let status = StatusCode::from_u16(status as u16).map_err(io::Error::other)?;
    if status.is_success() { Ok(status) } else { Err(Refusal::new(status, reason)) }
}
