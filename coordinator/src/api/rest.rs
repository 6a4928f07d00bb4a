//! DataONE's REST API under `/cn`. The methods that a member has too are in `d1sync_node::http`.

use std::fs::File;
use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use axum::Router;
use axum::extract::{Request, State};
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use axum::routing::{get, post};
use d1sync_node::access::Caller;
use d1sync_node::blocking;
use d1sync_node::http::{
    ApiError, ApiResult, ApiVersion, Form, Identifier, Repository, Role, dataone_api, readable, xml,
};
use d1sync_node::store::{Read, View};
use d1sync_proto::dataone::*;
use d1sync_proto::state::{HarvestResult, Member, Record};
use d1sync_proto::url::encode_path_segment;
use d1sync_proto::{FormatId, Pid, Subject, Version};

use super::{Api, only_members_push};
use crate::cluster::Error;
use crate::state::seats;
use crate::state::tables::{FEDERATION, FORMATS, HARVESTS, MEMBERS, OUTAGES};
use crate::sync::schedule;

pub fn routes(api: &Api) -> Router {
    let own = Router::new()
        .route("/", get(get_capabilities))
        .route("/{version}", get(get_capabilities))
        .route("/{version}/node", get(list_nodes))
        .route("/{version}/formats", get(list_formats))
        .route("/{version}/formats/{*id}", get(get_format))
        .route("/{version}/resolve/{*id}", get(resolve))
        .route("/v2/synchronize", post(synchronize));
    dataone_api(Arc::new(api.clone()), own)
}

#[async_trait]
impl Repository for Api {
    const ROLE: Role = Role::Coordinator;

    async fn admit(&self, headers: &HeaderMap) -> ApiResult<(Caller, View)> {
        self.ping().await?;
        let caller = self.identify(headers).await?.ok_or_else(ApiError::invalid_token)?;
        Ok((caller, self.cluster.store.view().await.map_err(Error::Store)?))
    }

    async fn ping(&self) -> ApiResult<()> {
        let cluster = &self.cluster;
        let has_fallback = async || {
            cluster.config.stale_reads
                && cluster.store.read(|store| seats::is_founded(store)).await.unwrap_or(false)
        };
        if !cluster.standing.is_current() && has_fallback().await {
            return Ok(());
        }
        match cluster.catch_up().await {
            Err(_) if has_fallback().await => Ok(()),
            result => Ok(result?),
        }
    }

    async fn open(&self, record: &Record) -> ApiResult<File> {
        let pid = &record.meta.identifier;
        let Some(blob) = &record.blob else {
            let description =
                format!("the coordinators keep no copy of {pid}; resolve says which members do");
            return Err(ApiError::new(ExceptionKind::NotFound, description).about(pid));
        };
        Ok(self.cluster.open_blob(blob, Some(pid)).await?)
    }

    async fn checksum(&self, record: Record, _: Option<Algorithm>) -> ApiResult<Checksum> {
        Ok(record.meta.checksum)
    }

    fn media_type(store: &dyn Read, meta: &SystemMetadata) -> io::Result<Option<String>> {
        Ok(FORMATS.get_or_default(store, &meta.format_id)?.media_type.map(|kind| kind.name))
    }
}

impl Api {
    async fn answer(
        self: Arc<Self>,
        headers: &HeaderMap,
        from_state: impl FnOnce(&Self, &dyn Read, &Caller) -> ApiResult + Send + 'static,
    ) -> ApiResult {
        let (caller, view) = self.admit(headers).await?;
        blocking(move || from_state(&self, &*view, &caller)).await
    }

    fn own_document(&self, store: &dyn Read) -> io::Result<Node> {
        let identifier = FEDERATION.get_or_default(store, ())?.node_id;
        Ok(Node {
            name: identifier.to_string(),
            description: "A cluster of d1sync coordinators".to_owned(),
            base_url: self.base_url.clone(),
            services: Some(Services::in_both_versions(&["CNCore", "CNRead"])),
            subjects: vec![Subject::from(&identifier)],
            contact_subjects: vec![Subject::from(&identifier)],
            node_type: NodeType::Coordinator.into(),
            state: NodeState::Up.into(),
            identifier,
            ..Node::default()
        })
    }
}

