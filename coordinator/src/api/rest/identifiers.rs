//! Reservations.

use axum::extract::Request;
use axum::http::Uri;
use d1sync_node::http::{
    ApiError, ApiResult, Identifier, Parameters, Repository, generated_identifier, ok,
};
use d1sync_proto::commands::Reserve;
use d1sync_proto::commands::command::Action;
use d1sync_proto::url::decode_path_segment;
use d1sync_proto::{Pid, Subject};

use super::Session;
use crate::state::reservations;

pub async fn reserve(session: Session, request: Request) -> ApiResult {
    session.authenticated()?;
    hold(&session, session.form(request).await?.pid()?).await
}

/// As DataONE's Python client calls it.
pub async fn reserve_in_path(session: Session, Identifier(pid): Identifier<String>) -> ApiResult {
    hold(&session, session.node.limits().identifier(&pid).map_err(ApiError::invalid_request)?).await
}

pub async fn generate(session: Session, request: Request) -> ApiResult {
    session.authenticated()?;
    hold(&session, generated_identifier(&session.form(request).await?)?).await
}

async fn hold(session: &Session, pid: Pid) -> ApiResult {
    let command = Reserve { pid: pid.clone(), subject: session.authenticated()? };
    let held = session.node.cluster.propose(Action::Reserve(command)).await;
    held.map_err(|error| ApiError::from(error).about(&pid))?;
    session.reply(&pid)
}

pub async fn has_reservation(
    session: Session,
    Identifier(id): Identifier<String>,
    parameters: Parameters,
    uri: Uri,
) -> ApiResult {
    let (id, subject): (Pid, Subject) = match parameters.get("subject")? {
        Some(subject) => (id.parse().map_err(ApiError::invalid_request)?, subject),
        None => both_in_path(&uri)
            .ok_or_else(|| ApiError::invalid_request("the parameter subject is missing"))?,
    };
    let checked = session.read(move |store, _| {
        let error = match reservations::is_held_by(store, &id, &subject)? {
            Some(true) => return ok(),
            Some(false) => ApiError::not_authorized(format!("{id} is reserved by someone else")),
            None => ApiError::not_found(format!("{id} is not reserved")),
        };
        Err(error.about(&id))
    });
    checked.await
}

/// DataONE's Python client asks for `/v2/reserve/ID/SUBJECT`.
fn both_in_path(uri: &Uri) -> Option<(Pid, Subject)> {
    let (id, subject) = uri.path().splitn(4, '/').nth(3)?.rsplit_once('/')?;
    Some((decode_path_segment(id)?.parse().ok()?, decode_path_segment(subject)?.parse().ok()?))
}
