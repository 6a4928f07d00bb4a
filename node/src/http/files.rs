//! A file's bytes in a reply: whole or one range, and never as a page of ours.

use std::fs::File;
use std::io::{self, IoSliceMut};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::{Arc, Mutex};

use axum::http::{HeaderMap, HeaderValue, StatusCode, header};
use axum::response::{IntoResponse, Response};
use bytes::Bytes;
use d1sync_proto::excerpt;
use d1sync_proto::url::encode_strictly;
use futures_util::{Stream, stream};
use rustix::io::{ReadWriteFlags, preadv2};

use super::error::header_text;
use crate::{blocking, lock};

/// Large enough to spare calls, and small enough to be in the processor's cache still when it is sent.
const CHUNK_BYTES: u64 = 256 << 10;

/// The status and the bytes for a request, whose length and range go into `reply`. That must have
/// its ETag already. The error is the reply to a range that starts past the end.
pub fn part_asked_for(
    request: &HeaderMap,
    reply: &mut HeaderMap,
    size: u64,
) -> Result<(StatusCode, Range<u64>), Box<Response>> {
    // A series may have a new head by the time that a download is resumed.
    let is_same =
        request.get(header::IF_RANGE).is_none_or(|tag| Some(tag) == reply.get(header::ETAG));
    let asked = request.get(header::RANGE).filter(|_| is_same);
    let (status, range) = match asked.and_then(|text| range_of(text.to_str().ok()?, size)) {
        None => (StatusCode::OK, 0..size),
        Some(range) if range.is_empty() => {
            let whole = [(header::CONTENT_RANGE, format!("bytes */{size}"))];
            return Err((StatusCode::RANGE_NOT_SATISFIABLE, whole).into_response().into());
        }
        Some(range) => {
            reply.insert(header::CONTENT_RANGE, header_text(&content_range(&range, size)));
            (StatusCode::PARTIAL_CONTENT, range)
        }
    };
    reply.insert(header::CONTENT_LENGTH, (range.end - range.start).into());
    Ok((status, range))
}

/// Of a range that is not empty.
pub(crate) fn content_range(range: &Range<u64>, size: u64) -> String {
    format!("bytes {}-{}/{size}", range.start, range.end - 1)
}

/// The bytes that a `Range` header asks for, which are none if it starts past the end. Anything but
/// one well-formed range is ignored, as HTTP allows.
fn range_of(header: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.trim().split_once('-')?;
    match (first.parse::<u64>(), last.parse::<u64>()) {
        (Ok(first), Ok(last)) if first <= last => Some(first..last.saturating_add(1).min(size)),
        (Ok(first), _) if last.is_empty() => Some(first..size),
        (_, Ok(count)) if first.is_empty() => Some(size.saturating_sub(count)..size),
        _ => None,
    }
}

pub fn attachment(file_name: Option<&str>) -> HeaderValue {
    let named = |name| format!("; filename*=UTF-8''{}", encode_strictly(&excerpt(name, 80)));
    header_text(&format!("attachment{}", file_name.map(named).unwrap_or_default()))
}

/// Whatever others have published, a browser must not run it as a page of ours.
pub fn keep_browsers_from_running(reply: &mut HeaderMap) {
    reply.insert(header::CONTENT_SECURITY_POLICY, HeaderValue::from_static("sandbox"));
    reply.insert(header::X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
}

/// A file that ends early is an error, so that its reply breaks off.
pub fn chunks_of(file: File, range: Range<u64>) -> impl Stream<Item = io::Result<Bytes>> + use<> {
    let reader = Arc::new(Reader { file, spares: Mutex::default() });
    stream::try_unfold((reader, range), async |(reader, range)| {
        if range.is_empty() {
            return Ok(None);
        }
        let chunk =
            reader.read(range.start, CHUNK_BYTES.min(range.end - range.start) as usize).await?;
        let rest = range.start + chunk.len() as u64..range.end;
        Ok(Some((chunk, (reader, rest))))
    })
}

struct Reader {
    file: File,
    /// Those that have been sent. A new buffer would have to be zeroed first.
    spares: Mutex<Vec<Vec<u8>>>,
}

struct Chunk {
    buffer: Vec<u8>,
    reader: Arc<Reader>,
}

impl Reader {
    async fn read(self: &Arc<Self>, offset: u64, most: usize) -> io::Result<Bytes> {
        let mut buffer = lock(&self.spares).pop().unwrap_or_default();
        buffer.resize(most, 0);
        let mut chunk = Chunk { buffer, reader: self.clone() };
        // What is in the page cache is read right here. Only a wait for the disk needs another thread.
        let at_once = preadv2(
            &self.file,
            &mut [IoSliceMut::new(&mut chunk.buffer)],
            offset,
            ReadWriteFlags::NOWAIT,
        );
        match at_once {
            Ok(count @ 1..) => chunk.buffer.truncate(count),
            _ => {
                let read = move || {
                    chunk.reader.file.read_exact_at(&mut chunk.buffer, offset).map(|()| chunk)
                };
                chunk = blocking(read).await?;
            }
        }
        Ok(Bytes::from_owner(chunk))
    }
}

impl AsRef<[u8]> for Chunk {
    fn as_ref(&self) -> &[u8] {
        &self.buffer
    }
}

impl Drop for Chunk {
    fn drop(&mut self) {
        lock(&self.reader.spares).push(std::mem::take(&mut self.buffer));
    }
}
