//! GET and HEAD: files and folders, and what objects have in common with them.

use std::sync::atomic::Ordering;
use std::time::Duration;

use axum::body::Body;
use axum::http::header::CONTENT_TYPE;
use axum::http::{HeaderValue, StatusCode};
use axum::response::{Html, IntoResponse, Redirect, Response};
use d1sync_node::blocking;
use d1sync_node::client::{CallError, Reply};
use d1sync_node::http::long_work_turn;
use d1sync_proto::dataone::Verifier;
use tokio::sync::OwnedSemaphorePermit;

use super::Visit;
use crate::cache::downloads::{Copy, Obtained, Wanted};
use crate::cache::folder::{Folder, Found, tag_of};
use crate::cache::listing::{Listing, accepts, within_budget};
use crate::cache::path::FilePath;
use crate::cache::refusal::{Refusal, Result};
use crate::cache::replies::{Label, Part, Relay, Warmth, WarmthState};
use crate::cache::repositories::Kind;
use crate::cache::sources::origin::Origin;
use crate::cache::store::Progress;
use crate::cache::transfer::Transfer;

/// Whoever warms the cache wants to see progress.
const PATIENCE_TO_WARM: Duration = Duration::from_secs(1);

impl Visit<'_> {
    pub(super) async fn file(&self, path: &FilePath) -> Result {
        let (wanted, origin) = match &self.repository.definition.kind {
            Kind::Folder(folder) => return self.local_file(folder, path).await,
            Kind::Origin(origin) => (origin.wanted(path), Some(origin)),
            Kind::Scripted(scripted) => (scripted.wanted(path), None),
            Kind::DataOne => return Err(Refusal::not_found("the federation has no paths")),
        };
        if self.is_warming() {
            return self.warm(&wanted, false).await;
        }
        match (self.obtain(&wanted).await?, origin) {
            (Obtained::File(copy), _) => Ok(match self.transfer_for(&copy, &path.encoded()) {
                Some(urls) => urls,
                None => match Label::of_cached(&copy.entry.record).part(&self.headers) {
                    Ok(part) => self.send(part, copy),
                    Err(reply) => *reply,
                },
            }),
            (Obtained::NotYet(progress), _) => Err(self.please_wait(&progress)),
            (Obtained::TooLarge, Some(origin)) => self.pass_through(origin, path).await,
            // The links in its page may be relative.
            _ if accepts(&self.headers, "text/html") => {
                Ok(Redirect::temporary(&format!("{}{}/", self.url(), path.encoded()))
                    .into_response())
            }
            _ => self.list(path).await,
        }
    }

    pub(super) async fn list(&self, path: &FilePath) -> Result {
        match &self.repository.definition.kind {
            _ if self.is_warming() => Err(cannot_warm_a_folder()),
            Kind::Folder(folder) => {
                let (folder, path, url) = (folder.clone(), path.clone(), self.url());
                let (turn, headers) = (long_work_turn().await?, self.headers.clone());
                blocking(move || {
                    let (_turn, entries) = (turn, folder.list(&path, &url)?);
                    Listing { entries }.reply(&format!("{url}{path}"), &headers)
                })
                .await
            }
            Kind::Origin(origin) => {
                let turn = self.repository.downloads.turn_to_pass(self.api.max_wait).await?;
                let (reply, limit) =
                    (origin.listing(path).await?, self.api.limits.max_listing_size);
                Ok(self.relay(reply, None, limit, turn, |_| ()).into_reply(self.is_head))
            }
            Kind::Scripted(scripted) => {
                Ok(Html(within_budget(scripted.listing(&self.visitor, path).await?)?)
                    .into_response())
            }
            Kind::DataOne => Err(Refusal::not_found("the federation has no folders")),
        }
    }

    async fn local_file(&self, folder: &Folder, path: &FilePath) -> Result {
        let opening = (folder.clone(), path.clone());
        let Found::File(file, about) = blocking(move || opening.0.open(&opening.1)).await? else {
            return self.list(path).await;
        };
        if self.is_warming() {
            return Ok(warmth(WarmthState::Cached, about.len(), about.len(), false));
        } else if let Some(transfer) = self.transfer() {
            return Ok(transfer.reply(&folder.0.join(path.relative()), &path.encoded()));
        }
        Ok(match Label::new(about.len(), &tag_of(&about), None).part(&self.headers) {
            Ok(part) if self.is_head => part.with(Body::empty()),
            Ok(part) => part.out_of(file, None, self.repository.counts.clone()),
            Err(reply) => *reply,
        })
    }

    async fn pass_through(&self, origin: &Origin, path: &FilePath) -> Result {
        let turn = self.repository.downloads.turn_to_pass(self.api.max_wait).await?;
        let relay =
            self.relay(origin.open(path, &self.headers).await?, None, u64::MAX, turn, |_| ());
        Ok(self.passed(relay.into_reply(self.is_head)))
    }

    pub(super) async fn obtain(&self, wanted: &Wanted) -> Result<Obtained> {
        self.repository.downloads.obtain(wanted, self.api.max_wait).await
    }

    pub(super) fn is_warming(&self) -> bool {
        self.options.iter().any(|option| option == "warm")
    }

    pub(super) async fn warm(&self, wanted: &Wanted, is_package: bool) -> Result {
        let (state, size, received) =
            match self.repository.downloads.obtain(wanted, PATIENCE_TO_WARM).await? {
                Obtained::File(Copy { entry, is_hit, .. }) => {
                    let state = match is_hit {
                        _ if entry.record.size > self.api.store.bounds.bytes => {
                            WarmthState::TooLarge
                        }
                        true => WarmthState::Cached,
                        false => WarmthState::Downloaded,
                    };
                    (state, entry.record.size, entry.record.size)
                }
                Obtained::NotYet(progress) => {
                    let (received, size) = bytes_of(&progress);
                    (WarmthState::Downloading, size, received)
                }
                Obtained::TooLarge => (WarmthState::TooLarge, 0, 0),
                Obtained::Folder => return Err(cannot_warm_a_folder()),
            };
        Ok(warmth(state, size, received, is_package))
    }

    pub(super) fn transfer(&self) -> Option<&Transfer> {
        let mut transfers = self.repository.definition.transfers.iter();
        transfers.find(|transfer| transfer.is_for(self.visitor.address, &self.options))
    }

    /// The other URLs, if they are asked for, and if the file is going to stay.
    pub(super) fn transfer_for(&self, copy: &Copy, name: &str) -> Option<Response> {
        let Copy { entry, is_hit, .. } = copy;
        let transfer =
            self.transfer().filter(|_| entry.record.size <= self.api.store.bounds.bytes)?;
        Some(self.counted(transfer.reply(&entry.path(), name), *is_hit))
    }

    pub(super) fn send(&self, part: Part, Copy { entry, file, is_hit }: Copy) -> Response {
        let reply = if self.is_head {
            part.with(Body::empty())
        } else {
            part.out_of(file, Some(entry), self.repository.counts.clone())
        };
        self.counted(reply, is_hit)
    }

    pub(super) fn relay(
        &self,
        reply: Reply,
        verifier: Option<Verifier>,
        limit: u64,
        turn: OwnedSemaphorePermit,
        on_fault: impl Fn(&CallError) + Send + 'static,
    ) -> Relay {
        let counts = self.repository.counts.clone();
        let watcher = move |piece: std::result::Result<u64, &CallError>| {
            let (_held, bytes) = (&turn, piece.inspect_err(|fault| on_fault(fault)).unwrap_or(0));
            counts.downloaded_bytes.add(bytes);
            counts.served_bytes.add(bytes);
        };
        Relay { reply, verifier, limit, watcher: Box::new(watcher) }
    }

    pub(super) fn please_wait(&self, progress: &Progress) -> Refusal {
        self.repository.counts.told_to_wait.add(1);
        Refusal::please_wait(match bytes_of(progress) {
            (received, 0) => format!("the download has {received} bytes so far"),
            (received, size) => format!("the download has {received} of {size} bytes"),
        })
    }

    pub(super) fn passed(&self, reply: Response) -> Response {
        self.repository.counts.passed_through.add(1);
        with_status(reply, "d1sync; fwd=bypass")
    }

    fn counted(&self, reply: Response, is_hit: bool) -> Response {
        let counts = &self.repository.counts;
        if is_hit { &counts.hits } else { &counts.misses }.add(1);
        with_status(reply, if is_hit { "d1sync; hit" } else { "d1sync; fwd=miss" })
    }
}

/// As in RFC 9211.
fn with_status(mut reply: Response, status: &'static str) -> Response {
    reply.headers_mut().insert("cache-status", HeaderValue::from_static(status));
    reply
}

fn warmth(state: WarmthState, size: u64, received: u64, is_package: bool) -> Response {
    let json = serde_json::json!(Warmth { state, size, received, is_package }).to_string() + "\n";
    ([(CONTENT_TYPE, "application/json")], json).into_response()
}

fn bytes_of(Progress { received, expected, .. }: &Progress) -> (u64, u64) {
    (received.load(Ordering::Relaxed), expected.load(Ordering::Relaxed))
}

fn cannot_warm_a_folder() -> Refusal {
    Refusal::new(StatusCode::BAD_REQUEST, "that is a folder, and only files can be warmed")
}
