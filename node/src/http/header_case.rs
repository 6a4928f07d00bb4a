//! DataONE's Java client matches header names by case, and hyper writes `Dataone-Checksum`.
//!
//! hyper can keep a message's own spellings, for proxies, but has no way to state them: the map that
//! holds them is private. So it is given one request in memory with the names spelt as we want, and
//! the map that it makes of that is copied into each response.

use std::convert::Infallible;
use std::io;
use std::sync::OnceLock;

use axum::body::Body;
use axum::http::{Extensions, Request, Response};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::io::AsyncWriteExt;

/// Any other name is written in title case.
const NAMES: [&str; 11] = [
    "DataONE-Checksum",
    "DataONE-FormatId",
    "DataONE-ObjectFormat",
    "DataONE-SerialVersion",
    "DataONE-Exception-Name",
    "DataONE-Exception-ErrorCode",
    "DataONE-Exception-DetailCode",
    "DataONE-Exception-Description",
    "DataONE-Exception-PID",
    "DataONE-Exception-Identifier",
    "ETag",
];

/// The extensions that make hyper spell a response's headers as DataONE does.
pub async fn spellings() -> io::Result<Extensions> {
    let headers = NAMES.map(|name| format!("{name}: x\r\n")).concat();
    let request = format!("GET / HTTP/1.1\r\nConnection: close\r\n{headers}\r\n");
    let (mut client, server) = tokio::io::duplex(4096);
    client.write_all(request.as_bytes()).await?;

    let found = OnceLock::new();
    let keep = service_fn(|request: Request<_>| {
        found.get_or_init(|| request.extensions().clone());
        std::future::ready(Ok::<_, Infallible>(Response::new(Body::empty())))
    });
    let mut builder = http1::Builder::new();
    let served = builder.preserve_header_case(true).serve_connection(TokioIo::new(server), keep);
    served.await.map_err(io::Error::other)?;
    Ok(found.into_inner().unwrap_or_default())
}
