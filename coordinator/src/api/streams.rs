//! Streamed replies.

use std::pin::{Pin, pin};
use std::time::Duration;

use futures_util::{Stream, stream};
use tokio::sync::mpsc;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tonic::{Response, Status};

pub type Replies<T> = Pin<Box<dyn Stream<Item = Result<T, Status>> + Send>>;
pub type Sender<T> = mpsc::Sender<Result<T, Status>>;

const KEEP_ALIVE: Duration = Duration::from_secs(2);

/// The replies that `work` sends. It ends when the caller leaves or the server stops. It runs as a
/// task, so that a caller who stops reading stalls it only where it sends, and never in the middle
/// of a request to a member.
pub fn produce<T, Work>(
    stop: &CancellationToken,
    work: impl FnOnce(Sender<T>) -> Work,
) -> Response<Replies<T>>
where
    T: Send + 'static,
    Work: Future<Output = Result<(), Status>> + Send + 'static,
{
    let (sender, replies) = mpsc::channel(16);
    let work = stop.clone().run_until_cancelled_owned(work(sender.clone()));
    let task = AbortOnDropHandle::new(tokio::spawn(async move {
        let stopped = || Err(Status::unavailable("the coordinator is shutting down"));
        if let Err(status) = work.await.unwrap_or_else(stopped) {
            sender.send(Err(status)).await.ok();
        }
    }));
    let next = async |(mut replies, task): (mpsc::Receiver<_>, _)| {
        Some((replies.recv().await?, (replies, task)))
    };
    Response::new(Box::pin(stream::unfold((replies, task), next)))
}

pub async fn send<T>(sender: &Sender<T>, reply: T) -> Result<(), Status> {
    sender.send(Ok(reply)).await.map_err(|_| Status::cancelled("the caller has gone"))
}

/// Sends empty replies while `work` runs, so that the caller can tell slow from dead.
pub async fn keeping_alive<T: Default, R>(sender: &Sender<T>, work: impl Future<Output = R>) -> R {
    let mut work = pin!(work);
    loop {
        match timeout(KEEP_ALIVE, &mut work).await {
            Ok(result) => return result,
            Err(_) => sender.try_send(Ok(T::default())).unwrap_or(()),
        }
    }
}
