//! The network between two coordinators, as a proxy that a test can cut.
//!
//! A cut link holds bytes back rather than refuse them, as a real partition does. What it has held
//! arrives late when it is mended.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio::task::{AbortHandle, JoinSet};

use super::RUNTIME;

/// The state of the calls from one coordinator to another.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Link {
    Open,
    Cut,
    /// Calls arrive, but their replies do not.
    RepliesLost,
}

pub struct Proxy {
    pub address: String,
    pub state: watch::Sender<Link>,
    task: AbortHandle,
}

impl Proxy {
    pub fn to(target: String) -> Self {
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap().to_string();
        let (state, link) = watch::channel(Link::Open);
        let task = RUNTIME.spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((caller, _)) = listener.accept().await {
                while connections.try_join_next().is_some() {}
                connections.spawn(carry(caller, target.clone(), link.clone()));
            }
        });
        Self { address, state, task: task.abort_handle() }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn carry(
    mut caller: TcpStream,
    target: String,
    link: watch::Receiver<Link>,
) -> std::io::Result<()> {
    let mut callee = TcpStream::connect(target).await?;
    caller.set_nodelay(true)?;
    callee.set_nodelay(true)?;
    let ((from_caller, to_caller), (from_callee, to_callee)) = (caller.split(), callee.split());
    let calls = pump(from_caller, to_callee, link.clone(), |&link| link != Link::Cut);
    let replies = pump(from_callee, to_caller, link, |&link| link == Link::Open);
    tokio::try_join!(calls, replies).map(drop)
}

async fn pump(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    mut link: watch::Receiver<Link>,
    lets_through: fn(&Link) -> bool,
) -> std::io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await?;
        link.wait_for(lets_through).await.map_err(std::io::Error::other)?;
        if length == 0 {
            return to.shutdown().await;
        }
        to.write_all(&buffer[..length]).await?;
    }
}
