//! DataONE's REST API under `/mn`. The read methods are in `d1sync_node::http`.

use std::fs::File;
use std::sync::Arc;

use async_trait::async_trait;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::HeaderMap;
use axum::response::Response;
use axum::routing::{get, post};
use d1sync_node::access::{Caller, Secret};
use d1sync_node::blocking;
use d1sync_node::config::Limits;
use d1sync_node::disk::Spool;
use d1sync_node::http::{
    ApiError, ApiResult, ApiVersion, Form, Repository, Role, dataone_api, xml,
};
use d1sync_node::store::View;
use d1sync_proto::dataone::{Algorithm, Checksum, ExceptionKind, Node, SystemMetadata};
use d1sync_proto::state::Record;
use d1sync_proto::{Document, Pid, excerpt};

use crate::holdings::{Holdings, NotCreated};

pub struct Api {
    pub holdings: Arc<Holdings>,
    pub document: Node,
    pub admin: Secret,
    pub limits: Limits,
}

pub fn routes(api: Arc<Api>) -> Router {
    let own = Router::new()
        .route("/", get(get_capabilities))
        .route("/{version}", get(get_capabilities))
        .route("/{version}/node", get(get_capabilities))
        .route("/{version}/object", post(create));
    Router::new()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get("ready\n"))
        .nest_service("/mn", dataone_api(api, own))
}

impl Api {
    fn identify(&self, headers: &HeaderMap) -> ApiResult<Caller> {
        match Secret::presented(headers) {
            None => Ok(Caller::Anonymous),
            Some(token) if token.matches(&self.admin) => Ok(Caller::Admin),
            Some(_) => Err(ApiError::invalid_token()),
        }
    }
}

#[async_trait]
impl Repository for Api {
    const ROLE: Role = Role::Member;

    async fn admit(&self, headers: &HeaderMap) -> ApiResult<(Caller, View)> {
        let holdings = self.holdings.clone();
        Ok((self.identify(headers)?, blocking(move || holdings.view()).await?))
    }

    async fn ping(&self) -> ApiResult<()> {
        Ok(())
    }

    async fn open(&self, record: &Record) -> ApiResult<File> {
        let path = self.holdings.files.objects.path(&record.blob.clone().unwrap_or_default());
        Ok(blocking(|| File::open(path)).await?)
    }

    /// Computed from the bytes, so that the answer says whether they are still good.
    async fn checksum(&self, record: Record, algorithm: Option<Algorithm>) -> ApiResult<Checksum> {
        let algorithm = algorithm
            .or(Algorithm::named(&record.meta.checksum.algorithm))
            .unwrap_or(Algorithm::Sha1);
        let holdings = self.holdings.clone();
        Ok(blocking(move || {
            holdings.files.objects.checksum(&record.blob.unwrap_or_default(), algorithm)
        })
        .await?)
    }
}

async fn get_capabilities(
    State(api): State<Arc<Api>>,
    ApiVersion(version): ApiVersion,
) -> Response {
    xml(&api.document, version)
}

async fn create(
    State(api): State<Arc<Api>>,
    ApiVersion(version): ApiVersion,
    request: Request,
) -> ApiResult {
    if api.identify(request.headers())? != Caller::Admin {
        let description = "publishing needs this member's admin secret as a bearer token";
        return Err(ApiError::new(ExceptionKind::NotAuthorized, description));
    }
    let mut form = Form::read(request, api.limits, Some(&api.holdings.directory.scratch())).await?;
    let pid = form.pid(api.limits)?;
    let created = blocking({
        let pid = pid.clone();
        move || {
            let meta = SystemMetadata::from_xml(form.bytes("sysmeta")?, api.limits.xml())
                .map_err(invalid_record)?;
            let bytes = form.take_object()?;
            check(&pid, &meta, &bytes)?;
            api.holdings.create(meta, bytes.into_blob()?).map_err(|error| match error {
                NotCreated::Taken(id) => {
                    ApiError::new(ExceptionKind::IdentifierNotUnique, format!("{id} is in use"))
                }
                NotCreated::Failed(error) => error.into(),
            })
        }
    });
    created.await.map_err(|error| error.about(&pid))?;
    Ok(xml(&pid, version))
}

fn check(pid: &Pid, meta: &SystemMetadata, bytes: &Spool) -> ApiResult<()> {
    let Some(algorithm) = Algorithm::named(&meta.checksum.algorithm) else {
        let (name, known) =
            (excerpt(&meta.checksum.algorithm, 40), Algorithm::ALL.map(Algorithm::name).join(", "));
        return Err(invalid_record(format!(
            "the checksum algorithm {name:?} is not one of {known}"
        )));
    };
    let checksum = bytes.checksum(algorithm)?;
    Err(invalid_record(if meta.identifier != *pid {
        format!("the pid is {pid}, but the system metadata is that of {}", meta.identifier)
    } else if meta.obsoletes.is_some() || meta.obsoleted_by.is_some() {
        "a created object can have neither obsoletes nor obsoletedBy".to_owned()
    } else if meta.series_id.as_ref() == Some(pid) {
        "the seriesId must differ from the identifier".to_owned()
    } else if meta.size != bytes.size() {
        format!("the object has {} bytes, but its size is given as {}", bytes.size(), meta.size)
    } else if !checksum.matches(&meta.checksum) {
        format!("the object's checksum is {checksum}, but it is given as {}", meta.checksum)
    } else {
        return Ok(());
    }))
}

fn invalid_record(fault: impl ToString) -> ApiError {
    ApiError::new(ExceptionKind::InvalidSystemMetadata, fault)
}