/// A member's document, with what we know better than it does.
fn member_document(store: &dyn Read, member: Member) -> io::Result<Node> {
    let node = &member.document.identifier;
    let harvests = HARVESTS.get_or_default(store, node)?;
    let last_complete = harvests.last.filter(|last| last.result() == HarvestResult::Complete);
    let synchronization = schedule::of(&member).map(|schedule| Synchronization {
        schedule,
        last_harvested: harvests.watermark,
        last_complete_harvest: last_complete.map(|last| last.finished),
    });
    let state = OUTAGES.get(store, node)?.map_or(member.document.state, |_| NodeState::Down.into());
    Ok(Node { synchronization, state, ..member.document })
}

async fn get_capabilities(
    State(api): State<Arc<Api>>,
    ApiVersion(version): ApiVersion,
    headers: HeaderMap,
) -> ApiResult {
    api.answer(&headers, move |api, store, _| Ok(xml(&api.own_document(store)?, version))).await
}

async fn list_nodes(
    State(api): State<Arc<Api>>,
    ApiVersion(version): ApiVersion,
    headers: HeaderMap,
) -> ApiResult {
    api.answer(&headers, move |api, store, _| {
        let mut nodes = vec![api.own_document(store)?];
        for member in MEMBERS.scan(store, ()) {
            nodes.push(member_document(store, member?)?);
        }
        Ok(xml(&NodeList { nodes }, version))
    })
    .await
}

async fn list_formats(
    State(api): State<Arc<Api>>,
    ApiVersion(version): ApiVersion,
    headers: HeaderMap,
) -> ApiResult {
    api.answer(&headers, move |_, store, _| {
        let formats = FORMATS.all(store, ())?;
        Ok(xml(&ObjectFormatList { start: 0, total: formats.len() as u64, formats }, version))
    })
    .await
}

async fn get_format(
    State(api): State<Arc<Api>>,
    ApiVersion(version): ApiVersion,
    Identifier(id): Identifier<FormatId>,
    headers: HeaderMap,
) -> ApiResult {
    api.answer(&headers, move |_, store, _| match FORMATS.get(store, &id)? {
        Some(format) => Ok(xml(&format, version)),
        None => Err(ApiError::new(
            ExceptionKind::NotFound,
            format!("the format {id} is not registered"),
        )),
    })
    .await
}

async fn resolve(
    State(api): State<Arc<Api>>,
    ApiVersion(version): ApiVersion,
    Identifier(id): Identifier<Pid>,
    headers: HeaderMap,
) -> ApiResult {
    api.answer(&headers, move |api, store, caller| {
        let meta = readable(store, caller, &id, version)?.meta;
        let mut locations = Vec::new();
        for holder in meta.holders() {
            let node = match MEMBERS.get(store, holder)? {
                Some(member) => member.document,
                None => api.own_document(store)?,
            };
            locations.push(location(node, &meta.identifier));
        }
        let first =
            locations.iter().find_map(|location| header::HeaderValue::try_from(&location.url).ok());
        let nowhere =
            || ApiError::new(ExceptionKind::NotFound, "no node has a good copy").about(&id);
        let redirect = [(header::LOCATION, first.ok_or_else(nowhere)?)];
        let list = ObjectLocationList { identifier: meta.identifier, locations };
        Ok((StatusCode::SEE_OTHER, redirect, xml(&list, version)).into_response())
    })
    .await
}

fn location(node: Node, pid: &Pid) -> ObjectLocation {
    let mut versions = node.versions();
    if versions.is_empty() {
        versions.push(Version::V1);
    }
    let newest = versions.last().map_or("", |version| version.as_str());
    let base_url = node.base_url.trim_end_matches('/').to_owned();
    ObjectLocation {
        node: node.identifier,
        url: format!("{base_url}/{newest}/object/{}", encode_path_segment(pid.as_str())),
        base_url,
        versions: versions.iter().map(|version| version.as_str().to_owned()).collect(),
        preference: None,
    }
}

async fn synchronize(State(api): State<Arc<Api>>, request: Request) -> ApiResult<&'static str> {
    let caller = api.admit(request.headers()).await?.0;
    // Before the body, so that a stranger cannot make us read one.
    if caller == Caller::Anonymous {
        return Err(only_members_push().into());
    }
    let limits = api.cluster.config.server.limits;
    let form = Form::read(request, limits, None).await?;
    let named = form
        .optional_text("nodeId")?
        .map(str::parse)
        .transpose()
        .map_err(ApiError::invalid_request)?;
    let pid = form.pid(limits)?;
    api.push(caller, pid.clone(), named)
        .await
        .map_err(|error| ApiError::from(error).about(&pid))?;
    Ok("OK")
}
