//! The methods that read objects, which are the same on a member and on a coordinator.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use async_trait::async_trait;
use axum::Router;
use axum::body::Body;
use axum::extract::State;
use axum::http::{HeaderMap, HeaderValue, Method, Uri, header};
use axum::middleware::from_fn_with_state;
use axum::response::IntoResponse;
use axum::routing::get;
use d1sync_proto::dataone::{Algorithm, Checksum, ExceptionKind, Permission, SystemMetadata};
use d1sync_proto::state::Record;
use d1sync_proto::{Pid, Timestamp, Version, excerpt};
use tokio_util::io::ReaderStream;

use super::error::{header_text, render};
use super::{ApiError, ApiResult, ApiVersion, Identifier, Parameters, Role, xml};
use crate::access::Caller;
use crate::store::{Read, View};
use crate::{blocking, catalog};

const DEFAULT_PAGE: usize = 1000;
const LARGEST_PAGE: usize = 10_000;

/// A node that holds objects.
#[async_trait]
pub trait Repository: Send + Sync + 'static {
    const ROLE: Role;

    /// Who is calling, and a view of the [`catalog`] that has every change acknowledged so far.
    async fn admit(&self, headers: &HeaderMap) -> ApiResult<(Caller, View)>;

    /// An error if the node cannot serve reads now.
    async fn ping(&self) -> ApiResult<()>;

    async fn open(&self, record: &Record) -> ApiResult<File>;

    /// The object's checksum, in the algorithm asked for if the node offers that choice.
    async fn checksum(&self, record: Record, algorithm: Option<Algorithm>) -> ApiResult<Checksum>;

    /// What the format of an object says about its media type, for records that name none.
    fn media_type(_store: &dyn Read, _meta: &SystemMetadata) -> io::Result<Option<String>> {
        Ok(None)
    }
}

/// The API of `node`: the shared methods and its `own`, to be nested under its base URL.
pub fn dataone_api<R: Repository>(node: Arc<R>, own: Router<Arc<R>>) -> Router {
    own.route("/{version}/monitor/ping", get(ping))
        .route("/{version}/object", get(list_objects))
        .route("/{version}/object/{*id}", get(get_object))
        .route("/{version}/meta/{*id}", get(get_system_metadata))
        .route("/{version}/checksum/{*id}", get(get_checksum))
        .fallback(not_implemented)
        .method_not_allowed_fallback(not_implemented)
        .layer(from_fn_with_state(R::ROLE, render))
        .with_state(node)
}

/// The record of a PID or, from v2 on, of the head of a series, if the caller may read it.
pub fn readable(
    store: &dyn Read,
    caller: &Caller,
    id: &Pid,
    version: Version,
) -> ApiResult<Record> {
    let record = match version {
        Version::V1 => catalog::RECORDS.get(store, id)?,
        Version::V2 => catalog::find(store, id)?,
    };
    let (kind, description) = match record {
        Some(record) if caller.may(Permission::Read, &record.meta) => return Ok(record),
        Some(_) => (ExceptionKind::NotAuthorized, format!("the caller may not read {id}")),
        None => (ExceptionKind::NotFound, format!("no object has the identifier {id}")),
    };
    Err(ApiError::new(kind, description).about(id))
}

async fn ping<R: Repository>(State(node): State<Arc<R>>, _: ApiVersion) -> ApiResult<&'static str> {
    node.ping().await.map(|()| "OK")
}

async fn list_objects<R: Repository>(
    State(node): State<Arc<R>>,
    ApiVersion(version): ApiVersion,
    parameters: Parameters,
    headers: HeaderMap,
) -> ApiResult {
    // A date has no spaces, so one here was an unescaped plus before its offset.
    let date = |name| -> ApiResult<Option<Timestamp>> {
        let date = parameters.get::<String>(name)?.map(|text| text.replace(' ', "+").parse());
        date.transpose().map_err(|error| ApiError::invalid_request(format!("{name}: {error}")))
    };
    let query = catalog::Query {
        from: date("fromDate")?,
        before: date("toDate")?,
        format: parameters.get("formatId")?,
        identifier: parameters.get("identifier")?,
        authority: parameters.get("nodeId")?,
        start: parameters.get::<u32>("start")?.unwrap_or(0).into(),
        count: parameters.get("count")?.unwrap_or(DEFAULT_PAGE).min(LARGEST_PAGE),
    };
    let (caller, view) = node.admit(&headers).await?;
    blocking(move || Ok(xml(&catalog::list(&*view, &query, &caller)?, version))).await
}

