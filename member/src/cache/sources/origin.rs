//! A web server's folder.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::http::header::{CONTENT_TYPE, IF_MATCH, IF_NONE_MATCH, IF_RANGE, RANGE};
use axum::http::{HeaderMap, StatusCode};
use d1sync_node::client::{CallError, PlainClient, Reply};

use crate::cache::downloads::{Fetched, Source, Wanted};
use crate::cache::path::FilePath;
use crate::cache::refusal::{Refusal, Result};
use crate::cache::store::Draft;

#[derive(Clone)]
pub struct Origin {
    pub client: PlainClient,
    pub max_age: Option<Duration>,
}

struct File(Origin, FilePath);

impl Origin {
    pub fn wanted(&self, path: &FilePath) -> Wanted {
        Wanted {
            name: path.as_str().to_owned(),
            version: self.client.base().to_string(),
            max_age: self.max_age,
            source: Arc::new(File(self.clone(), path.clone())),
        }
    }

    /// The origin's own page for a folder.
    pub async fn listing(&self, path: &FilePath) -> Result<Reply> {
        self.client.get(&format!("{}/", path.encoded()), HeaderMap::new()).await.map_err(refusal)
    }

    /// Of a reader's headers, only those that ask for a range or a version are passed on.
    pub async fn open(&self, path: &FilePath, asked: &HeaderMap) -> Result<Reply> {
        let passed_on = asked
            .iter()
            .filter(|(name, _)| [RANGE, IF_RANGE, IF_MATCH, IF_NONE_MATCH].contains(name));
        let headers: HeaderMap =
            passed_on.map(|(name, value)| (name.clone(), value.clone())).collect();
        let has_conditions = !headers.is_empty();
        let reply = self.client.get(&path.encoded(), headers).await.map_err(|error| match error
            .status()
            .and_then(|it| StatusCode::from_u16(it).ok())
        {
            Some(status) if has_conditions && [304, 412, 416].contains(&status.as_u16()) => {
                Refusal::new(status, format!("the origin says: {error}"))
            }
            _ => refusal(error),
        })?;
        if !reply.has_marked_end() && !reply.is_for_folder() {
            return Err(Refusal::bad_gateway(
                "the origin sends neither a Content-Length nor chunks, so a file that was cut off \
                 would pass for whole",
            ));
        }
        Ok(reply)
    }
}

#[async_trait]
impl Source for File {
    async fn fetch(&self, draft: &mut Draft) -> Result<Fetched> {
        let (Self(origin, path), whole) = (self, HeaderMap::new());
        let mut reply = origin.open(path, &whole).await?;
        match reply.size() {
            _ if reply.is_for_folder() => return Ok(Fetched::Folder),
            Some(size) if size > draft.largest() => return Ok(Fetched::TooLarge),
            // The origin cannot be kept waiting for as long as this may take.
            Some(size) if !draft.try_claim(size) => {
                drop(reply);
                draft.claim(size).await;
                reply = origin.open(path, &whole).await?;
            }
            _ => {}
        }
        let media_type = reply.header(CONTENT_TYPE).filter(|it| it.len() < 256).map(str::to_owned);
        match draft.receive(reply, None).await {
            Ok(()) => Ok(Fetched::Whole { media_type }),
            Err(CallError::PastLimit(_)) => Ok(Fetched::TooLarge),
            Err(error) => Err(refusal(error)),
        }
    }
}

fn refusal(error: CallError) -> Refusal {
    match error.status() {
        Some(404 | 410) => Refusal::not_found("the origin has no such file"),
        Some(401 | 403) => Refusal::forbidden("the origin does not let the public read it"),
        _ => Refusal::after_call("the origin", error),
    }
}
