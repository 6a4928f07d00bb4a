//! The body of a POST or PUT: `multipart/form-data` as clients send it, `multipart/mixed` as the
//! specification has it, or URL-encoded as `curl -d` sends it. Parts may come in any order.

use std::collections::HashMap;
use std::fmt::Display;
use std::path::Path;
use std::str::FromStr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::extract::Request;
use axum::http::header::CONTENT_TYPE;
use d1sync_proto::dataone::ExceptionKind;
use d1sync_proto::{Document, Pid, Subject};
use futures_util::StreamExt;
use multer::{Constraints, Multipart, SizeLimit};
use tokio::time::{Instant, timeout_at};

use super::{ApiError, ApiResult, Parameters};
use crate::config::Limits;
use crate::disk::{Spool, SpoolWriter};

const MAX_PARTS: usize = 16;
const LARGEST_TEXT_BODY: usize = 256 << 10;
/// What the parser may hold of an object before it hands it on.
const READ_AHEAD: u64 = 32 << 20;

pub struct Form {
    pub(super) limits: Limits,
    fields: HashMap<String, Vec<u8>>,
    object: Option<Spool>,
}

impl Form {
    /// With a `scratch` directory, the part named `object` is spooled rather than held in memory.
    pub async fn read(request: Request, limits: Limits, scratch: Option<&Path>) -> ApiResult<Self> {
        let Some(boundary) = boundary_of(&request)? else {
            let pairs = Parameters::of_body(request, limits).await?.0.into_iter();
            let fields = pairs.map(|(name, value)| (name, value.into_bytes())).collect();
            return Ok(Self { limits, fields, object: None });
        };
        let object_size = if scratch.is_some() { limits.max_object_size } else { 0 };
        let sizes = SizeLimit::new()
            .per_field(limits.max_document_size)
            .for_field("object", object_size)
            .whole_stream(object_size.saturating_add(2 * limits.max_document_size));

        // The parser keeps whatever it cannot place, such as a preamble with no end. So the body
        // may run only so far ahead of what has reached the spool.
        let (spooled, mut arrived) = (Arc::new(AtomicU64::new(0)), 0);
        let (progress, most_held) = (spooled.clone(), 2 * limits.max_document_size + READ_AHEAD);
        let body = request.into_body().into_data_stream().map(move |chunk| {
            let chunk = chunk.map_err(|error| crate::root_cause(&error))?;
            arrived += chunk.len() as u64;
            if arrived - progress.load(Ordering::Relaxed) > most_held {
                return Err(format!("more than {most_held} bytes of it are outside the object"));
            }
            Ok(chunk)
        });
        let parts =
            Multipart::with_constraints(body, boundary, Constraints::new().size_limit(sizes));
        Self::read_parts(parts, limits, scratch, &spooled).await
    }

    async fn read_parts(
        mut parts: Multipart<'_>,
        limits: Limits,
        scratch: Option<&Path>,
        spooled: &AtomicU64,
    ) -> ApiResult<Self> {
        let mut form = Self { limits, fields: HashMap::new(), object: None };
        let started = Instant::now();
        let deadline = || limits.deadline(started, spooled.load(Ordering::Relaxed));
        for _ in 0..MAX_PARTS {
            let Some(mut part) = in_time(deadline(), parts.next_field()).await? else {
                return Ok(form);
            };
            let name = part.name().unwrap_or_default().to_owned();
            let is_repeated = match scratch.filter(|_| name == "object") {
                Some(scratch) => {
                    let mut spool = SpoolWriter::new(scratch);
                    while let Some(chunk) = in_time(deadline(), part.chunk()).await? {
                        spooled.fetch_add(chunk.len() as u64, Ordering::Relaxed);
                        spool.write(&chunk).await?;
                    }
                    form.object.replace(spool.finish().await?).is_some()
                }
                None => {
                    let bytes = in_time(deadline(), part.bytes()).await?;
                    form.fields.insert(name.clone(), bytes.into()).is_some()
                }
            };
            if is_repeated {
                return Err(ApiError::invalid_request(format!("the part {name:?} comes twice")));
            }
        }
        Err(ApiError::invalid_request(format!("the body is past the limit of {MAX_PARTS} parts")))
    }

    pub fn bytes(&self, name: &str) -> ApiResult<&[u8]> {
        self.fields.get(name).map(Vec::as_slice).ok_or_else(|| missing(name))
    }

    pub fn optional_text(&self, name: &str) -> ApiResult<Option<&str>> {
        let text = self.fields.get(name).map(|bytes| str::from_utf8(bytes).map(str::trim));
        text.transpose().map_err(|_| ApiError::invalid_request(format!("{name} is not UTF-8")))
    }

