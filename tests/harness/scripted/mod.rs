//! A member node that misbehaves on command. By default it is a sound v2 member; `Repository`'s
//! fields give it lasting quirks, and a script can step in on any single call.

mod repository;

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, SystemTime};

use axum::body::{Body, Bytes};
use axum::extract::{Request, State};
use axum::response::{IntoResponse, Response};
use d1sync_node::http::{Door, Listener};
use futures_util::stream;
pub use repository::{Call, Order, Repository};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{Object, RUNTIME, reserve_address};

/// What to do about one call.
pub enum Answer {
    Honestly,
    /// Honestly, after this long.
    After(Duration),
    /// With what is true now, but only once the latch is open.
    Held(Latch),
    Status(u16),
    RetryAfter(u16, u32),
    Bytes(Vec<u8>),
    /// With status 206.
    Part(Vec<u8>),
    /// An error page with status 200.
    Html,
    /// Half the reply, and then the connection drops.
    CutShort,
    /// A byte now and then, for ever.
    Drip,
    Redirect(String),
}

#[derive(Clone, Default)]
pub struct Latch(watch::Sender<bool>);

impl Latch {
    pub fn open(&self) {
        self.0.send_replace(true);
    }
}

type Script = Box<dyn FnMut(&Call, &mut Repository) -> Answer + Send>;

struct Shared {
    repository: Mutex<Repository>,
    script: Mutex<Script>,
}

pub struct ScriptedMember {
    pub id: String,
    pub url: String,
    address: String,
    shared: Arc<Shared>,
    server: Option<tokio::task::JoinHandle<()>>,
}

impl ScriptedMember {
    pub fn start(name: &str, objects: impl IntoIterator<Item = Object>) -> Self {
        let (id, address) = (format!("urn:node:{name}"), reserve_address());
        let url = format!("http://{address}/mn");
        let mut repository = Repository::new(&id, &url);
        objects.into_iter().for_each(|object| repository.put(object));
        let script: Script = Box::new(|_, _| Answer::Honestly);
        let shared =
            Arc::new(Shared { repository: Mutex::new(repository), script: Mutex::new(script) });
        let mut member = Self { id, url, address, shared, server: None };
        member.switch_on();
        member
    }

    pub fn switch_on(&mut self) {
        let listener = std::net::TcpListener::bind(&self.address).unwrap();
        let routes = axum::Router::new().fallback(handle).with_state(self.shared.clone());
        let door = Door::for_coordinators(super::no_tls());
        let serving = Listener { socket: listener, door }.serve(routes, CancellationToken::new());
        self.server = Some(RUNTIME.spawn(async { serving.await.unwrap() }));
    }

    pub fn switch_off(&mut self) {
        if let Some(server) = self.server.take() {
            server.abort();
            RUNTIME.block_on(server).ok();
        }
    }

    pub fn repository(&self) -> MutexGuard<'_, Repository> {
        self.shared.repository.lock().unwrap()
    }

    pub fn script(&self, script: impl FnMut(&Call, &mut Repository) -> Answer + Send + 'static) {
        *self.shared.script.lock().unwrap() = Box::new(script);
    }

    pub fn behave(&self) {
        self.script(|_, _| Answer::Honestly);
    }

    pub fn objects(&self) -> Vec<Object> {
        self.repository().objects().cloned().collect()
    }

    pub fn count(&self, is_counted: impl Fn(&Call) -> bool) -> usize {
        self.repository().calls.iter().filter(|call| is_counted(call)).count()
    }

    /// The calls for records and bytes since this was last asked, sorted.
    pub fn take_fetches(&self) -> Vec<String> {
        let calls = std::mem::take(&mut self.repository().calls).into_iter();
        let fetches = calls.filter(|call| ["meta", "get", "checksum"].contains(&call.method));
        let mut fetches: Vec<_> =
            fetches.map(|call| format!("{} {}", call.method, call.pid)).collect();
        fetches.sort();
        fetches
    }

    /// The bodies of the calls to `error` or `dirty` that are about this PID.
    pub fn told(&self, method: &str, pid: &str) -> Vec<String> {
        let repository = self.repository();
        let calls =
            repository.calls.iter().filter(|call| call.method == method && call.body.contains(pid));
        calls.map(|call| call.body.clone()).collect()
    }
}

impl Drop for ScriptedMember {
    fn drop(&mut self) {
        self.switch_off();
    }
}

/// Counts a request as under way until it is answered or abandoned.
struct UnderWay(Arc<Shared>);

impl Drop for UnderWay {
    fn drop(&mut self) {
        self.0.repository.lock().unwrap().under_way -= 1;
    }
}

async fn handle(State(shared): State<Arc<Shared>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    // Its caller may have been killed.
    let Ok(body) = axum::body::to_bytes(body, usize::MAX).await else { return Response::default() };
    let call = Call::new(&head, &body);
    let (answer, (status, body), clock) = {
        let mut script = shared.script.lock().unwrap();
        let mut repository = shared.repository.lock().unwrap();
        repository.note(call.clone());
        (script(&call, &mut repository), repository.answer(&call), repository.now())
    };
    let _under_way = UnderWay(shared);

    let mut reply = Response::builder().header("content-type", "text/xml");
    let date = SystemTime::UNIX_EPOCH + clock.since(d1sync_proto::Timestamp::default());
    reply = reply.header("date", httpdate::fmt_http_date(date));
    if call.method == "bulk" && !matches!(answer, Answer::Status(_)) {
        reply =
            Response::builder().header("content-type", "application/grpc").header("grpc-status", 0);
    }
    let reply = match answer {
        Answer::Honestly => reply.status(status).body(body.into()),
        Answer::After(delay) => {
            tokio::time::sleep(delay).await;
            reply.status(status).body(body.into())
        }
        Answer::Held(latch) => {
            latch.0.subscribe().wait_for(|&is_open| is_open).await.unwrap();
            reply.status(status).body(body.into())
        }
        Answer::Status(status) => reply.status(status).body(Body::empty()),
        Answer::RetryAfter(status, seconds) => {
            reply.status(status).header("retry-after", seconds).body(Body::empty())
        }
        Answer::Bytes(bytes) => reply.body(bytes.into()),
        Answer::Part(bytes) => reply.status(206).body(bytes.into()),
        Answer::Html => {
            return axum::response::Html("<!DOCTYPE html><html><p>Back soon<br></html>")
                .into_response();
        }
        Answer::Redirect(to) => reply.status(302).header("location", to).body(Body::empty()),
        Answer::CutShort => {
            let half =
                stream::iter([Ok::<_, Infallible>(Bytes::from(body[..body.len() / 2].to_vec()))]);
            reply.header("content-length", body.len()).body(Body::from_stream(half))
        }
        Answer::Drip => reply.body(Body::from_stream(stream::unfold((), async |()| {
            tokio::time::sleep(Duration::from_millis(50)).await;
            Some((Ok::<_, Infallible>(" "), ()))
        }))),
    };
    reply.unwrap()
}