async fn get_system_metadata<R: Repository>(
    State(node): State<Arc<R>>,
    ApiVersion(version): ApiVersion,
    Identifier(id): Identifier<Pid>,
    headers: HeaderMap,
) -> ApiResult {
    let (caller, view) = node.admit(&headers).await?;
    blocking(move || Ok(xml(&readable(&*view, &caller, &id, version)?.meta, version))).await
}

async fn get_checksum<R: Repository>(
    State(node): State<Arc<R>>,
    ApiVersion(version): ApiVersion,
    Identifier(pid): Identifier<Pid>,
    parameters: Parameters,
    headers: HeaderMap,
) -> ApiResult {
    let algorithm = parameters.get::<String>("checksumAlgorithm")?.map(|name| {
        Algorithm::named(&name).ok_or_else(|| {
            let known = Algorithm::ALL.map(Algorithm::name).join(", ");
            ApiError::invalid_request(format!("{:?} is not one of {known}", excerpt(&name, 40)))
        })
    });
    let (caller, view) = node.admit(&headers).await?;
    // A series has no checksum, so this takes PIDs only, as all of v1 does.
    let record = blocking(move || readable(&*view, &caller, &pid, Version::V1)).await?;
    Ok(xml(&node.checksum(record, algorithm.transpose()?).await?, version))
}

/// `get`, and as HEAD, `describe`.
async fn get_object<R: Repository>(
    State(node): State<Arc<R>>,
    ApiVersion(version): ApiVersion,
    Identifier(id): Identifier<Pid>,
    method: Method,
    headers: HeaderMap,
) -> ApiResult {
    let (caller, view) = node.admit(&headers).await?;
    let (record, of_format) = blocking(move || {
        let record = readable(&*view, &caller, &id, version)?;
        let of_format = R::media_type(&*view, &record.meta)?;
        ApiResult::Ok((record, of_format))
    })
    .await?;
    let body = if method == Method::HEAD {
        Body::empty()
    } else {
        let file = tokio::fs::File::from_std(node.open(&record).await?);
        Body::from_stream(ReaderStream::with_capacity(file, 64 << 10))
    };
    Ok((description(&record.meta, of_format), body).into_response())
}

fn description(meta: &SystemMetadata, media_type_of_format: Option<String>) -> HeaderMap {
    let media_type =
        meta.media_type.as_ref().map(|kind| kind.name.clone()).or(media_type_of_format);
    let media_type = media_type.filter(|name| name.contains('/') && name.is_ascii());
    // An HTTP date cannot be before 1970.
    let since_1970 = meta.date_modified.unwrap_or_default().since(Timestamp::default());
    let Checksum { algorithm, value } = &meta.checksum;

    let mut headers = HeaderMap::new();
    headers.insert(header::CONTENT_LENGTH, meta.size.into());
    headers.insert("dataone-serialversion", meta.serial_version().into());
    for (name, text) in [
        ("content-type", media_type.as_deref().unwrap_or("application/octet-stream")),
        ("last-modified", &httpdate::fmt_http_date(UNIX_EPOCH + since_1970)),
        ("dataone-checksum", &format!("{algorithm},{value}")),
        ("dataone-objectformat", meta.format_id.as_str()),
        ("dataone-formatid", meta.format_id.as_str()),
    ] {
        headers.insert(name, header_text(text));
    }
    // Whatever a member has published, a browser must not run it as a page of ours.
    headers.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    headers.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    headers
}

async fn not_implemented(_: ApiVersion, method: Method, uri: Uri) -> ApiError {
    let call = format!("{method} {}", excerpt(uri.path(), 100));
    ApiError::new(ExceptionKind::NotImplemented, format!("this node does not implement {call}"))
}
