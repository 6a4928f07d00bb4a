//! A request whose caller is known, and the node that it has come to.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;

use async_trait::async_trait;
use axum::extract::{FromRequestParts, Request};
use axum::http::header::USER_AGENT;
use axum::http::request::Parts;
use axum::http::{Extensions, HeaderMap};
use d1sync_proto::dataone::{Algorithm, Checksum, Log, LogEntry, Permission, SystemMetadata};
use d1sync_proto::state::Record;
use d1sync_proto::{Document, NodeId, Pid, Subject, Timestamp, Version, excerpt};

use super::upload::checked_record;
use super::{ApiError, ApiResult, ApiVersion, Form, Origin, xml};
use crate::access::{Caller, Credentials};
use crate::access_log::{self, Event};
use crate::config::Limits;
use crate::disk::Contents;
use crate::store::{Read, View};
use crate::{blocking, catalog};

const LARGEST_ANONYMOUS_DOCUMENT: u64 = 64 << 10;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Member,
    Coordinator,
}

/// A node that holds objects.
#[async_trait]
pub trait Repository: Send + Sync + 'static {
    const ROLE: Role;

    fn limits(&self) -> Limits;

    /// Who is calling. Once this has returned, a view has every change acknowledged before it.
    async fn admit(&self, credentials: &Credentials) -> ApiResult<Caller>;

    /// Of the [`catalog`].
    async fn view(&self) -> ApiResult<View>;

    /// An error if the node cannot serve reads now.
    async fn ping(&self) -> ApiResult<()>;

    async fn open(&self, record: &Record) -> ApiResult<Contents>;

    /// The object's checksum, in the algorithm asked for if the node offers that choice.
    async fn checksum(&self, record: Record, algorithm: Option<Algorithm>) -> ApiResult<Checksum>;

    /// Adds to the access log, with the entry's id and node. A failure here fails no request.
    async fn log(&self, entry: LogEntry);

    async fn read_log(&self, query: access_log::Query, caller: Caller) -> ApiResult<Log>;

    /// What the format of an object says about its media type, for records that name none.
    fn media_type(_store: &dyn Read, _meta: &SystemMetadata) -> io::Result<Option<String>> {
        Ok(None)
    }

    /// The record that `id` stood for at that time, on a node that keeps its history.
    fn record_as_of(_store: &dyn Read, _id: &Pid, _time: Timestamp) -> ApiResult<Option<Record>> {
        Err(ApiError::invalid_request("only a coordinator keeps a history, and can answer asOf"))
    }

    /// The authority of the objects that the node holds for itself, if it holds any for others.
    fn own_authority(&self) -> Option<NodeId> {
        None
    }
}

pub struct Session<R> {
    pub node: Arc<R>,
    pub version: Version,
    pub caller: Caller,
    address: IpAddr,
    user_agent: String,
}

impl<R: Repository> FromRequestParts<Arc<R>> for Session<R> {
    type Rejection = ApiError;

    async fn from_request_parts(request: &mut Parts, node: &Arc<R>) -> ApiResult<Self> {
        let ApiVersion(version) = ApiVersion::from_request_parts(request, node).await?;
        Self::open(node, version, &request.headers, &request.extensions).await
    }
}

impl<R: Repository> Session<R> {
    pub async fn open(
        node: &Arc<R>,
        version: Version,
        headers: &HeaderMap,
        extensions: &Extensions,
    ) -> ApiResult<Self> {
        let Origin { address, credentials, .. } = Origin::of(extensions)?;
        let user_agent = headers.get(USER_AGENT).map_or(&b""[..], |agent| agent.as_bytes());
        Ok(Self {
            node: node.clone(),
            version,
            user_agent: excerpt(&String::from_utf8_lossy(user_agent), 200),
            caller: node.admit(&credentials?).await?,
            address,
        })
    }

