//! A client of DataONE's REST API. Every call has a deadline and a limit on its reply.

mod base_url;
mod bulk;
mod error;
pub mod grpc;
mod plain;
mod region;
mod replication;
mod reply;
mod status_cache;
mod storage;

use std::io;
use std::ops::Range;
use std::path::Path;
use std::sync::Arc;

pub use base_url::BaseUrl;
pub use bulk::BulkClient;
use d1sync_proto::dataone::{
    Checksum, Exception, Node, NodeList, ObjectFormatList, ObjectLocationList, SubjectInfo,
    SystemMetadata,
};
use d1sync_proto::state::SystemMetadataChanged;
use d1sync_proto::url::{encode_path_segment, encode_query_value};
use d1sync_proto::{Document, NodeId, Pid, Subject, Timestamp, Version};
pub use error::CallError;
pub use plain::PlainClient;
pub use region::{RegionClient, Start};
pub use replication::Replication;
pub use reply::{Download, Reply};
use reqwest::header::{CONTENT_RANGE, RANGE};
use reqwest::multipart::{Form, Part};
use reqwest::redirect::{Attempt, Policy};
use reqwest::{ClientBuilder, Method, RequestBuilder};
pub use status_cache::StatusCache;
pub use storage::Upload;

use crate::access::Secret;
use crate::config::Limits;
use crate::http::content_range;
use crate::tls::Tls;

type Result<T> = std::result::Result<T, CallError>;

const USER_AGENT: &str = concat!("d1sync/", env!("CARGO_PKG_VERSION"));

/// Which page of a listing to ask for. What is `None` is not sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PageRequest {
    pub from: Option<Timestamp>,
    pub start: Option<u64>,
    pub count: Option<u64>,
}

/// Gives the bearer token for the next request.
pub trait Bearer: Send + Sync {
    fn token(&self) -> io::Result<Secret>;
}

impl Bearer for Secret {
    fn token(&self) -> io::Result<Secret> {
        Ok(self.clone())
    }
}

#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base: BaseUrl,
    version: Version,
    limits: Limits,
    bearer: Option<Arc<dyn Bearer>>,
}

impl Client {
    pub fn new(base: BaseUrl, version: Version, limits: Limits, tls: &Tls) -> io::Result<Self> {
        // A redirect from http to https leads to another origin, which gets no credential.
        let http = http_client(&base, tls, |builder| builder.redirect(same_host_only()))?;
        Ok(Self { http, base, version, limits, bearer: None })
    }

    pub fn with_token(self, bearer: Option<impl Bearer + 'static>) -> Self {
        Self { bearer: bearer.map(|bearer| Arc::new(bearer) as _), ..self }
    }

    /// For calls that are open to all, and so should not fail over a token.
    pub fn anonymous(&self) -> Self {
        Self { bearer: None, ..self.clone() }
    }

    pub fn with_version(self, version: Version) -> Self {
        Self { version, ..self }
    }

    /// For a call that is answered only once the node has been through this many bytes.
    pub fn allowing_for(&self, bytes: u64) -> Self {
        let request_timeout = self.limits.time_for(bytes.min(1 << 40) / 16);
        Self { limits: Limits { request_timeout, ..self.limits }, ..self.clone() }
    }

    pub fn base(&self) -> &BaseUrl {
        &self.base
    }

    pub async fn ping(&self) -> Result<()> {
        let reply = self.anonymous().get("monitor/ping").await?;
        let is_html = reply.is_html();
        reply.discard().await?;
        if is_html {
            Err(CallError::Garbled("the answer is an HTML page".to_owned()))
        } else {
            Ok(())
        }
    }

    pub async fn node(&self) -> Result<Node> {
        self.anonymous().get("node").await?.document().await
    }

    /// The document of a node of either kind: on a coordinator, `node` is the list of all.
    pub async fn capabilities(&self) -> Result<Node> {
        self.anonymous().get("").await?.document().await
    }

    pub async fn nodes(&self) -> Result<NodeList> {
        self.anonymous().get("node").await?.document().await
    }

    pub async fn formats(&self) -> Result<ObjectFormatList> {
        self.anonymous().get("formats").await?.document().await
    }

    pub async fn registered_node(&self, node: &NodeId) -> Result<Node> {
        let path = format!("node/{}", encode_path_segment(node.as_str()));
        self.anonymous().get(&path).await?.document().await
    }

    pub async fn subject_info(&self, subject: &Subject) -> Result<SubjectInfo> {
        let path = format!("accounts/{}?flat=true", encode_path_segment(subject.as_str()));
        self.anonymous().get(&path).await?.document().await
    }

    /// Whom it takes us for.
    pub async fn echo_credentials(&self) -> Result<SubjectInfo> {
        self.get("diag/subject").await?.document().await
    }

    pub async fn resolve(&self, id: &Pid) -> Result<ObjectLocationList> {
        self.get(&path_of("resolve", id)?).await?.document().await
    }

    /// The page as it came, for a `ListingReader`.
    pub async fn list_objects(&self, page: PageRequest, scratch: &Path) -> Result<Download> {
        let from = page.from.map(|from| encode_query_value(&from.floor_to_millis().to_string()));
        let parameters = [
            from.map(|from| format!("fromDate={from}")),
            page.start.map(|start| format!("start={start}")),
            page.count.map(|count| format!("count={count}")),
        ];
        let query = parameters.into_iter().flatten().collect::<Vec<_>>().join("&");
        let path = if query.is_empty() { "object" } else { &format!("object?{query}") };
        self.get(path).await?.download(scratch, self.limits.max_listing_size).await
    }

    pub async fn system_metadata(&self, pid: &Pid) -> Result<SystemMetadata> {
        self.get(&path_of("meta", pid)?).await?.document().await
    }

