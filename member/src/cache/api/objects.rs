//! GET and HEAD in the repository `dataone`: objects and packages.

use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use d1sync_node::blocking;
use d1sync_node::disk::Contents;
use d1sync_node::http::long_work_turn;
use d1sync_proto::Pid;
use d1sync_proto::package::ResourceMap;
use d1sync_proto::url::encode_path_segment;

use super::Visit;
use crate::cache::downloads::Obtained;
use crate::cache::listing::{Item, Listing};
use crate::cache::refusal::{Refusal, Result};
use crate::cache::replies::{Label, Part};
use crate::cache::sources::dataone::{Object, Passing};

/// It is read in memory, for each listing.
const LARGEST_MAP: u64 = 64 << 20;

impl Visit<'_> {
    pub(super) async fn object(&self, id: &Pid) -> Result {
        let found = self.api.dataone.find(&self.api.callers, &self.visitor, id).await;
        if found.as_ref().is_err_and(|refusal| refusal.status == StatusCode::NOT_FOUND) {
            self.repository.downloads.forget(id.as_str()).await;
        }
        let object = found?;
        let wanted = object.wanted();
        if self.is_for_folder {
            return self.package(&object).await;
        } else if self.is_warming() {
            return self.warm(&wanted, object.description.is_package()).await;
        }
        // Whoever serves the other URLs knows nothing of an object's access rules.
        let wants_urls = self.transfer().is_some() && object.is_public();
        let part = match Label::of_object(&object.description).part(&self.headers) {
            Ok(part) if self.is_head && !wants_urls => return Ok(part.with(Body::empty())),
            Ok(part) => part,
            Err(reply) => return Ok(*reply),
        };
        if object.description.size > self.api.store.bounds.bytes {
            return self.pass_object(object, part).await;
        }
        match self.obtain(&wanted).await? {
            Obtained::File(copy) => {
                let urls = wants_urls
                    .then(|| self.transfer_for(&copy, &encode_path_segment(&wanted.name)))
                    .flatten();
                Ok(urls.unwrap_or_else(|| self.send(part, copy)))
            }
            Obtained::NotYet(progress) => Err(self.please_wait(&progress)),
            Obtained::TooLarge | Obtained::Folder => self.pass_object(object, part).await,
        }
    }

    async fn pass_object(&self, object: Object, mut part: Part) -> Result {
        let turn = self.repository.downloads.turn_to_pass(self.api.max_wait).await?;
        let is_all = part.range == (0..object.description.size);
        let Passing { reply, node, verifier } =
            object.pass(Some(part.range.clone()).filter(|_| !is_all)).await?;
        if !is_all && !reply.is_partial() {
            match Label::of_object(&object.description).part(&HeaderMap::new()) {
                Ok(whole) => part = whole,
                Err(reply) => return Ok(*reply),
            }
        }
        let (limit, on_fault) =
            (part.range.end - part.range.start, move |fault: &_| object.suspect(&node, fault));
        Ok(self.passed(part.with(self.relay(reply, verifier, limit, turn, on_fault).into_body())))
    }

    async fn package(&self, object: &Object) -> Result {
        let (pid, size) = (object.description.pid.clone(), object.description.size);
        let limit = LARGEST_MAP.min(self.api.store.bounds.bytes);
        if !object.description.is_package() {
            return Err(Refusal::bad_request(format!(
                "{pid} is no resource map, and so has no listing; leave out the final slash"
            )));
        }
        let too_large =
            || Refusal::forbidden(format!("the map is past the limit of {limit} bytes"));
        if size > limit {
            return Err(too_large());
        }
        let copy = match self.obtain(&object.wanted()).await? {
            Obtained::File(copy) => copy,
            Obtained::NotYet(progress) => return Err(self.please_wait(&progress)),
            Obtained::TooLarge | Obtained::Folder => return Err(too_large()),
        };
        let (turn, url, headers) = (long_work_turn().await?, self.url(), self.headers.clone());
        blocking(move || {
            let (_turn, xml) = (turn, Contents::File(copy.file).read_up_to(size)?);
            let unreadable = |error| Refusal::bad_gateway(format!("{pid} cannot be read: {error}"));
            let parts = ResourceMap::from_xml(&xml).map_err(unreadable)?.parts.into_iter();
            let entries = parts.map(|(pid, part)| Item {
                url: format!("{url}/{}", encode_path_segment(pid.as_str())),
                name: pid.to_string(),
                size: None,
                location: part.location,
            });
            Listing { entries: entries.collect() }.reply(pid.as_str(), &headers)
        })
        .await
    }
}
