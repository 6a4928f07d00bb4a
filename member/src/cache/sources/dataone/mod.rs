//! The federation: what an identifier stands for, and who may read it.
//!
//! The coordinators are first asked as `public`, so that one answer serves a whole site. Only about
//! a private object are they asked again: with the reader's own token, or else with the cache's
//! credentials, whose answer is then held against the reader's certificate.

mod copies;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
pub use copies::{Object, Passing};
use d1sync_node::access::Secret;
use d1sync_node::client::{CallError, Client};
use d1sync_node::config::Limits;
use d1sync_node::lock;
use d1sync_node::tls::Tls;
use d1sync_proto::dataone::{Checksum, SystemMetadata};
use d1sync_proto::package::RESOURCE_MAP_FORMAT;
use d1sync_proto::state::Outline;
use d1sync_proto::{NodeId, Pid, excerpt};
use tokio::sync::OnceCell;

use crate::cache::callers::{Callers, Visitor};
use crate::cache::recent::Recent;
use crate::cache::refusal::{Refusal, Result};
use crate::failover::Failover;
use crate::federation::Federation;

/// Readers who ask at once share one call.
type Answer = Arc<OnceCell<Result<Arc<Description>>>>;

pub struct DataOne {
    /// Its calls show neither a token nor a certificate, which would outrank a reader's token.
    federation: Arc<Federation>,
    anonymous_tls: Tls,
    own: Credentials,
    limits: Limits,
    max_age: Duration,
    /// So that the log says it once.
    is_cut_off: AtomicBool,
    /// By who has asked, and about what.
    answers: Mutex<Recent<(Vec<u8>, Pid), Answer>>,
    /// Copies that have lately had the wrong bytes, and are tried last.
    suspects: Mutex<Recent<(Pid, NodeId), ()>>,
}

/// The cache's own, which go to the coordinators and to nobody else.
pub struct Credentials {
    pub coordinators: Failover,
    pub token: Option<Secret>,
    pub tls: Tls,
}

/// In whose name the coordinators are called.
#[derive(Clone)]
enum Asker {
    Public,
    Reader(Secret),
    Cache,
}

/// What the cache needs of a record.
pub struct Description {
    pub pid: Pid,
    pub size: u64,
    pub checksum: Checksum,
    pub media_type: Option<String>,
    pub file_name: Option<String>,
    outline: Outline,
}

impl DataOne {
    pub fn new(
        federation: Arc<Federation>,
        anonymous_tls: Tls,
        own: Credentials,
        limits: Limits,
        max_age: Duration,
    ) -> Self {
        let (is_cut_off, answers, suspects) = Default::default();
        Self { federation, anonymous_tls, own, limits, max_age, is_cut_off, answers, suspects }
    }

    /// The object that a PID or a series id stands for, if the visitor may read it.
    pub async fn find(
        self: &Arc<Self>,
        callers: &Callers,
        visitor: &Visitor,
        id: &Pid,
    ) -> Result<Object> {
        let object = |asker, description| Object { dataone: self.clone(), asker, description };
        match self.describe(&Asker::Public, id).await {
            Err(refusal) if refusal.status == StatusCode::FORBIDDEN => {}
            public => return public.map(|it| object(Asker::Public, it)),
        }
        let asker = match (&visitor.token, &visitor.caller.subject) {
            (Some(token), _) => Asker::Reader(token.clone()),
            (None, Some(_)) => Asker::Cache,
            (None, None) => return Err(visitor.may_not("read", id)),
        };
        let description =
            self.describe(&asker, id).await.map_err(|refusal| match (&asker, refusal.status) {
                (Asker::Cache, StatusCode::FORBIDDEN | StatusCode::UNAUTHORIZED) => {
                    Refusal::forbidden(format!(
                        "the coordinators do not let this cache read {id}; show a bearer token"
                    ))
                }
                (_, StatusCode::FORBIDDEN) => visitor.may_not("read", id),
                _ => refusal,
            })?;
        if matches!(asker, Asker::Cache)
            && !callers.qualifies(visitor, |caller| caller.sees(&description.outline)).await
        {
            return Err(visitor.may_not("read", id));
        }
        Ok(object(asker, description))
    }

    /// An answer's age counts from when it was asked for.
    async fn describe(&self, asker: &Asker, id: &Pid) -> Result<Arc<Description>> {
        let key = (asker.name(), id.clone());
        let answer = {
            let mut answers = lock(&self.answers);
            answers.get(&key).cloned().unwrap_or_else(|| {
                let answer = Answer::default();
                answers.insert(key.clone(), answer.clone(), self.max_age);
                answer
            })
        };
        let asking = async || {
            let record = self.ask(asker, |it| async move { it.system_metadata(id).await }).await;
            let silence = record.as_ref().err().filter(|it| it.status().is_none_or(|it| it >= 500));
            let was_cut_off = self.is_cut_off.swap(silence.is_some(), Ordering::Relaxed);
            if let Some(error) = silence {
                lock(&self.answers).remove(&key);
                if !was_cut_off {
                    tracing::warn!("no object is served until a coordinator answers: {error}");
                }
            }
            record.map(|meta| Arc::new(meta.into())).map_err(|error| refusal(error, id))
        };
        answer.get_or_init(asking).await.clone()
    }

    async fn ask<T, Call>(
        &self,
        asker: &Asker,
        call: impl Fn(Client) -> Call,
    ) -> std::result::Result<T, CallError>
    where
        Call: Future<Output = std::result::Result<T, CallError>>,
    {
        let token = self.credentials_of(asker).0;
        let call = |coordinator: Client| call(coordinator.with_token(token.cloned()));
        match asker {
            Asker::Cache => self.own.coordinators.ask(call).await,
            _ => self.federation.ask(call).await,
        }
    }

    fn credentials_of<'a>(&'a self, asker: &'a Asker) -> (Option<&'a Secret>, &'a Tls) {
        match asker {
            Asker::Public => (None, &self.anonymous_tls),
            Asker::Reader(token) => (Some(token), &self.anonymous_tls),
            Asker::Cache => (self.own.token.as_ref(), &self.own.tls),
        }
    }
}

impl Asker {
    fn name(&self) -> Vec<u8> {
        match self {
            Self::Public => b"public".into(),
            Self::Reader(token) => token.digest(),
            Self::Cache => b"cache".into(),
        }
    }
}

impl Description {
    pub fn is_package(&self) -> bool {
        self.outline.format_id == RESOURCE_MAP_FORMAT
    }
}

impl From<SystemMetadata> for Description {
    fn from(meta: SystemMetadata) -> Self {
        Self {
            outline: (&meta).into(),
            pid: meta.identifier,
            size: meta.size,
            checksum: meta.checksum,
            media_type: meta.media_type.map(|it| excerpt(&it.name, 200)),
            file_name: meta.file_name.map(|it| excerpt(&it, 200)),
        }
    }
}

/// Without a coordinator's word nothing is served, not even from the cache.
fn refusal(error: CallError, id: &Pid) -> Refusal {
    if error.is("NotFound") {
        Refusal::not_found(format!("the federation has no object {id}"))
    } else if error.is("NotAuthorized") {
        Refusal::forbidden(format!("the coordinators do not let the caller read {id}"))
    } else if error.is("InvalidToken") {
        Refusal::new(StatusCode::UNAUTHORIZED, format!("the coordinators say: {error}"))
    } else if error.is_transient() {
        Refusal::please_wait(format!("no coordinator answers: {error}"))
    } else {
        Refusal::after_call("the coordinator", error)
    }
}
