//! Bulk fetch: many records and objects in one gRPC call, to whoever could get each by REST.

use std::pin::Pin;
use std::sync::Arc;

use axum::Router;
use axum::extract::{Request as HttpRequest, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response as HttpResponse};
use axum::routing::post;
use d1sync_node::access::Caller;
use d1sync_node::access_log::Event;
use d1sync_node::catalog::RECORDS;
use d1sync_node::disk::Contents;
use d1sync_node::http::{ApiError, permitted, until_stalled};
use d1sync_node::store::Read;
use d1sync_proto::dataone::Permission;
use d1sync_proto::v1::bulk_fetch_server::{BulkFetch, BulkFetchServer, SERVICE_NAME};
use d1sync_proto::v1::{FetchRequest, FetchedObject, WantedObject};
use d1sync_proto::{Document, Pid, Version};
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use prost::Message;
use tonic::codegen::Service as _;
use tonic::{Request, Response, Status};

use super::{Api, Session};

const MOST_NAMES: usize = 1000;
const LARGEST_REQUEST: usize = 1 << 20;
const LARGEST_ANONYMOUS_REQUEST: usize = 64 << 10;
const LARGEST_OBJECT: u64 = 256 << 10;
/// Objects are read in batches, each of which ends with the one that passes this size.
const BATCH_BYTES: usize = 128 << 10;

pub fn routes(api: Arc<Api>) -> Router {
    Router::new().route(&format!("/{SERVICE_NAME}/{{method}}"), post(admit)).with_state(api)
}

/// Learns who is calling before the body is read.
async fn admit(State(api): State<Arc<Api>>, request: HttpRequest) -> HttpResponse {
    let (head, body) = request.into_parts();
    let session = match Session::open(&api, Version::V2, &head.headers, &head.extensions).await {
        Ok(session) => session,
        Err(error) => return refusal(error).into_http(),
    };
    let is_known = session.caller.subject.is_some();
    let mut server =
        BulkFetchServer::new(Service(Arc::new(session))).max_decoding_message_size(if is_known {
            LARGEST_REQUEST
        } else {
            LARGEST_ANONYMOUS_REQUEST
        });
    server.call(HttpRequest::from_parts(head, body)).await.into_response()
}

struct Service(Arc<Session>);

#[tonic::async_trait]
impl BulkFetch for Service {
    type FetchStream = Pin<Box<dyn Stream<Item = Result<FetchedObject, Status>> + Send>>;

    async fn fetch(
        &self,
        request: Request<FetchRequest>,
    ) -> Result<Response<Self::FetchStream>, Status> {
        let request = request.into_inner();
        if request.objects.len().max(request.format_ids.len()) > MOST_NAMES {
            let reason =
                format!("the request is past the limit of {MOST_NAMES} objects or formats");
            return Err(Status::invalid_argument(reason));
        }
        let batches = stream::try_unfold((self.0.clone(), request), async |(session, request)| {
            if request.objects.is_empty() {
                return Ok(None);
            }
            let (batch, rest) = next_batch(&session, request).await.map_err(refusal)?;
            Ok::<_, Status>(Some((stream::iter(batch).map(Ok), (session, rest))))
        });
        Ok(Response::new(Box::pin(until_stalled(batches).try_flatten())))
    }
}

/// Also returns the request, without the objects that have been dealt with.
async fn next_batch(
    session: &Session,
    mut request: FetchRequest,
) -> Result<(Vec<FetchedObject>, FetchRequest), ApiError> {
    let api = session.node.clone();
    let read = session.read(move |store, caller| {
        let (mut batch, mut bytes, mut taken) = (Vec::new(), 0, 0);
        while let Some(wanted) = request.objects.get(taken).filter(|_| bytes < BATCH_BYTES) {
            let object = api.fetch(store, caller, wanted, &request);
            bytes += object.as_ref().map_or(0, Message::encoded_len);
            batch.extend(object);
            taken += 1;
        }
        request.objects.drain(..taken);
        Ok((batch, request))
    });
    let (batch, rest) = read.await?;
    for object in batch.iter().filter(|object| object.data.is_some()) {
        session.log(Event::Read, &Pid::or_stand_in(&object.pid)).await;
    }
    Ok((batch, rest))
}

impl Api {
    /// Whatever stands in the way is left for REST to explain.
    fn fetch(
        &self,
        store: &dyn Read,
        caller: &Caller,
        wanted: &WantedObject,
        request: &FetchRequest,
    ) -> Option<FetchedObject> {
        let pid: Pid = wanted.pid.parse().ok()?;
        let record =
            permitted(RECORDS.get(store, &pid).ok()??, caller, Permission::Read, &pid).ok()?;
        let meta = &record.meta;
        let sends_bytes = wanted.with_bytes
            && meta.size <= request.max_size.min(LARGEST_OBJECT)
            && request.format_ids.iter().any(|format| format == meta.format_id.as_str());
        let data = record.blob.as_ref().filter(|_| sends_bytes).and_then(|blob| {
            let file = std::fs::File::open(self.holdings.files.objects.path(blob)).ok()?;
            Contents::File(file).read_up_to(meta.size).ok().map(Vec::from)
        });
        let system_metadata = meta.to_xml(Version::V2).into_bytes();
        Some(FetchedObject { pid: wanted.pid.clone(), system_metadata, data })
    }
}

fn refusal(error: ApiError) -> Status {
    match error.status() {
        StatusCode::UNAUTHORIZED => Status::unauthenticated(error.description()),
        StatusCode::SERVICE_UNAVAILABLE => Status::unavailable(error.description()),
        _ => Status::internal(error.description()),
    }
}
