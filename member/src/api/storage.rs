//! MNStorage. A caller is checked before its body is read, and again when the change is made.

use axum::extract::Request;
use d1sync_node::access_log::Event;
use d1sync_node::disk::Blob;
use d1sync_node::http::{
    ApiError, ApiResult, Form, Identifier, checked_upload, generated_identifier, ok,
};
use d1sync_node::{blocking, catalog};
use d1sync_proto::Pid;
use d1sync_proto::dataone::{ExceptionKind, Permission, SystemMetadata};

use super::Session;
use crate::holdings::Change;
use crate::rules::Case;

pub async fn create(session: Session, request: Request) -> ApiResult {
    let caller = &session.caller;
    let is_writer =
        caller.subject.is_some() && session.node.writers.iter().any(|writer| caller.is(writer));
    if !is_writer && !caller.speaks_for(Some(&session.node.holdings.node)) {
        return Err(ApiError::not_authorized(
            "publishing needs this member's admin secret, or a subject that its --writer names",
        ));
    }
    let (meta, bytes) = upload(&session, request, Form::pid).await?;
    let pid = meta.identifier.clone();
    change(&session, &pid, |case| case.create(meta, bytes)).await?;
    session.log(Event::Create, &pid).await;
    session.reply(&pid)
}

pub async fn update(
    session: Session,
    Identifier(id): Identifier<Pid>,
    request: Request,
) -> ApiResult {
    let old = session.target(id, Permission::Write).await?;
    let (meta, bytes) = upload(&session, request, |form| form.identifier("newPid")).await?;
    let (new, replaced) = (meta.identifier.clone(), old.clone());
    change(&session, &new, move |case| case.update(&replaced, meta, bytes)).await?;
    session.log(Event::Update, &old).await;
    session.log(Event::Create, &new).await;
    session.reply(&new)
}

pub async fn update_record(session: Session, request: Request) -> ApiResult {
    session.authenticated()?;
    let meta = session.sent_record(request).await?;
    let pid = meta.identifier.clone();
    check_series_elsewhere(&session, &meta).await?;
    change(&session, &pid, move |case| case.update_record(&meta)).await?;
    session.log(Event::Update, &pid).await;
    ok()
}

pub async fn archive(session: Session, Identifier(id): Identifier<Pid>) -> ApiResult {
    let pid = session.target(id, Permission::ChangePermission).await?;
    let archived = pid.clone();
    change(&session, &pid, move |case| case.archive(&archived)).await?;
    session.log(Event::Update, &pid).await;
    session.reply(&pid)
}

pub async fn delete(session: Session, Identifier(id): Identifier<Pid>) -> ApiResult {
    session.admin()?;
    let pid = session.target(id, Permission::ChangePermission).await?;
    let deleted = pid.clone();
    change(&session, &pid, move |case| case.delete(&deleted)).await?;
    session.log(Event::Delete, &pid).await;
    session.reply(&pid)
}

pub async fn generate(session: Session, request: Request) -> ApiResult {
    session.authenticated()?;
    session.reply(&generated_identifier(&session.form(request).await?)?)
}

async fn upload(
    session: &Session,
    request: Request,
    pid_of: fn(&Form) -> ApiResult<Pid>,
) -> ApiResult<(SystemMetadata, Blob)> {
    let scratch = session.node.holdings.directory.scratch();
    let form = Form::read(request, session.node.limits, Some(&scratch)).await?;
    let checked = blocking(move || {
        let pid = pid_of(&form)?;
        let (meta, bytes) = checked_upload(form, &pid).map_err(|error| error.about(&pid))?;
        bytes.sync()?;
        ApiResult::Ok((meta, bytes))
    });
    let (meta, bytes) = checked.await?;
    check_series_elsewhere(session, &meta).await?;
    Ok((meta, bytes))
}

/// The coordinators open a series to any record that names its rights holder, which a writer here is
/// free to do. So it is for us to check a caller who brings a series id that is new to this member.
async fn check_series_elsewhere(session: &Session, meta: &SystemMetadata) -> ApiResult<()> {
    let (caller, federation) = (&session.caller, &session.node.federation);
    let is_trusted = caller.speaks_for(Some(&session.node.holdings.node));
    let Some(series) =
        meta.series_id.clone().filter(|_| !is_trusted && federation.has_coordinators())
    else {
        return Ok(());
    };
    let id = series.clone();
    if session.read(move |index, _| Ok(catalog::is_series(index, &id)?)).await? {
        return Ok(());
    }
    let taken = ApiError::new(
        ExceptionKind::IdentifierNotUnique,
        format!("{series} is in use on another member"),
    );
    match federation.public_record(&series).await {
        Ok(head) if caller.may(Permission::ChangePermission, &head) => Ok(()),
        Ok(_) => Err(taken),
        Err(error) => match error.status() {
            Some(404) => Ok(()),
            Some(401) => Err(taken),
            _ => Err(ApiError::unavailable(format!(
                "cannot ask the coordinators about {series}: {error}"
            ))),
        },
    }
}

pub(super) async fn change(
    session: &Session,
    pid: &Pid,
    decide: impl FnOnce(&Case) -> ApiResult<Change> + Send + 'static,
) -> ApiResult<()> {
    let (holdings, caller) = (session.node.holdings.clone(), session.caller.clone());
    let changed = blocking(move || {
        holdings.change(|index, date| {
            decide(&Case { holdings: &holdings, index, caller: &caller, date })
        })
    });
    changed.await.map_err(|error| error.about(pid))
}