    pub fn has(&self, name: &str) -> bool {
        self.fields.contains_key(name)
    }

    pub fn value<T: FromStr<Err: Display>>(&self, name: &str) -> ApiResult<T> {
        let text = self.optional_text(name)?.ok_or_else(|| missing(name))?;
        text.parse().map_err(|fault| wrong(name, fault))
    }

    pub fn document<D: Document>(&self, name: &str) -> ApiResult<D> {
        D::from_xml(self.bytes(name)?, self.limits.xml()).map_err(|fault| wrong(name, fault))
    }

    /// The specification has it as text, and DataONE's Python client sends a `subject` document.
    pub fn subject(&self, name: &str) -> ApiResult<Subject> {
        if self.bytes(name)?.starts_with(b"<") { self.document(name) } else { self.value(name) }
    }

    pub fn identifier(&self, name: &str) -> ApiResult<Pid> {
        let text = self.optional_text(name)?.ok_or_else(|| missing(name))?;
        self.limits.identifier(text).map_err(ApiError::invalid_request)
    }

    /// The specification calls this field `id` in places, and clients call it `pid`.
    pub fn pid(&self) -> ApiResult<Pid> {
        self.identifier(if self.has("id") && !self.has("pid") { "id" } else { "pid" })
    }

    pub fn take_object(&mut self) -> ApiResult<Spool> {
        self.object.take().ok_or_else(|| missing("object"))
    }
}

impl Parameters {
    /// A small body that is all text, and in which a name may come more than once.
    pub async fn of_body(request: Request, limits: Limits) -> ApiResult<Self> {
        let boundary = boundary_of(&request);
        let deadline = Instant::now() + limits.request_timeout;
        let body = axum::body::to_bytes(request.into_body(), LARGEST_TEXT_BODY);
        let body = timeout_at(deadline, body).await.map_err(|_| too_slow())?.map_err(|_| {
            ApiError::invalid_request(format!(
                "the body broke off or is past {LARGEST_TEXT_BODY} bytes"
            ))
        })?;
        let not_text = |_| ApiError::invalid_request("the parameters are not UTF-8");
        let Some(boundary) = (if body.is_empty() { None } else { boundary? }) else {
            return Self::parse(str::from_utf8(&body).map_err(not_text)?);
        };
        let body = futures_util::stream::iter([Ok::<_, std::io::Error>(body)]);
        let (mut parts, mut pairs) = (Multipart::new(body, boundary), Vec::new());
        while let Some(part) = in_time(deadline, parts.next_field()).await? {
            let name = part.name().unwrap_or_default().to_owned();
            let value = in_time(deadline, part.bytes()).await?;
            pairs.push((name, str::from_utf8(&value).map_err(not_text)?.to_owned()));
        }
        Ok(Self(pairs))
    }
}

/// `None` if the body is URL-encoded.
fn boundary_of(request: &Request) -> ApiResult<Option<String>> {
    let kind = request.headers().get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok());
    let kind = kind.unwrap_or_default().replacen("multipart/mixed", "multipart/form-data", 1);
    if kind.starts_with("application/x-www-form-urlencoded") {
        return Ok(None);
    }
    let boundary = multer::parse_boundary(&kind).map(Some);
    boundary.map_err(|_| ApiError::invalid_request("the body must be multipart/form-data"))
}

async fn in_time<T>(
    deadline: Instant,
    step: impl Future<Output = multer::Result<T>>,
) -> ApiResult<T> {
    timeout_at(deadline, step).await.map_err(|_| too_slow())?.map_err(|error| {
        let (what, limit) = match error {
            multer::Error::FieldSizeExceeded { limit, field_name } => {
                (format!("the part {:?}", field_name.unwrap_or_default()), limit)
            }
            multer::Error::StreamSizeExceeded { limit } => ("the body".to_owned(), limit),
            multer::Error::StreamReadFailed(cause) => {
                return ApiError::invalid_request(format!("the body is broken: {cause}"));
            }
            other => return ApiError::invalid_request(format!("the body is broken: {other}")),
        };
        let description = format!("{what} is past the limit of {limit} bytes");
        ApiError::new(ExceptionKind::InsufficientResources, description)
    })
}

fn too_slow() -> ApiError {
    ApiError::invalid_request("the body did not arrive in time")
}

fn wrong(name: &str, fault: impl Display) -> ApiError {
    ApiError::invalid_request(format!("the part {name:?} is wrong: {fault}"))
}

fn missing(name: &str) -> ApiError {
    ApiError::invalid_request(format!("the part {name:?} is missing"))
}
