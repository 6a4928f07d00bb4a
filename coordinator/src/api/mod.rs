//! What a coordinator serves: DataONE's REST API and the operators' gRPC API on `--listen`, and
//! the calls of its peers on `--cluster-listen`. This layer translates, and has no rules.

mod grpc;
mod peer;
mod rest;
mod streams;

use std::sync::Arc;

use axum::Router;
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::get;
use d1sync_node::access::{Caller, Secret};
use d1sync_node::http::ApiError;
use d1sync_proto::commands::command::Action;
use d1sync_proto::commands::{Push, RefusalKind};
use d1sync_proto::dataone::ExceptionKind;
use d1sync_proto::{NodeId, Pid};
pub use peer::routes as peer_routes;
use tokio_util::sync::CancellationToken;
use tonic::{Code, Status};

use crate::cluster::{self, Cluster, Error};
use crate::state::tables::MEMBER_TOKENS;
use crate::sync::Holdings;

#[derive(Clone)]
pub struct Api {
    pub cluster: Arc<Cluster>,
    pub holdings: Arc<Holdings>,
    pub admin: Secret,
    pub base_url: String,
    /// Ends the public listener, and the streams that would otherwise keep it open.
    pub stop: CancellationToken,
}

pub fn public_routes(api: &Api) -> Router {
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .with_state(api.cluster.clone())
        .nest_service("/cn", rest::routes(api))
        .merge(grpc::routes(api))
}

async fn readiness(State(cluster): State<Arc<Cluster>>) -> (StatusCode, &'static str) {
    if cluster.standing.is_leaving() {
        (StatusCode::SERVICE_UNAVAILABLE, "shutting down\n")
    } else if !cluster.standing.is_current() {
        (StatusCode::SERVICE_UNAVAILABLE, "not in touch with a quorum\n")
    } else {
        (StatusCode::OK, "ready\n")
    }
}

impl Api {
    /// `None` for a token that is nobody's. Catch up first, so that a replaced one is known as such.
    async fn identify(&self, headers: &HeaderMap) -> cluster::Result<Option<Caller>> {
        match Secret::presented(headers) {
            None => Ok(Some(Caller::Anonymous)),
            Some(token) if token.matches(&self.admin) => Ok(Some(Caller::Admin)),
            Some(token) => {
                let member =
                    self.cluster.store.read(move |store| MEMBER_TOKENS.get(store, token.digest()));
                Ok(member.await?.map(Caller::Member))
            }
        }
    }

    /// `synchronize`. Returns the member that will be asked, once the task is durable.
    async fn push(
        &self,
        caller: Caller,
        pid: Pid,
        named: Option<NodeId>,
    ) -> cluster::Result<NodeId> {
        let command = match caller {
            Caller::Admin => Push { pid, node: named, by_admin: true },
            Caller::Member(member) if named.as_ref().is_none_or(|named| *named == member) => {
                Push { pid, node: Some(member), by_admin: false }
            }
            Caller::Member(member) => {
                return Err(Error::not_authorized(format!("{member} may push only for itself")));
            }
            Caller::Anonymous => return Err(only_members_push()),
        };
        Ok(self.cluster.propose(Action::Push(command)).await?.node.unwrap_or_default())
    }
}

fn only_members_push() -> Error {
    Error::not_authorized("only a member or an admin may push; send its secret as a bearer token")
}

impl From<Error> for ApiError {
    fn from(error: Error) -> Self {
        match error {
            Error::Store(error) if error.kind() != std::io::ErrorKind::ResourceBusy => error.into(),
            Error::Refused(refusal) => match refusal.kind() {
                RefusalKind::NotAuthorized => {
                    Self::new(ExceptionKind::NotAuthorized, refusal.reason)
                }
                RefusalKind::NotFound | RefusalKind::Invalid => {
                    Self::invalid_request(refusal.reason)
                }
                RefusalKind::Fenced | RefusalKind::Expired => Self::unavailable(refusal.reason),
            },
            Error::Unavailable(_) | Error::Store(_) => Self::unavailable(error),
        }
    }
}

impl From<Error> for Status {
    fn from(error: Error) -> Self {
        let code = match &error {
            Error::Unavailable(_) => Code::Unavailable,
            Error::Store(error) if error.kind() == std::io::ErrorKind::ResourceBusy => {
                Code::Unavailable
            }
            Error::Store(_) => Code::Internal,
            Error::Refused(refusal) => match refusal.kind() {
                RefusalKind::NotFound => Code::NotFound,
                RefusalKind::Invalid => Code::InvalidArgument,
                RefusalKind::NotAuthorized => Code::PermissionDenied,
                RefusalKind::Fenced | RefusalKind::Expired => Code::Unavailable,
            },
        };
        Self::new(code, error.to_string())
    }
}
