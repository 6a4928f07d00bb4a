//! A client of DataONE's REST API. Every call has a deadline and a limit on its reply.

mod base_url;
mod error;
pub mod grpc;
mod reply;

use std::path::Path;

pub use base_url::BaseUrl;
use d1sync_proto::dataone::{Checksum, Exception, Node, SystemMetadata};
use d1sync_proto::url::{encode_path_segment, encode_query_value};
use d1sync_proto::{Document, NodeId, Pid, Timestamp, Version};
pub use error::CallError;
pub use reply::Download;
use reply::Reply;
use reqwest::multipart::{Form, Part};
use reqwest::redirect::Policy;
use reqwest::{Method, RequestBuilder};

use crate::access::Secret;
use crate::config::Limits;

type Result<T> = std::result::Result<T, CallError>;

/// Which page of a listing to ask for. What is `None` is not sent.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct PageRequest {
    pub from: Option<Timestamp>,
    pub start: Option<u64>,
    pub count: Option<u64>,
}

#[derive(Clone)]
pub struct Client {
    http: reqwest::Client,
    base: BaseUrl,
    version: Version,
    limits: Limits,
    token: Option<Secret>,
}

impl Client {
    /// Blocks while it reads the system's certificates.
    pub fn new(base: BaseUrl, version: Version, limits: Limits) -> std::io::Result<Self> {
        use_ring_for_tls();
        let mut builder = reqwest::Client::builder()
            .user_agent(concat!("d1sync/", env!("CARGO_PKG_VERSION")))
            .redirect(same_host_only());
        if base.is_loopback() {
            builder = builder.no_proxy();
            if !base.is_https() {
                builder = builder.tls_certs_only([]);
            }
        }
        let http =
            builder.build().map_err(|error| std::io::Error::other(crate::root_cause(&error)))?;
        Ok(Self { http, base, version, limits, token: None })
    }

    pub fn with_token(self, token: Option<Secret>) -> Self {
        Self { token, ..self }
    }

    pub fn with_version(self, version: Version) -> Self {
        Self { version, ..self }
    }

    pub fn base(&self) -> &BaseUrl {
        &self.base
    }

    pub async fn ping(&self) -> Result<()> {
        let reply = self.get("monitor/ping").await?;
        let is_html = reply.is_html();
        reply.discard().await?;
        if is_html {
            Err(CallError::Garbled("the answer is an HTML page".to_owned()))
        } else {
            Ok(())
        }
    }

    pub async fn node(&self) -> Result<Node> {
        self.get("node").await?.document().await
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
        let reply = self.get(&path_of("object", pid)?).await?;
        reply.download(scratch, self.limits.max_object_size).await
    }

    pub async fn checksum(&self, pid: &Pid, algorithm: &str) -> Result<Checksum> {
        let (path, algorithm) = (path_of("checksum", pid)?, encode_query_value(algorithm));
        self.get(&format!("{path}?checksumAlgorithm={algorithm}")).await?.document().await
    }

    pub async fn create(&self, meta: &SystemMetadata, bytes: Vec<u8>) -> Result<()> {
        let form = Form::new()
            .text("pid", meta.identifier.to_string())
            .part("object", Part::bytes(bytes).file_name("content.bin"))
            .part("sysmeta", self.xml_part(meta));
        self.post("object", form).await
    }

    pub async fn synchronize(&self, pid: &Pid, node: &NodeId) -> Result<()> {
        let form = Form::new().text("pid", pid.to_string()).text("nodeId", node.to_string());
        self.post("synchronize", form).await
    }

    pub async fn synchronization_failed(&self, message: &Exception) -> Result<()> {
        self.post("error", Form::new().part("message", self.xml_part(message))).await
    }

    pub async fn system_metadata_changed(
        &self,
        pid: &Pid,
        serial_version: u64,
        modified: Timestamp,
    ) -> Result<()> {
        let form = Form::new()
            .text("pid", pid.to_string())
            .text("serialVersion", serial_version.to_string())
            .text("dateSysMetaLastModified", modified.floor_to_millis().to_string());
        self.post("dirtySystemMetadata", form).await
    }

    /// GMN takes an XML part only if it has a file name.
    fn xml_part<D: Document>(&self, document: &D) -> Part {
        Part::text(document.to_xml(self.version)).file_name(format!("{}.xml", D::ROOT))
    }

    async fn get(&self, path: &str) -> Result<Reply> {
        Reply::to(self.request(Method::GET, path), self.limits).await
    }

    async fn post(&self, path: &str, form: Form) -> Result<()> {
        let request = self.request(Method::POST, path).multipart(form);
        Reply::to(request, self.limits).await?.discard().await
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let url = format!("{}/{}/{path}", self.base, self.version.as_str());
        let request = self.http.request(method, url);
        match &self.token {
            Some(token) => request.bearer_auth(token.expose()),
            None => request,
        }
    }
}

/// Chooses the process's TLS provider, which must happen before any client is built.
#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds without cmake")]
pub fn use_ring_for_tls() {
    // An error means that it has been chosen already.
    rustls::crypto::ring::default_provider().install_default().ok();
}

fn path_of(resource: &str, pid: &Pid) -> Result<String> {
    if *pid == "." || *pid == ".." {
        return Err(CallError::Invalid(format!("no URL can name the identifier {pid:?}")));
    }
    Ok(format!("{resource}/{}", encode_path_segment(pid.as_str())))
}

/// A member may move us to https or to another path, but may not send us to call on others.
fn same_host_only() -> Policy {
    Policy::custom(|attempt| {
        let (first, next) = (attempt.previous().first(), attempt.url());
        let is_same_host = first.is_some_and(|first| {
            let is_upgrade = first.scheme() == "http" && next.scheme() == "https";
            first.origin() == next.origin() || is_upgrade && first.host() == next.host()
        });
        if is_same_host && attempt.previous().len() <= 5 {
            attempt.follow()
        } else {
            attempt.stop()
        }
    })
}
