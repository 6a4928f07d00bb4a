//! A client of a member's bulk fetch.

use std::io;
use std::sync::Arc;

use d1sync_proto::excerpt;
use d1sync_proto::v1::bulk_fetch_client::BulkFetchClient;
use d1sync_proto::v1::{FetchRequest, FetchedObject};
use prost::Message;
use tokio::time::timeout;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Status};

use super::{Bearer, CallError, Client};
use crate::config::Limits;
use crate::disk::Spool;
use crate::root_cause;
use crate::tls::Tls;

/// With this much in hand, the rest of a reply is not waited for.
const ENOUGH_BYTES: usize = 8 << 20;

pub struct BulkClient {
    grpc: BulkFetchClient<Channel>,
    limits: Limits,
    bearer: Option<Arc<dyn Bearer>>,
}

impl Client {
    /// With the same credentials and limits. It connects at its first call.
    pub fn for_bulk_fetch(&self, tls: &Tls) -> io::Result<BulkClient> {
        let (endpoint, tls) = (Endpoint::from_shared(self.base.origin()), tls.clone());
        let channel = endpoint
            .and_then(|endpoint| endpoint.user_agent(super::USER_AGENT))
            .map_err(io::Error::other)?
            .connect_with_connector_lazy(tower::service_fn(move |uri| tls.clone().connect(uri)));
        let largest_object = (self.limits.max_document_size + 2 * Spool::MOST_IN_MEMORY) as usize;
        let base = self.base.to_string().parse().map_err(io::Error::other)?;
        let grpc =
            BulkFetchClient::with_origin(channel, base).max_decoding_message_size(largest_object);
        Ok(BulkClient { grpc, limits: self.limits, bearer: self.bearer.clone() })
    }
}

impl BulkClient {
    /// What the member sends, none of it checked yet. The whole call has the time of one request.
    pub async fn fetch(&self, request: FetchRequest) -> Result<Vec<FetchedObject>, CallError> {
        let (asked_for, mut request) = (request.objects.len(), Request::new(request));
        if let Some(bearer) = &self.bearer {
            let header = super::grpc::bearer_header(&bearer.token()?);
            request.metadata_mut().insert("authorization", header.map_err(io::Error::other)?);
        }
        let call = async {
            let mut replies = self.grpc.clone().fetch(request).await?.into_inner();
            let (mut objects, mut bytes) = (Vec::new(), 0);
            while objects.len() <= asked_for
                && bytes < ENOUGH_BYTES
                && let Some(object) = replies.message().await?
            {
                bytes += object.encoded_len();
                objects.push(object);
            }
            Ok(objects)
        };
        let allowed = self.limits.request_timeout;
        timeout(allowed, call).await.map_err(|_| CallError::Timeout(allowed))?.map_err(failure)
    }
}

fn failure(status: Status) -> CallError {
    match std::error::Error::source(&status) {
        Some(source) => CallError::Unreachable(root_cause(source)),
        None => {
            CallError::Garbled(format!("{}: {}", status.code(), excerpt(status.message(), 200)))
        }
    }
}
