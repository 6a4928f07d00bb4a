//! The part of a request's body that no handler has read.
//!
//! A caller is refused before its body is read, and most clients look at the reply only once
//! they have sent all. Were the connection closed under them, they would report a broken pipe and
//! not our reason. So the rest is read and thrown away, within bounds, while the reply goes out.

use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::body::Body;
use axum::http::Request;
use axum::http::header::{CONTENT_TYPE, EXPECT};
use bytes::Bytes;
use futures_util::StreamExt;
use hyper::body::{Body as HttpBody, Frame, Incoming, SizeHint};
use tokio::runtime::Handle;
use tokio::time::timeout;

const TIME_TO_DISCARD: Duration = Duration::from_secs(5);
const BYTES_TO_DISCARD: usize = 32 << 20;

pub fn discard_when_dropped(request: Request<Incoming>) -> Request<Body> {
    // HTTP/2 has a way to tell the client to stop. gRPC's clients know it, but curl reports only that.
    let kind = request.headers().get(CONTENT_TYPE);
    if kind.is_some_and(|kind| kind.as_bytes().starts_with(b"application/grpc")) {
        return request.map(Body::new);
    }
    let is_coming = !request.headers().contains_key(EXPECT);
    request.map(|body| Body::new(Discarding { rest: Body::new(body), is_coming }))
}

struct Discarding {
    rest: Body,
    /// Not while the client waits for `100 Continue`, which the first read sends.
    is_coming: bool,
}

impl HttpBody for Discarding {
    type Data = Bytes;
    type Error = axum::Error;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Self::Error>>> {
        self.is_coming = true;
        let frame = ready!(Pin::new(&mut self.rest).poll_frame(context));
        self.is_coming = matches!(frame, Some(Ok(_)));
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.rest.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.rest.size_hint()
    }
}

impl Drop for Discarding {
    fn drop(&mut self) {
        if self.is_coming
            && !self.rest.is_end_stream()
            && let Ok(runtime) = Handle::try_current()
        {
            let rest = std::mem::take(&mut self.rest);
            runtime.spawn(async { timeout(TIME_TO_DISCARD, discard(rest)).await.ok() });
        }
    }
}

async fn discard(body: Body) {
    let (mut pieces, mut bytes) = (body.into_data_stream(), 0);
    while bytes < BYTES_TO_DISCARD
        && let Some(Ok(piece)) = pieces.next().await
    {
        bytes += piece.len();
    }
}
