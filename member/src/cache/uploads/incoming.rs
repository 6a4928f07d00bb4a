//! A request's body, within its limits of size and time.

use std::path::Path;

use axum::body::{Body, BodyDataStream, Bytes, HttpBody};
use axum::http::StatusCode;
use d1sync_node::config::Limits;
use d1sync_node::{blocking, root_cause};
use futures_util::StreamExt;
use tokio::io::{AsyncSeekExt, AsyncWriteExt};
use tokio::time::{Instant, timeout_at};

use crate::cache::refusal::{Refusal, Result};

pub struct Incoming {
    chunks: BodyDataStream,
    limits: Limits,
    began: Instant,
    size: u64,
}

impl Incoming {
    pub fn new(body: Body, limits: Limits) -> Result<Self> {
        let announced = HttpBody::size_hint(&body).lower();
        let chunks = body.into_data_stream();
        let incoming = Self { chunks, limits, began: Instant::now(), size: 0 };
        incoming.allow(announced).map(|()| incoming)
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        let deadline = self.limits.deadline(self.began, self.size);
        let too_slow = |_| Refusal::new(StatusCode::REQUEST_TIMEOUT, "the body comes too slowly");
        let chunk = timeout_at(deadline, self.chunks.next()).await.map_err(too_slow)?.transpose();
        let chunk = chunk.map_err(|error| {
            Refusal::bad_request(format!("the body broke off: {}", root_cause(&error)))
        })?;
        self.size += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        self.allow(self.size).map(|()| chunk)
    }

    /// All of it, in a file that has no name. A script cannot tell a body that broke off from one
    /// that has ended, so it is started only afterwards.
    pub async fn spool(mut self, scratch: &Path) -> Result<std::fs::File> {
        let scratch = scratch.to_owned();
        let mut file = tokio::fs::File::from(blocking(|| tempfile::tempfile_in(scratch)).await?);
        while let Some(chunk) = self.next().await? {
            file.write_all(&chunk).await?;
        }
        file.flush().await?;
        file.rewind().await?;
        Ok(file.into_std().await)
    }

    fn allow(&self, size: u64) -> Result<()> {
        match self.limits.max_object_size {
            limit if size > limit => Err(Refusal::new(
                StatusCode::PAYLOAD_TOO_LARGE,
                format!("the body is past the limit of {limit} bytes"),
            )),
            _ => Ok(()),
        }
    }
}
