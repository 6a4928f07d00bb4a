//! The public gRPC API. This file says who may call it and where each call is answered.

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
mod verify;

use std::fmt::Display;
use std::str::FromStr;

use axum::Router;
use d1sync_node::access::Secret;
use d1sync_proto::v1::coordinator_server::{Coordinator, CoordinatorServer, SERVICE_NAME};
use d1sync_proto::v1::{self, *};
use tonic::service::interceptor::InterceptedService;
use tonic::{Request, Response, Status};

use super::Api;
use super::streams::Replies;

type Result<T> = std::result::Result<T, Status>;
type Reply<T> = Result<Response<T>>;

/// A new call is for admins only, unless it is given a route of its own here.
pub fn routes(api: &Api) -> Router {
    let admin = api.admin.clone();
    let admins_only = move |request: Request<()>| match Secret::presented(
        request.metadata().as_ref(),
    ) {
        Some(token) if token.matches(&admin) => Ok(request),
        Some(_) => Err(Status::unauthenticated(
            "the secret in D1SYNC_TOKEN is not this coordinator's admin secret",
        )),
        None => Err(Status::unauthenticated(
            "this needs the admin secret: set D1SYNC_TOKEN to the coordinator's D1SYNC_ADMIN_TOKEN, or to \
             what is in the file admin-token in its data directory",
        )),
    };
    let service = CoordinatorServer::new(api.clone());
    let for_admins = service.clone().max_decoding_message_size(32 << 20);
    Router::new()
        .route_service(
            &format!("/{SERVICE_NAME}/{{method}}"),
            InterceptedService::new(for_admins, admins_only),
        )
        .route_service(
            &format!("/{SERVICE_NAME}/Synchronize"),
            service.max_decoding_message_size(16 << 10),
        )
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
        tasks::synchronize(self, request).await.map(Response::new)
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