    pub fn authenticated(&self) -> ApiResult<Subject> {
        let anonymous = || ApiError::not_authorized("this needs a bearer token or a certificate");
        self.caller.subject.clone().ok_or_else(anonymous)
    }

    pub fn admin(&self) -> ApiResult<Subject> {
        let denied = || ApiError::not_authorized("only a coordinator or an admin may do this");
        self.caller.subject.clone().filter(|_| self.caller.is_admin).ok_or_else(denied)
    }

    /// Reads the catalog, off the async threads.
    pub async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&dyn Read, &Caller) -> ApiResult<T> + Send + 'static,
    ) -> ApiResult<T> {
        let (view, caller) = (self.node.view().await?, self.caller.clone());
        blocking(move || read(&*view, &caller)).await
    }

    /// Answers with a document that is made from the catalog.
    pub async fn answer<D: Document>(
        &self,
        read: impl FnOnce(&dyn Read, &Caller) -> ApiResult<D> + Send + 'static,
    ) -> ApiResult {
        let version = self.version;
        self.read(move |store, caller| Ok(xml(&read(store, caller)?, version))).await
    }

    pub async fn record(&self, id: Pid, wanted: Permission) -> ApiResult<Record> {
        let version = self.version;
        self.read(move |store, caller| permitted(find(store, &id, version)?, caller, wanted, &id))
            .await
    }

    /// The PID that `id` stands for, if the caller may make a change that needs `wanted`. The change
    /// is checked again when it is made; this spares us a stranger's body.
    pub async fn target(&self, id: Pid, wanted: Permission) -> ApiResult<Pid> {
        self.authenticated()?;
        Ok(self.record(id, wanted).await?.meta.identifier)
    }

    /// The body, without an object in it. Check the caller first, so that a stranger cannot make us
    /// read one.
    pub async fn form(&self, request: Request) -> ApiResult<Form> {
        let mut limits = self.node.limits();
        if self.caller.subject.is_none() {
            limits.max_document_size = limits.max_document_size.min(LARGEST_ANONYMOUS_DOCUMENT);
        }
        Form::read(request, limits, None).await
    }

    /// The record in the body, checked against the PID that came with it.
    pub async fn sent_record(&self, request: Request) -> ApiResult<SystemMetadata> {
        let form = self.form(request).await?;
        blocking(move || checked_record(&form, &form.pid()?)).await
    }

    pub fn reply(&self, document: &impl Document) -> ApiResult {
        Ok(xml(document, self.version))
    }

    pub async fn log(&self, event: Event, pid: &Pid) {
        let entry = LogEntry {
            identifier: pid.clone(),
            ip_address: self.address.to_string(),
            user_agent: self.user_agent.clone(),
            subject: self.caller.name(),
            event: event.name().to_owned(),
            date_logged: crate::now().floor_to_millis(),
            ..LogEntry::default()
        };
        self.node.log(entry).await;
    }
}

/// The record of a PID or, from v2 on, of the head of a series.
pub fn find(store: &dyn Read, id: &Pid, version: Version) -> ApiResult<Record> {
    let record = match version {
        Version::V1 => catalog::RECORDS.get(store, id)?,
        Version::V2 => catalog::find(store, id)?,
    };
    record
        .ok_or_else(|| ApiError::not_found(format!("no object has the identifier {id}")).about(id))
}

/// The record, if the caller has that permission. A refusal names only the `id` that was asked for.
pub fn permitted(
    record: Record,
    caller: &Caller,
    wanted: Permission,
    id: &Pid,
) -> ApiResult<Record> {
    // A member that has lost the authority must still be able to follow the record.
    let follows = record.former_authorities.iter().any(|node| caller.nodes.contains(node));
    if caller.may(wanted, &record.meta) || follows && wanted == Permission::Read {
        return Ok(record);
    }
    Err(ApiError::not_authorized(format!("the caller may not {} {id}", wanted.verb())).about(id))
}
