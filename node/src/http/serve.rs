//! The accept loop: HTTP/1.1 and HTTP/2 (for gRPC) on one port, with bounds on what a client can
//! hold, and a stop that lets requests finish.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, SystemTime};

use axum::Router;
use axum::body::Body;
use axum::http::header::DATE;
use axum::http::{Extensions, Request, StatusCode, Uri};
use axum::middleware::map_request;
use axum::response::Response;
use futures_util::{Stream, StreamExt, TryFutureExt, stream};
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use hyper_util::server::graceful::{GracefulShutdown, Watcher};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{Semaphore, mpsc};
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_io_timeout::TimeoutStream;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::door::Census;
use super::{Door, header_case, unread};

/// hyper cuts a client off at about twice this, but cannot say why.
const MAX_HEADER_BYTES: usize = 64 << 10;
const TIME_FOR_HEADERS: Duration = Duration::from_secs(30);
/// For a client that takes nothing of what it has asked for.
const LONGEST_STALL: Duration = Duration::from_mins(5);
const TIME_TO_FINISH: Duration = Duration::from_secs(10);

pub struct Listener {
    pub socket: std::net::TcpListener,
    pub door: Door,
}

impl Listener {
    /// Serves until `stop`, and then until the requests under way have ended.
    pub async fn serve(self, routes: Router, stop: CancellationToken) -> io::Result<()> {
        self.socket.set_nonblocking(true)?;
        let listener = TcpListener::from_std(self.socket)?;
        let places = Arc::new(Semaphore::new(self.door.max_connections as usize));
        let routes = routes.layer(map_request(within_header_limit));
        let builder = builder(self.door.max_streams);
        let spellings = header_case::spellings().await?;
        let server = Arc::new(Server { door: self.door, routes, builder, spellings, stop });

        let (graceful, mut connections) = (GracefulShutdown::new(), JoinSet::new());
        let census = Arc::<Census>::default();
        let accept = async || (places.clone().acquire_owned().await, listener.accept().await);
        while let Some((place, accepted)) = server.stop.run_until_cancelled(accept()).await {
            while connections.try_join_next().is_some() {}
            let (socket, peer) = match accepted {
                Ok((socket, peer)) => {
                    (socket, SocketAddr::new(peer.ip().to_canonical(), peer.port()))
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let Some(counted) = census.count(peer.ip(), server.door.connections_for(peer.ip()))
            else {
                tracing::debug!("{peer} may not connect, or is at its limit of connections");
                continue;
            };
            let (server, watcher) = (server.clone(), graceful.watcher());
            connections.spawn(async move {
                let _held = (place, counted);
                server.converse(socket, peer, watcher).await;
            });
        }
        drop(listener);
        timeout(TIME_TO_FINISH, graceful.shutdown()).await.ok();
        connections.shutdown().await;
        Ok(())
    }
}

/// A task of its own makes the items of a reply, and so can let go of what they come from when the
/// client has stopped taking them. On HTTP/2 that shows in no other way.
/// The reply then ends in an error, so that it cannot pass for whole.
pub fn until_stalled<S, T, E>(items: S) -> impl Stream<Item = Result<T, E>> + use<S, T, E>
where
    S: Stream<Item = Result<T, E>> + Send + 'static,
    T: Send + 'static,
    E: From<io::Error> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(1);
    // It ends with the reply, whose receiver it needs. `None` is the proper end.
    tokio::spawn(async move {
        let mut items = std::pin::pin!(items.map(Some).chain(stream::iter([None])));
        while let Some(item) = items.next().await
            && sender.send_timeout(item, LONGEST_STALL).await.is_ok()
        {}
    });
    stream::unfold(Some(receiver), async |mut receiver| match receiver.as_mut()?.recv().await {
        Some(item) => Some((item?, receiver)),
        None => Some((Err(io::Error::from(io::ErrorKind::TimedOut).into()), None)),
    })
}

fn builder(max_streams: u32) -> Builder<TokioExecutor> {
    let mut builder = Builder::new(TokioExecutor::new());
    builder.http1().timer(TokioTimer::new()).header_read_timeout(TIME_FOR_HEADERS);
    builder.http1().title_case_headers(true).max_buf_size(2 * MAX_HEADER_BYTES);
    builder.http2().timer(TokioTimer::new()).keep_alive_interval(TIME_FOR_HEADERS);
    builder.http2().max_concurrent_streams(max_streams).max_pending_accept_reset_streams(1024);
    builder.http2().max_header_list_size(2 * MAX_HEADER_BYTES as u32);
    builder
}

struct Server {
    door: Door,
    routes: Router,
    builder: Builder<TokioExecutor>,
    spellings: Extensions,
    stop: CancellationToken,
}

impl Server {
    async fn converse(self: &Arc<Self>, socket: TcpStream, peer: SocketAddr, watcher: Watcher) {
        socket.set_nodelay(true).ok();
        let mut socket = TimeoutStream::new(socket);
        socket.set_write_timeout(Some(LONGEST_STALL));
        let handshake = timeout(TIME_FOR_HEADERS, self.door.tls.accept(Box::pin(socket)));
        let (stream, certificate) = match self.stop.run_until_cancelled(handshake).await {
            Some(Ok(Ok((stream, certificate)))) => (stream, certificate.map(Arc::new)),
            Some(Ok(Err(fault))) => return tracing::debug!("no TLS with {peer}: {fault}"),
            _ => return,
        };

        let has_asked = AtomicBool::new(false);
        let service = service_fn(|mut request: Request<Incoming>| {
            has_asked.store(true, Ordering::Relaxed);
            let origin =
                self.door.origin(peer, certificate.as_ref(), request.method(), request.headers());
            request.extensions_mut().insert(origin);
            let (server, routes) = (self.clone(), self.routes.clone());
            let request = unread::discard_when_dropped(trim_slash(request));
            routes.oneshot(request).map_ok(move |response| server.finish(response))
        });
        // hyper's own timer starts only once it knows which protocol the client speaks.
        let never_asks = async {
            sleep(TIME_FOR_HEADERS).await;
            if has_asked.load(Ordering::Relaxed) {
                std::future::pending().await
            }
        };
        tokio::select! {
            _ = watcher.watch(self.builder.serve_connection(TokioIo::new(stream), service)) => {}
            () = never_asks => {}
        }
    }

