//! The routes: `/REPOSITORY/PATH`, and those that every server has.

mod objects;
mod reading;
mod writing;

use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::Body;
use axum::extract::{Request, State};
use axum::http::header::CACHE_CONTROL;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use d1sync_node::blocking;
use d1sync_node::config::Limits;
use d1sync_node::http::{FinalSlash, Origin, keep_browsers_from_running};
use d1sync_node::metrics::{self, Page};
use d1sync_proto::excerpt;
use d1sync_proto::url::{decode_path_segment, decode_query_value};

use super::callers::{Callers, Visitor};
use super::path::FilePath;
use super::refusal::{Refusal, Result};
use super::repositories::{Kind, Repository};
use super::sources::dataone::DataOne;
use super::store::Store;
use super::uploads::Uploads;

pub struct Api {
    pub repositories: Vec<Repository>,
    pub callers: Callers,
    pub dataone: Arc<DataOne>,
    pub store: Arc<Store>,
    pub uploads: Uploads,
    pub metrics: metrics::Server,
    pub scratch: PathBuf,
    pub limits: Limits,
    pub max_wait: Duration,
}

/// A request that the site's rules have let in.
struct Visit<'a> {
    api: &'a Api,
    repository: &'a Repository,
    visitor: Visitor,
    headers: HeaderMap,
    /// The parts of the query.
    options: Vec<String>,
    is_head: bool,
    /// Its path ends in a slash.
    is_for_folder: bool,
}

pub fn routes(api: Arc<Api>) -> Router {
    Router::new()
        .route("/", get("d1sync cache\n"))
        .route("/healthz", get(health))
        .route("/readyz", get("ready\n"))
        .route("/metrics", get(page))
        .fallback(serve)
        .with_state(api)
}

/// Only a new start as root brings a writer back.
async fn health(State(api): State<Arc<Api>>) -> (StatusCode, &'static str) {
    if api.uploads.has_lost_its_writer() {
        return (StatusCode::SERVICE_UNAVAILABLE, "the writer of uploads has ended\n");
    }
    (StatusCode::OK, "ok\n")
}

async fn page(State(api): State<Arc<Api>>) -> Response {
    let filled = blocking(move || {
        let page = api.metrics.page()?;
        super::metrics::fill(&page, &api.store, &api.repositories).map(|()| page)
    });
    Page::reply(filled.await)
}

async fn serve(State(api): State<Arc<Api>>, request: Request) -> Response {
    let mut response = api.answer(request).await.into_response();
    keep_browsers_from_running(response.headers_mut());
    // A proxy between us and the readers must not answer in the place of our access check.
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("private, no-cache"));
    response
}

impl Api {
    async fn answer(&self, request: Request) -> Result {
        let (head, body) = request.into_parts();
        if ![Method::GET, Method::HEAD, Method::PUT].contains(&head.method) {
            return Err(Refusal::read_only("a cache knows only GET, HEAD and PUT"));
        }
        let path = decode_path_segment(head.uri.path());
        let path = path.ok_or_else(|| Refusal::bad_request("the path is not in UTF-8"))?;
        let after_slash = path.strip_prefix('/').unwrap_or_default();
        let (name, rest) = after_slash.split_at(after_slash.find('/').unwrap_or(after_slash.len()));
        let repository = self.repositories.iter().find(|it| it.definition.name == name);
        let repository = repository.ok_or_else(|| {
            Refusal::not_found(format!("there is no repository {:?}", excerpt(name, 100)))
        })?;

        let kind = &repository.definition.kind;
        let is_dataone = matches!(kind, Kind::DataOne);
        let target = if is_dataone && rest.is_empty() {
            return Err(Refusal::bad_request("the federation is not listed; ask for /dataone/PID"));
        } else if is_dataone {
            let id = self.limits.identifier(rest.get(1..).unwrap_or_default());
            Target::Object(id.map_err(Refusal::bad_request)?)
        } else {
            Target::Path(FilePath::new(rest)?)
        };
        let is_for_folder = rest.is_empty() || head.extensions.get::<FinalSlash>().is_some();
        let uri = format!("{path}{}", if is_for_folder { "/" } else { "" });
        let visitor = self.callers.identify(Origin::of(&head.extensions)?, is_dataone).await?;
        self.callers.let_in(&visitor, &repository.definition.rules, &head.method, &uri).await?;

        let options = head.uri.query().unwrap_or_default().split('&');
        let options = options.filter_map(decode_query_value).collect();
        let (headers, is_head) = (head.headers, head.method == Method::HEAD);
        let visit =
            Visit { api: self, repository, visitor, headers, options, is_head, is_for_folder };
        visit.answer(target, (head.method == Method::PUT).then_some(body)).await
    }
}

enum Target {
    Object(d1sync_proto::Pid),
    Path(FilePath),
}

impl Visit<'_> {
    async fn answer(&self, target: Target, upload: Option<Body>) -> Result {
        match (target, upload) {
            (Target::Object(id), _) => self.object(&id).await,
            (Target::Path(path), Some(body)) => self.put(&path, body).await,
            (Target::Path(path), None) if self.is_for_folder => self.list(&path).await,
            (Target::Path(path), None) => self.file(&path).await,
        }
    }

    fn url(&self) -> String {
        format!("/{}", self.repository.definition.name)
    }
}
