//! Reading a reply within its deadline and its limit.

use std::path::Path;
use std::time::Duration;

use bytes::Bytes;
use d1sync_proto::dataone::Exception;
use d1sync_proto::gocdb::Field;
use d1sync_proto::{Document, Timestamp, excerpt};
use reqwest::header::{CONTENT_TYPE, DATE, HeaderName, LOCATION, RETRY_AFTER, TRANSFER_ENCODING};
use reqwest::{RequestBuilder, Response, StatusCode, Url};
use tokio::time::{Instant, timeout_at};

use super::{CallError, Result};
use crate::config::Limits;
use crate::disk::{Spool, SpoolWriter};
use crate::{blocking, root_cause};

/// For errors, and for replies whose content does not matter.
const SMALL_BODY_BYTES: u64 = 64 << 10;

pub struct Download {
    pub bytes: Spool,
    /// The peer's clock when we sent the request, or a little earlier.
    pub peer_time: Option<Timestamp>,
    pub is_html: bool,
}

pub(super) fn is_resolve(url: &Url) -> bool {
    url.path().rsplit('/').nth(1) == Some("resolve")
}

/// A successful reply whose body has yet to be read.
pub struct Reply {
    response: Response,
    limits: Limits,
    sent: Instant,
    received: u64,
}

impl Reply {
    pub(super) async fn to(request: RequestBuilder, limits: Limits) -> Result<Self> {
        let sent = Instant::now();
        let response = timeout_at(sent + limits.request_timeout, request.send())
            .await
            .map_err(|_| CallError::Timeout(limits.request_timeout))?
            .map_err(|error| CallError::Unreachable(root_cause(&error)))?;
        let reply = Self { response, limits, sent, received: 0 };
        let status = reply.response.status();
        if status.is_success()
            || status == StatusCode::SEE_OTHER && is_resolve(reply.response.url())
        {
            Ok(reply)
        } else {
            Err(reply.into_refusal().await)
        }
    }

    pub async fn document<D: Document + Send + 'static>(mut self) -> Result<D> {
        let (bytes, limits) = (self.bytes(self.limits.max_document_size).await?, self.limits.xml());
        if bytes.len() as u64 <= SMALL_BODY_BYTES {
            return Ok(D::from_xml(&bytes, limits)?);
        }
        blocking(move || Ok(D::from_xml(&bytes, limits)?)).await
    }

    pub async fn download(mut self, scratch: &Path, limit: u64) -> Result<Download> {
        let peer_time = self.date(DATE).map(|date| date - self.sent.elapsed());
        let is_html = self.is_html();
        let mut spool = SpoolWriter::new(scratch);
        while let Some(chunk) = self.chunk(limit).await? {
            spool.write(&chunk).await?;
        }
        Ok(Download { bytes: spool.finish().await?, peer_time, is_html })
    }

    pub fn is_html(&self) -> bool {
        self.header(CONTENT_TYPE).is_some_and(|kind| kind.starts_with("text/html"))
    }

    pub(super) fn status(&self) -> StatusCode {
        self.response.status()
    }

    pub fn is_partial(&self) -> bool {
        self.status() == StatusCode::PARTIAL_CONTENT
    }

    /// As the peer has announced it.
    pub fn size(&self) -> Option<u64> {
        self.response.content_length()
    }

    /// Whether the end of its body can be told from a connection that broke.
    pub fn has_marked_end(&self) -> bool {
        self.size().is_some()
            || self.header(TRANSFER_ENCODING).is_some_and(|it| it.eq_ignore_ascii_case("chunked"))
    }

    /// Whether it has come from a URL that ends in a slash, as after a web server's redirect.
    pub fn is_for_folder(&self) -> bool {
        self.response.url().path().ends_with('/')
    }

    /// Reads to the end, so that the request is over and the connection can be used again.
    pub async fn discard(mut self) -> Result<()> {
        match self.bytes(SMALL_BODY_BYTES).await {
            Ok(_) | Err(CallError::PastLimit(_)) => Ok(()),
            Err(error) => Err(error),
        }
    }

    async fn into_refusal(mut self) -> CallError {
        let status = self.response.status();
        let body = self.bytes(SMALL_BODY_BYTES).await.unwrap_or_default();
        let of_region = Field::from_xml(&body).ok().filter(|root| root.name == "error");
        let is_text = self.header(CONTENT_TYPE).is_some_and(|it| it.starts_with("text/plain"));
        let in_text = || is_text.then(|| String::from_utf8_lossy(&body).trim().to_owned());
        let words = of_region.map(|root| root.text).or_else(in_text).unwrap_or_default();
        let detail = match (Exception::from_xml(&body, self.limits.xml()), self.header(LOCATION)) {
            (Ok(exception), _) => format!(" {exception}"),
            (_, Some(to)) => format!(", a redirect that is not followed, to {}", excerpt(to, 200)),
            _ if !words.is_empty() => format!(": {}", excerpt(&words, 300)),
            _ => status.canonical_reason().map(|reason| format!(" {reason}")).unwrap_or_default(),
        };
        CallError::Refused { status: status.as_u16(), detail, retry_after: self.retry_after() }
    }

    pub async fn bytes(&mut self, limit: u64) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while let Some(chunk) = self.chunk(limit).await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes)
    }

    /// The next piece of a body that may have `limit` bytes in all.
    pub async fn chunk(&mut self, limit: u64) -> Result<Option<Bytes>> {
        let past_limit = || CallError::PastLimit(format!("it is past the limit of {limit} bytes"));
        if self.received == 0 && self.response.content_length().is_some_and(|size| size > limit) {
            return Err(past_limit());
        }
        let allowed = self.limits.deadline(self.sent, self.received) - self.sent;
        let chunk = timeout_at(self.sent + allowed, self.response.chunk())
            .await
            .map_err(|_| CallError::Timeout(Duration::from_millis(allowed.as_millis() as u64)))?
            .map_err(|error| {
                CallError::Garbled(format!("the reply broke off: {}", root_cause(&error)))
            })?;
        self.received += chunk.as_ref().map_or(0, |chunk| chunk.len() as u64);
        if self.received > limit { Err(past_limit()) } else { Ok(chunk) }
    }

    /// Seconds, or a date by the peer's own clock.
    fn retry_after(&self) -> Option<Duration> {
        let seconds = self.header(RETRY_AFTER)?.trim().parse().ok().map(Duration::from_secs);
        let present = || self.date(DATE).unwrap_or_else(crate::now);
        seconds.or_else(|| Some(self.date(RETRY_AFTER)?.since(present())))
    }

    fn date(&self, name: HeaderName) -> Option<Timestamp> {
        let text = self.header(name)?;
        httpdate::parse_http_date(text).map(Timestamp::from).ok().or_else(|| text.parse().ok())
    }

    pub fn header(&self, name: HeaderName) -> Option<&str> {
        self.response.headers().get(name)?.to_str().ok()
    }
}
