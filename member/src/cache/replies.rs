//! The bytes of a file as a reply: from this machine's disk, or passed through.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use axum::http::header::{
    ACCEPT_RANGES, CONTENT_DISPOSITION, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG,
    IF_MATCH, IF_NONE_MATCH, LAST_MODIFIED,
};
use axum::http::{HeaderMap, HeaderName, HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use d1sync_node::client::{CallError, Reply};
use d1sync_node::http::{attachment, chunks_of, header_text, part_asked_for, until_stalled};
use d1sync_proto::cache::CachedFile;
use d1sync_proto::dataone::Verifier;
use d1sync_proto::url::encode_strictly;
use futures_util::{TryStreamExt, stream};
use serde::{Deserialize, Serialize};

use super::metrics::Counts;
use super::sources::dataone::Description;
use super::store::Entry;

/// The answer to `?warm`.
#[derive(Serialize, Deserialize)]
pub struct Warmth {
    pub state: WarmthState,
    /// Zero while it is not known.
    pub size: u64,
    pub received: u64,
    pub is_package: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum WarmthState {
    Downloading,
    Downloaded,
    /// It was here already.
    Cached,
    TooLarge,
}

/// What is said of a file before its bytes.
pub struct Label {
    headers: HeaderMap,
    size: u64,
}

/// The part of a file that is to be sent.
pub struct Part {
    status: StatusCode,
    headers: HeaderMap,
    pub range: Range<u64>,
}

impl Label {
    pub fn new(size: u64, tag: &str, media_type: Option<&str>) -> Self {
        let media_type = media_type.filter(|name| name.contains('/') && name.is_ascii());
        let headers = HeaderMap::from_iter([
            (CONTENT_TYPE, header_text(media_type.unwrap_or("application/octet-stream"))),
            (ETAG, header_text(&format!("\"{}\"", encode_strictly(tag)))),
            (ACCEPT_RANGES, HeaderValue::from_static("bytes")),
        ]);
        Self { headers, size }
    }

    /// Two caches give the same bytes the same tag.
    pub fn of_cached(CachedFile { size, crc32, media_type, .. }: &CachedFile) -> Self {
        Self::new(*size, &format!("{size:x}-{crc32:08x}"), media_type.as_deref())
    }

    /// With the tag that the member gives it.
    pub fn of_object(object: &Description) -> Self {
        let Description { size, checksum, media_type, file_name, .. } = object;
        let mut label = Self::new(*size, &checksum.value, media_type.as_deref());
        let checksum = format!("{},{}", checksum.algorithm, checksum.value);
        label.headers.insert("dataone-checksum", header_text(&checksum));
        label.headers.insert(CONTENT_DISPOSITION, attachment(file_name.as_deref()));
        label
    }

    /// The error is the whole reply, for a request that needs no bytes.
    pub fn part(self, request: &HeaderMap) -> Result<Part, Box<Response>> {
        let Self { mut headers, size } = self;
        let lists_it = |name: HeaderName, prefix: &str| {
            let tags = request.get(name)?.to_str().unwrap_or_default().split(',').map(str::trim);
            let mut tags = tags.map(|tag| tag.strip_prefix(prefix).unwrap_or(tag));
            Some(tags.any(|tag| tag == "*" || headers[ETAG] == tag))
        };
        if lists_it(IF_MATCH, "") == Some(false) {
            return Err(StatusCode::PRECONDITION_FAILED.into_response().into());
        } else if lists_it(IF_NONE_MATCH, "W/") == Some(true) {
            return Err((StatusCode::NOT_MODIFIED, [(ETAG, &headers[ETAG])])
                .into_response()
                .into());
        }
        let (status, range) = part_asked_for(request, &mut headers, size)?;
        Ok(Part { status, headers, range })
    }
}

impl Part {
    pub fn with(self, body: Body) -> Response {
        (self.status, self.headers, body).into_response()
    }

    /// The file is not removed while its `entry` is held, which is until the last byte has been read.
    pub fn out_of(self, file: File, entry: Option<Arc<Entry>>, counts: Arc<Counts>) -> Response {
        let chunks = chunks_of(file, self.range.clone()).inspect_ok(move |chunk| {
            let bytes = chunk.len() as u64;
            counts.served_bytes.add(bytes);
            counts.saved_bytes.add(entry.as_ref().map_or(0, |it| it.saved_by_serving(bytes)));
        });
        self.with(Body::from_stream(until_stalled(chunks)))
    }
}

/// Hears of each piece's size, or of the fault that ends them.
type Watcher = Box<dyn Fn(Result<u64, &CallError>) + Send>;

/// A source's reply on its way to a reader.
pub struct Relay {
    pub reply: Reply,
    /// The last piece is sent only if this is content, so that a bad copy ends in a broken reply.
    pub verifier: Option<Verifier>,
    pub limit: u64,
    pub watcher: Watcher,
}

impl Relay {
    /// With the source's own status and headers.
    pub fn into_reply(self, is_head: bool) -> Response {
        let status =
            if self.reply.is_partial() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
        let names =
            [ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, ETAG, LAST_MODIFIED];
        let copy = |name: HeaderName| Some((name.clone(), header_text(self.reply.header(name)?)));
        let headers = HeaderMap::from_iter(names.into_iter().filter_map(copy));
        (status, headers, if is_head { Body::empty() } else { self.into_body() }).into_response()
    }

    pub fn into_body(self) -> Body {
        let pieces = stream::try_unfold((self, 0), async |(mut relay, sent)| {
            let piece = relay.next(sent).await.inspect_err(|fault| (relay.watcher)(Err(fault)));
            let Some(piece) = piece.map_err(io::Error::other)? else { return Ok(None) };
            let size = piece.len() as u64;
            (relay.watcher)(Ok(size));
            io::Result::Ok(Some((piece, (relay, sent + size))))
        });
        Body::from_stream(until_stalled(pieces))
    }

    async fn next(&mut self, sent: u64) -> Result<Option<axum::body::Bytes>, CallError> {
        let piece = self.reply.chunk(self.limit).await?;
        let bytes = piece.as_deref().unwrap_or_default();
        self.verifier.iter_mut().for_each(|verifier| verifier.update(bytes));
        if piece.is_none() || sent + bytes.len() as u64 == self.limit {
            self.verifier.take().map(Verifier::finish).transpose().map_err(CallError::Invalid)?;
        }
        Ok(piece)
    }
}