    fn finish(&self, mut response: Response) -> Response {
        // A coordinator sets its watermark by this header. hyper's own stands still, in the future,
        // for as long as the clock has been set back.
        if let Ok(now) = httpdate::fmt_http_date(SystemTime::now()).parse() {
            response.headers_mut().entry(DATE).or_insert(now);
        }
        if response.headers().keys().any(|name| name.as_str().starts_with("dataone-")) {
            response.extensions_mut().extend(self.spellings.clone());
        }
        response
    }
}

async fn within_header_limit(
    request: Request<Body>,
) -> Result<Request<Body>, (StatusCode, String)> {
    let sizes = request.headers().iter().map(|(name, value)| name.as_str().len() + value.len());
    if sizes.sum::<usize>() > MAX_HEADER_BYTES {
        let reason = format!("the headers are past the limit of {MAX_HEADER_BYTES} bytes\n");
        return Err((StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, reason));
    }
    Ok(request)
}

/// In the extensions of a request whose path has lost one.
#[derive(Clone)]
pub struct FinalSlash;

/// DataONE's clients add a final slash to some paths. One in an identifier comes escaped.
fn trim_slash(mut request: Request<Incoming>) -> Request<Incoming> {
    let uri = request.uri();
    if let Some(path) = uri.path().strip_suffix('/').filter(|path| !path.is_empty()) {
        let query = uri.query().map(|query| format!("?{query}")).unwrap_or_default();
        if let Ok(trimmed) = Uri::try_from(format!("{path}{query}")) {
            *request.uri_mut() = trimmed;
            request.extensions_mut().insert(FinalSlash);
        }
    }
    request
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_reply_that_has_stalled_does_not_end_as_if_it_were_whole() {
        for (pause, expected) in
            [(LONGEST_STALL / 2, &[true; 3][..]), (LONGEST_STALL * 2, &[true, false])]
        {
            let reply = until_stalled(stream::iter([(); 3].map(io::Result::Ok)));
            sleep(pause).await;
            assert_eq!(reply.map(|item| item.is_ok()).collect::<Vec<_>>().await, expected);
        }
    }
}
