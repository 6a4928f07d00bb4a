//! `describe` and `get`, whole or one range of bytes.

use std::time::UNIX_EPOCH;

use axum::body::Body;
use axum::http::{HeaderMap, header};
use axum::response::IntoResponse;
use d1sync_proto::dataone::{Checksum, Permission};
use d1sync_proto::state::Record;
use d1sync_proto::url::encode_strictly;
use d1sync_proto::{Pid, Timestamp};

use super::error::header_text;
use super::files::{attachment, chunks_of, keep_browsers_from_running, part_asked_for};
use super::serve::until_stalled;
use super::{ApiResult, Identifier, Repository, Session, find, permitted};
use crate::access_log::Event;
use crate::disk::Contents;

pub async fn describe<R: Repository>(
    session: Session<R>,
    Identifier(id): Identifier<Pid>,
) -> ApiResult {
    Ok((described(&session, id).await?.1, Body::empty()).into_response())
}

pub async fn get<R: Repository>(
    session: Session<R>,
    Identifier(id): Identifier<Pid>,
    request: HeaderMap,
) -> ApiResult {
    send_object(session, id, &request, Event::Read).await
}

/// To a caller who may read it. The access log gets this `event`.
pub async fn send_object<R: Repository>(
    session: Session<R>,
    id: Pid,
    request: &HeaderMap,
    event: Event,
) -> ApiResult {
    let (record, mut headers) = described(&session, id).await?;
    let (size, contents) = (record.meta.size, session.node.open(&record).await?);

    let (status, range) = match part_asked_for(request, &mut headers, size) {
        Ok(part) => part,
        Err(reply) => return Ok(*reply),
    };
    // The later pieces of a download are no further reads.
    if range.start == 0 {
        session.log(event, &record.meta.identifier).await;
    }
    let body = match contents {
        Contents::Memory(bytes) => {
            let [start, end] = [range.start, range.end].map(|at| bytes.len().min(at as usize));
            Body::from(bytes.slice(start..end))
        }
        Contents::File(file) => Body::from_stream(until_stalled(chunks_of(file, range))),
    };
    Ok((status, headers, body).into_response())
}

async fn described<R: Repository>(session: &Session<R>, id: Pid) -> ApiResult<(Record, HeaderMap)> {
    let version = session.version;
    let found = session.read(move |store, caller| {
        let record = permitted(find(store, &id, version)?, caller, Permission::Read, &id)?;
        let of_format = R::media_type(store, &record.meta)?;
        Ok((record, of_format))
    });
    let (record, of_format) = found.await?;
    let meta = &record.meta;

    let media_type = meta.media_type.as_ref().map(|kind| kind.name.clone()).or(of_format);
    let media_type = media_type.filter(|name| name.contains('/') && name.is_ascii());
    // An HTTP date cannot be before 1970.
    let since_1970 = meta.date_modified.unwrap_or_default().since(Timestamp::default());
    let Checksum { algorithm, value } = &meta.checksum;

    let mut headers = HeaderMap::new();
    headers.insert(header::CONTENT_LENGTH, meta.size.into());
    headers.insert(header::CONTENT_DISPOSITION, attachment(meta.file_name.as_deref()));
    headers.insert("dataone-serialversion", meta.serial_version().into());
    for (name, text) in [
        ("content-type", media_type.as_deref().unwrap_or("application/octet-stream")),
        ("last-modified", &httpdate::fmt_http_date(UNIX_EPOCH + since_1970)),
        ("etag", &format!("\"{}\"", encode_strictly(value))),
        ("accept-ranges", "bytes"),
        ("dataone-checksum", &format!("{algorithm},{value}")),
        ("dataone-objectformat", meta.format_id.as_str()),
        ("dataone-formatid", meta.format_id.as_str()),
    ] {
        headers.insert(name, header_text(text));
    }
    keep_browsers_from_running(&mut headers);
    Ok((record, headers))
}
