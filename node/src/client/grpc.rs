//! A client of the public gRPC APIs.

use std::time::Duration;

use anyhow::{Context, anyhow};
use d1sync_proto::NodeId;
use d1sync_proto::v1::CreateTokenRequest;
use d1sync_proto::v1::coordinator_client::CoordinatorClient;
use tokio::time::timeout;
use tonic::metadata::AsciiMetadataValue;
use tonic::metadata::errors::InvalidMetadataValue;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};
use tonic::{Code, Request, Response, Status};

use super::BaseUrl;
use crate::access::Secret;
use crate::root_cause;
use crate::tls::Tls;

pub type Connection = InterceptedService<Channel, Bearer>;
pub type Client = CoordinatorClient<Connection>;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Pings end a call, however long it is meant to last, soon after its coordinator has hung.
const PING_INTERVAL: Duration = Duration::from_secs(10);

pub async fn connect(url: &BaseUrl, token: Option<&Secret>, tls: &Tls) -> anyhow::Result<Client> {
    let connection = open(url, token, tls, "a coordinator").await?;
    Ok(CoordinatorClient::new(connection).max_decoding_message_size(256 << 20))
}

/// Has the coordinator at `url` make a token that stands for these credentials at one member alone,
/// for one request.
pub async fn exchange_token(
    url: &BaseUrl,
    token: Option<&Secret>,
    tls: &Tls,
    member: &NodeId,
) -> anyhow::Result<Secret> {
    let (audience, lifetime_seconds) = (Some(member.to_string()), Some(300));
    let request = CreateTokenRequest { subject: None, audience, lifetime_seconds };
    let made = reply(connect(url, token, tls).await?.create_token(request).await)?;
    Ok(made.token.as_str().into())
}

/// For any service. `whom` is for the error.
pub async fn open(
    url: &BaseUrl,
    token: Option<&Secret>,
    tls: &Tls,
    whom: &str,
) -> anyhow::Result<Connection> {
    let header = token.map(bearer_header).transpose();
    let header = header.context("the secret in D1SYNC_TOKEN is not printable ASCII")?;

    let endpoint = Endpoint::from_shared(url.origin())?
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_timeout(PING_INTERVAL);
    let tls = tls.clone();
    let connector = tower::service_fn(move |uri| tls.clone().connect(uri));
    let channel = match timeout(CONNECT_TIMEOUT, endpoint.connect_with_connector(connector)).await {
        Ok(connected) => connected.map_err(|error| root_cause(&error)),
        Err(_) => Err("no answer in time".to_owned()),
    };
    let channel =
        channel.map_err(|cause| anyhow!("cannot reach {whom} at {}: {cause}", url.origin()))?;
    Ok(InterceptedService::new(channel, Bearer(header)))
}

pub(super) fn bearer_header(token: &Secret) -> Result<AsciiMetadataValue, InvalidMetadataValue> {
    let mut header: AsciiMetadataValue = format!("Bearer {}", token.expose()).parse()?;
    header.set_sensitive(true);
    Ok(header)
}

#[derive(Clone)]
pub struct Bearer(Option<AsciiMetadataValue>);

impl Interceptor for Bearer {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        if let Some(header) = &self.0 {
            request.metadata_mut().insert("authorization", header.clone());
        }
        Ok(request)
    }
}

/// The message in a reply, or its error in plain words.
pub fn reply<T>(result: Result<Response<T>, Status>) -> anyhow::Result<T> {
    result.map(Response::into_inner).map_err(plain)
}

pub fn plain(status: Status) -> anyhow::Error {
    plain_from("coordinator", status)
}

/// `role` is what the server should be.
pub fn plain_from(role: &str, status: Status) -> anyhow::Error {
    match std::error::Error::source(&status) {
        Some(source) => anyhow!("no answer from a {role} at that URL: {}", root_cause(source)),
        None if status.code() == Code::Unimplemented
            || status.message().contains("compression flag") =>
        {
            anyhow!("the server at that URL is not a d1sync {role}, or too old for this command")
        }
        None => anyhow!("{}", status.message()),
    }
}
