//! The accept loop: HTTP/1.1 and HTTP/2 (for gRPC) on one port, with bounds on what a client can
//! hold, and a stop that lets requests finish.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use axum::Router;
use axum::http::header::DATE;
use axum::http::{Request, Uri};
use axum::middleware::map_response;
use axum::response::Response;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::GracefulShutdown;
use ipnet::IpNet;
use tokio::net::TcpListener;
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

const MAX_CONNECTIONS: usize = 4096;
const TIME_FOR_HEADERS: Duration = Duration::from_secs(30);
const TIME_TO_FINISH: Duration = Duration::from_secs(10);

/// Serves callers on loopback and in `proxies` until `stop`, and then until their requests end.
pub async fn serve(
    listener: std::net::TcpListener,
    routes: Router,
    proxies: Vec<IpNet>,
    stop: CancellationToken,
) -> std::io::Result<()> {
    listener.set_nonblocking(true)?;
    let listener = TcpListener::from_std(listener)?;
    let routes = routes.layer(map_response(with_date));
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(TIME_FOR_HEADERS);
    builder.http1().title_case_headers(true);
    builder.http2().timer(TokioTimer::new()).keep_alive_interval(TIME_FOR_HEADERS);
    builder.http2().max_concurrent_streams(1024).max_pending_accept_reset_streams(1024);

    let (graceful, mut connections) = (GracefulShutdown::new(), JoinSet::new());
    let places = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    let accept = async || (places.clone().acquire_owned().await, listener.accept().await);
    while let Some((place, accepted)) = stop.run_until_cancelled(accept()).await {
        while connections.try_join_next().is_some() {}
        let socket = match accepted {
            Ok((socket, peer)) if is_trusted(peer.ip(), &proxies) => socket,
            Ok(_) => continue,
            Err(error) => {
                tracing::warn!("cannot accept a connection: {error}");
                sleep(Duration::from_millis(100)).await;
                continue;
            }
        };
        let (builder, routes, watcher) = (builder.clone(), routes.clone(), graceful.watcher());
        let stop = stop.clone();
        connections.spawn(async move {
            let _place = place;
            socket.set_nodelay(true).ok();
            // hyper's own timer starts only once it knows which protocol the client speaks.
            let first_byte = timeout(TIME_FOR_HEADERS, socket.readable());
            if let Some(Ok(Ok(()))) = stop.run_until_cancelled(first_byte).await {
                let service =
                    service_fn(move |request| routes.clone().oneshot(trim_slash(request)));
                watcher.watch(builder.serve_connection(TokioIo::new(socket), service)).await.ok();
            }
        });
    }
    drop(listener);
    timeout(TIME_TO_FINISH, graceful.shutdown()).await.ok();
    connections.shutdown().await;
    Ok(())
}

fn is_trusted(peer: IpAddr, proxies: &[IpNet]) -> bool {
    let peer = peer.to_canonical();
    peer.is_loopback() || proxies.iter().any(|network| network.contains(&peer))
}

/// A coordinator sets its watermark by this header. hyper's own stands still, in the future, for as
/// long as the clock has been set back.
async fn with_date(mut response: Response) -> Response {
    if let Ok(now) = httpdate::fmt_http_date(SystemTime::now()).parse() {
        response.headers_mut().entry(DATE).or_insert(now);
    }
    response
}

/// DataONE's clients add a final slash to some paths. One in an identifier comes escaped.
fn trim_slash(mut request: Request<Incoming>) -> Request<Incoming> {
    let uri = request.uri();
    if let Some(path) = uri.path().strip_suffix('/').filter(|path| !path.is_empty()) {
        let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        if let Ok(trimmed) = Uri::try_from(format!("{path}{query}")) {
            *request.uri_mut() = trimmed;
        }
    }
    request
}
