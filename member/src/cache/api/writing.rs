//! PUT: a file, or with a final slash a folder.

use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::CONTENT_RANGE;
use axum::response::IntoResponse;

use super::Visit;
use crate::cache::path::FilePath;
use crate::cache::refusal::{Refusal, Result};
use crate::cache::repositories::Kind;
use crate::cache::uploads::Incoming;

impl Visit<'_> {
    pub(super) async fn put(&self, path: &FilePath, body: Body) -> Result {
        let (turn, mut body) = (self.api.uploads.turn()?, Incoming::new(body, self.api.limits)?);
        if path.is_root() {
            return Err(Refusal::bad_request("name a file or a folder in the repository"));
        } else if self.headers.contains_key(CONTENT_RANGE) {
            return Err(Refusal::bad_request("a file can only be put whole"));
        } else if self.is_for_folder && body.next().await?.is_some_and(|it| !it.is_empty()) {
            return Err(Refusal::bad_request("a final slash makes a folder, which takes no body"));
        }
        let body = Some(body).filter(|_| !self.is_for_folder);
        let status = match &self.repository.definition.kind {
            Kind::Folder(folder) => {
                self.api.uploads.write(&self.visitor, folder, path, body).await?
            }
            Kind::Scripted(scripted) => {
                let bytes = match body {
                    Some(body) => Some(body.spool(&self.api.scratch).await?),
                    None => None,
                };
                let (running, downloads) =
                    (scripted.put(&self.visitor, path, bytes)?, self.repository.downloads.clone());
                let name = path.as_str().to_owned();
                // A sender who leaves now must neither cut the script off, nor leave our old copy.
                let putting = tokio::spawn(async move {
                    let (_turn, ended) = (turn, running.await);
                    downloads.forget(&name).await;
                    ended
                });
                putting.await.map_err(std::io::Error::other)??;
                StatusCode::CREATED
            }
            Kind::Origin(_) | Kind::DataOne => {
                return Err(Refusal::read_only("this repository takes no uploads"));
            }
        };
        Ok(status.into_response())
    }
}