    pub async fn object(&self, pid: &Pid, scratch: &Path) -> Result<Download> {
        self.open_object(pid).await?.download(scratch, self.limits.max_object_size).await
    }

    /// For a caller that takes the bytes as they come.
    pub async fn open_object(&self, pid: &Pid) -> Result<Reply> {
        self.get(&path_of("object", pid)?).await
    }

    /// Some bytes of an object of this `size`, or all of them from a node that knows no ranges.
    pub async fn open_range(&self, pid: &Pid, range: &Range<u64>, size: u64) -> Result<Reply> {
        let request = self.request(Method::GET, &path_of("object", pid)?)?;
        let request = request.header(RANGE, format!("bytes={}-{}", range.start, range.end - 1));
        let reply = Reply::to(request, self.limits).await?;
        if reply.is_partial() && reply.header(CONTENT_RANGE) != Some(&content_range(range, size)) {
            return Err(CallError::Garbled("it sent another range than was asked for".to_owned()));
        }
        Ok(reply)
    }

    pub async fn checksum(&self, pid: &Pid, algorithm: &str) -> Result<Checksum> {
        let (path, algorithm) = (path_of("checksum", pid)?, encode_query_value(algorithm));
        self.get(&format!("{path}?checksumAlgorithm={algorithm}")).await?.document().await
    }

    /// Solr's reply, as it comes.
    pub async fn query(&self, parameters: &[(&str, String)], limit: u64) -> Result<Vec<u8>> {
        let add =
            |form: Form, (name, value): &(&str, String)| form.text(name.to_string(), value.clone());
        let request = self.request(Method::POST, "query/solr")?;
        let request = request.multipart(parameters.iter().fold(Form::new(), add));
        Reply::to(request, self.limits).await?.bytes(limit).await
    }

    pub async fn synchronize(&self, pid: &Pid, node: &NodeId) -> Result<()> {
        let form = Form::new().text("pid", pid.to_string()).text("nodeId", node.to_string());
        self.post("synchronize", form).await
    }

    pub async fn synchronization_failed(&self, message: &Exception) -> Result<()> {
        self.post("error", Form::new().part("message", self.xml_part(message))).await
    }

    /// `authorityMoved` and `sysmeta` are fields of our own, which other members pass over.
    pub async fn system_metadata_changed(
        &self,
        pid: &Pid,
        call: &SystemMetadataChanged,
        record: Option<&SystemMetadata>,
    ) -> Result<()> {
        let form = Form::new()
            .text("pid", pid.to_string())
            .text("serialVersion", call.serial_version.to_string())
            .text("dateSysMetaLastModified", call.date_modified.floor_to_millis().to_string());
        let form = if call.authority_moved() { form.text("authorityMoved", "true") } else { form };
        let form =
            record.into_iter().fold(form, |form, it| form.part("sysmeta", self.xml_part(it)));
        self.post("dirtySystemMetadata", form).await
    }

    /// GMN takes an XML part only if it has a file name.
    fn xml_part<D: Document>(&self, document: &D) -> Part {
        Part::text(document.to_xml(self.version)).file_name(format!("{}.xml", D::ROOT))
    }

    async fn get(&self, path: &str) -> Result<Reply> {
        Reply::to(self.request(Method::GET, path)?, self.limits).await
    }

    async fn post(&self, path: &str, form: Form) -> Result<()> {
        let request = self.request(Method::POST, path)?.multipart(form);
        Reply::to(request, self.limits).await?.discard().await
    }

    fn request(&self, method: Method, path: &str) -> Result<RequestBuilder> {
        let url = format!("{}/{}/{path}", self.base, self.version.as_str());
        let request = self.http.request(method, url);
        Ok(match &self.bearer {
            Some(bearer) => request.bearer_auth(bearer.token()?.expose()),
            None => request,
        })
    }
}

fn http_client(
    base: &BaseUrl,
    tls: &Tls,
    adjust: impl FnOnce(ClientBuilder) -> ClientBuilder,
) -> io::Result<reqwest::Client> {
    let mut builder = reqwest::Client::builder()
        .user_agent(USER_AGENT)
        .tls_backend_preconfigured(tls.client_config(base.is_https())?);
    if base.is_loopback() {
        builder = builder.no_proxy();
    }
    adjust(builder).build().map_err(|error| io::Error::other(crate::root_cause(&error)))
}

fn path_of(resource: &str, pid: &Pid) -> Result<String> {
    if *pid == "." || *pid == ".." {
        return Err(CallError::Invalid(format!("no URL can name the identifier {pid:?}")));
    }
    Ok(format!("{resource}/{}", encode_path_segment(pid.as_str())))
}

/// A member may move us to https or to another path, but may not send us to call on others. The
/// redirect of `resolve` is its answer, and is not followed.
fn same_host_only() -> Policy {
    Policy::custom(|attempt| {
        let is_answer = attempt.status() == reqwest::StatusCode::SEE_OTHER
            && attempt.previous().first().is_some_and(reply::is_resolve);
        if is_same_host(&attempt) && !is_answer { attempt.follow() } else { attempt.stop() }
    })
}

fn is_same_host(attempt: &Attempt) -> bool {
    let (previous, next) = (attempt.previous(), attempt.url());
    previous.len() <= 5
        && previous.first().is_some_and(|first| {
            let is_upgrade = first.scheme() == "http" && next.scheme() == "https";
            // The token is dropped only for the hop that changes origin, so that must be the last.
            let has_moved = previous.iter().any(|url| url.origin() != first.origin());
            !has_moved
                && (first.origin() == next.origin() || is_upgrade && first.host() == next.host())
        })
}
