//! The public gRPC API. This file says who may call it and where each call is answered.

mod applications;
mod describe;
mod events;
mod explain;
mod export;
mod formats;
mod harvest;
mod holders;
mod members;
mod seats;
mod settings;
mod tasks;
mod tokens;
mod verify;

use std::fmt::Display;
use std::str::FromStr;

use axum::Router;
use axum::extract::{Request as HttpRequest, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response as HttpResponse;
use d1sync_node::access::{Caller, Credentials, Denial};
use d1sync_node::http::Origin;
use d1sync_proto::v1::coordinator_server::{Coordinator, CoordinatorServer, SERVICE_NAME};
use d1sync_proto::v1::{self, *};
use tonic::{Request, Response, Status};

use super::Api;
use super::streams::Replies;

type Result<T> = std::result::Result<T, Status>;
type Reply<T> = Result<Response<T>>;

pub fn routes(api: &Api) -> Router {
    let service = CoordinatorServer::new(api.clone());
    let route = |method: &str, most_bytes, for_admins| {
        let service = service.clone().max_decoding_message_size(most_bytes);
        Router::new()
            .route_service(&format!("/{SERVICE_NAME}/{method}"), service)
            .route_layer(from_fn_with_state((api.clone(), for_admins), guard))
    };
    // A new call is for admins only, unless it is given a route of its own here.
    route("{method}", 32 << 20, true).merge(route("Synchronize", 16 << 10, false)).merge(route(
        "CreateToken",
        16 << 10,
        false,
    ))
}

/// Lets a call in before its body is read, and puts its [`Caller`] in its extensions.
async fn guard(
    State((api, for_admins)): State<(Api, bool)>,
    mut request: HttpRequest,
    next: Next,
) -> HttpResponse {
    let credentials = Origin::of(request.extensions()).and_then(|origin| origin.credentials);
    match admit(&api, credentials, for_admins).await {
        Ok(caller) => {
            request.extensions_mut().insert(caller);
            next.run(request).await
        }
        Err(status) => status.into_http(),
    }
}

async fn admit(
    api: &Api,
    credentials: std::result::Result<Credentials, Denial>,
    for_admins: bool,
) -> Result<Caller> {
    let denied = |denial| match denial {
        Denial::UnknownSecret => Status::unauthenticated(
            "the secret in D1SYNC_TOKEN is not this coordinator's admin secret, nor a member's",
        ),
        other => Status::unauthenticated(other.to_string()),
    };
    let credentials = credentials.map_err(denied)?;
    // An admin needs this secret most when there is no quorum to ask about anything else.
    if for_admins && api.gatekeeper.has_admin_secret(&credentials) {
        return Ok(Caller { is_admin: true, ..Caller::default() });
    }
    if !credentials.are_none() {
        api.cluster.catch_up().await?;
    }
    let caller = api.identify(&credentials).await?.map_err(denied)?;
    match &caller.subject {
        None => Err(Status::unauthenticated(
            "this needs the admin secret: set D1SYNC_TOKEN to the coordinator's D1SYNC_ADMIN_TOKEN, or to \
             what is in the file admin-token in its data directory",
        )),
        Some(subject) if for_admins && !caller.is_admin => Err(Status::permission_denied(format!(
            "this is for admins, and {subject} is none; use the admin secret"
        ))),
        Some(_) => Ok(caller),
    }
}

fn caller_of<T>(request: &Request<T>) -> Caller {
    request.extensions().get().cloned().unwrap_or_default()
}

fn parse<T: FromStr<Err: Display>>(text: &str) -> Result<T> {
    text.parse().map_err(invalid)
}

fn parse_optional<T: FromStr<Err: Display>>(text: &Option<String>) -> Result<Option<T>> {
    text.as_deref().map(parse).transpose()
}

fn invalid(reason: impl ToString) -> Status {
    Status::invalid_argument(reason.to_string())
}

#[tonic::async_trait]
impl Coordinator for Api {
    type ReadEventsStream = Replies<Event>;
    type HarvestStream = Replies<HarvestProgress>;
    type DiffMemberStream = Replies<DiffUpdate>;
    type ExportStateStream = Replies<Chunk>;
    type ExportBlobStream = Replies<Chunk>;

    async fn get_status(&self, _: Request<GetStatusRequest>) -> Reply<v1::Status> {
        seats::status(self).await.map(Response::new)
    }

    async fn explain(&self, request: Request<ExplainRequest>) -> Reply<Explanation> {
        explain::explain(self, request.get_ref()).await.map(Response::new)
    }

    async fn read_events(
        &self,
        request: Request<ReadEventsRequest>,
    ) -> Reply<Self::ReadEventsStream> {
        events::read(self, request.into_inner()).await
    }

    async fn synchronize(&self, request: Request<SynchronizeRequest>) -> Reply<SynchronizeReply> {
        tasks::synchronize(self, &caller_of(&request), request.into_inner())
            .await
            .map(Response::new)
    }

    async fn list_tasks(&self, request: Request<ListTasksRequest>) -> Reply<TaskList> {
        tasks::list(self, request.get_ref()).await.map(Response::new)
    }

    async fn list_failures(&self, request: Request<ListFailuresRequest>) -> Reply<FailureList> {
        tasks::failures(self, request.get_ref()).await.map(Response::new)
    }

    async fn retry(&self, request: Request<RetryRequest>) -> Reply<RetryReply> {
        tasks::retry(self, request.get_ref()).await.map(Response::new)
    }

    async fn move_authority(&self, request: Request<MoveAuthorityRequest>) -> Reply<Explanation> {
        members::move_authority(self, request.into_inner()).await.map(Response::new)
    }

    async fn add_member(&self, request: Request<AddMemberRequest>) -> Reply<AddMemberReply> {
        members::add(self, request.get_ref()).await.map(Response::new)
    }

    async fn list_members(&self, _: Request<ListMembersRequest>) -> Reply<MemberList> {
        members::list(self).await.map(Response::new)
    }

    async fn get_member(&self, request: Request<GetMemberRequest>) -> Reply<Member> {
        members::get(self, parse(&request.get_ref().node)?).await.map(Response::new)
    }

    async fn change_member(&self, request: Request<ChangeMemberRequest>) -> Reply<Member> {
        members::change(self, request.get_ref()).await.map(Response::new)
    }

    async fn create_member_token(
        &self,
        request: Request<CreateMemberTokenRequest>,
    ) -> Reply<MemberToken> {
        members::create_token(self, parse(&request.get_ref().node)?).await.map(Response::new)
    }

    async fn approve_member(
        &self,
        request: Request<ApproveMemberRequest>,
    ) -> Reply<AddMemberReply> {
        applications::approve(self, request.get_ref()).await.map(Response::new)
    }

    async fn reject_member(&self, request: Request<RejectMemberRequest>) -> Reply<Application> {
        applications::reject(self, parse(&request.get_ref().node)?).await.map(Response::new)
    }

    async fn create_token(&self, request: Request<CreateTokenRequest>) -> Reply<Token> {
        tokens::create(self, &caller_of(&request), request.get_ref()).await.map(Response::new)
    }

    async fn get_token_key(&self, _: Request<GetTokenKeyRequest>) -> Reply<TokenKey> {
        tokens::key(self).await.map(Response::new)
    }

    async fn replace_token_key(&self, request: Request<ReplaceTokenKeyRequest>) -> Reply<TokenKey> {
        tokens::replace_key(self, request.into_inner().private_pem).await.map(Response::new)
    }

    async fn harvest(&self, request: Request<HarvestRequest>) -> Reply<Self::HarvestStream> {
        harvest::harvest(self, request.into_inner()).await
    }

    async fn diff_member(
        &self,
        request: Request<DiffMemberRequest>,
    ) -> Reply<Self::DiffMemberStream> {
        self.diff_at_holder(parse(&request.get_ref().node)?).await
    }

    async fn import_formats(
        &self,
        request: Request<ImportFormatsRequest>,
    ) -> Reply<ImportFormatsReply> {
        formats::import(self, request.into_inner().xml).await.map(Response::new)
    }

    async fn change_settings(&self, request: Request<ChangeSettingsRequest>) -> Reply<SettingList> {
        settings::change(self, &request.get_ref().settings).await.map(Response::new)
    }

    async fn list_seats(&self, _: Request<ListSeatsRequest>) -> Reply<SeatList> {
        seats::list(self).await.map(Response::new)
    }

    async fn add_seat(&self, request: Request<AddSeatRequest>) -> Reply<SeatList> {
        seats::add(self, request.get_ref()).await.map(Response::new)
    }

    async fn remove_seat(&self, request: Request<RemoveSeatRequest>) -> Reply<SeatList> {
        seats::remove(self, request.get_ref().seat).await.map(Response::new)
    }

    async fn transfer_leadership(
        &self,
        request: Request<TransferLeadershipRequest>,
    ) -> Reply<SeatList> {
        seats::transfer(self, request.get_ref().seat).await.map(Response::new)
    }

    async fn verify(&self, _: Request<VerifyRequest>) -> Reply<Verification> {
        verify::verify(self).await.map(Response::new)
    }

    async fn export_state(
        &self,
        request: Request<ExportStateRequest>,
    ) -> Reply<Self::ExportStateStream> {
        export::state(self, request.get_ref().stale).await
    }

    async fn export_blob(
        &self,
        request: Request<ExportBlobRequest>,
    ) -> Reply<Self::ExportBlobStream> {
        export::blob(self, &request.get_ref().blob).await
    }
}
