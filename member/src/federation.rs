//! What a member asks its coordinators: who they are, whose tokens they sign, and a caller's groups.
//!
//! Answers are reused for a short time. Their own document is also kept on disk, so that tokens stay
//! good here while no coordinator answers. Groups are not: a caller then has none.

use std::collections::HashMap;
use std::io;
use std::path::PathBuf;
use std::sync::Mutex;
use std::time::Duration;

use d1sync_node::access::{Caller, Coordinators, Credentials, Denial, Gatekeeper, PublicKey};
use d1sync_node::client::{CallError, Client};
use d1sync_node::http::{ApiError, ApiResult};
use d1sync_node::{blocking, disk, lock};
use d1sync_proto::dataone::{Node, NodeType, SystemMetadata, TOKEN_KEY_PROPERTY};
use d1sync_proto::{Document, NodeId, Pid, Subject, Version, XmlLimits};
use tokio::time::{Instant, sleep_until};

use crate::failover::Failover;

/// However many forged tokens come, the coordinators are asked for their key no more often.
const LEAST_PAUSE: Duration = Duration::from_millis(250);
const MOST_CALLERS_REMEMBERED: usize = 10_000;

pub struct Federation {
    coordinators: Failover,
    max_age: Duration,
    path: PathBuf,
    known: Mutex<Known>,
    asking: tokio::sync::Mutex<()>,
    aliases: Mutex<HashMap<Subject, (Instant, Vec<Subject>)>>,
}

#[derive(Clone, Default)]
struct Known {
    document: Option<Node>,
    /// When the last attempt began and ended, whatever came of it.
    asked: Option<(Instant, Instant)>,
}

impl Federation {
    /// Blocks.
    pub fn open(coordinators: Vec<Client>, max_age: Duration, path: PathBuf) -> io::Result<Self> {
        let kept = disk::if_present(std::fs::read(&path))?.filter(|_| !coordinators.is_empty());
        let document = kept.and_then(|xml| Node::from_xml(&xml, XmlLimits::default()).ok());
        let (known, (asking, aliases)) =
            (Mutex::new(Known { document, asked: None }), Default::default());
        Ok(Self {
            coordinators: Failover::new(coordinators),
            max_age,
            path,
            known,
            asking,
            aliases,
        })
    }

    pub fn has_coordinators(&self) -> bool {
        !self.coordinators.is_empty()
    }

    /// Who has shown these credentials to `node`, without its groups.
    pub async fn identify(
        &self,
        gatekeeper: &Gatekeeper,
        credentials: &Credentials,
        node: &NodeId,
    ) -> ApiResult<Caller> {
        let identify = |coordinators: Option<Coordinators>| {
            // Taken for a stranger, a coordinator would harvest only what is public, and not know.
            let unknown = || {
                ApiError::unavailable(
                    "this server has yet to reach its coordinators, and so cannot tell who is calling",
                )
            };
            coordinators
                .map(|known| gatekeeper.identify(credentials, node, &known))
                .ok_or_else(unknown)
        };
        if credentials.are_none() || gatekeeper.has_admin_secret(credentials) {
            return Ok(identify(Some(Coordinators::default()))??);
        }
        Ok(match identify(self.coordinators().await)? {
            // They may have replaced their key.
            Err(Denial::UnknownSigner) => identify(self.coordinators_now().await)??,
            identified => identified?,
        })
    }

    /// What they have said lately. `None` if we have some, and none has ever answered.
    pub async fn coordinators(&self) -> Option<Coordinators> {
        let Known { document, asked } = lock(&self.known).clone();
        match document {
            Some(document) if asked.is_some_and(|(_, ended)| ended.elapsed() < self.max_age) => {
                Some(coordinators_in(document))
            }
            _ => self.coordinators_now().await,
        }
    }

    /// Their name in the federation.
    pub async fn node(&self) -> Option<NodeId> {
        self.coordinators().await;
        lock(&self.known).document.as_ref().map(|document| document.identifier.clone())
    }

    /// Like [`Self::coordinators`], after an attempt to ask that began after this call.
    pub async fn coordinators_now(&self) -> Option<Coordinators> {
        if self.coordinators.is_empty() {
            return Some(Coordinators::default());
        }
        let (called, _asking) = (Instant::now(), self.asking.lock().await);
        let last = lock(&self.known).asked;
        if last.is_none_or(|(began, _)| began < called) {
            sleep_until(last.map_or(called, |(began, _)| began + LEAST_PAUSE)).await;
            let began = Instant::now();
            if let Err(error) = self.fetch_document().await {
                tracing::warn!("cannot ask the coordinators who they are: {error}");
            }
            lock(&self.known).asked = Some((began, Instant::now()));
        }
        lock(&self.known).document.clone().map(coordinators_in)
    }

    async fn fetch_document(&self) -> Result<(), CallError> {
        let document =
            self.ask(|coordinator| async move { coordinator.capabilities().await }).await?;
        if document.node_type() != NodeType::Coordinator {
            return Err(CallError::Invalid(format!("{} is no coordinator", document.identifier)));
        }
        let before = lock(&self.known).document.replace(document.clone());
        if before.as_ref() != Some(&document) {
            let path = self.path.clone();
            blocking(move || disk::replace_file(&path, document.to_xml(Version::V2).as_bytes()))
                .await?;
        }
        Ok(())
    }

    /// The groups and equivalent identities of `subject`.
    pub async fn aliases_of(&self, subject: &Subject) -> Vec<Subject> {
        let is_fresh = |(when, _): &(Instant, _)| when.elapsed() < self.max_age;
        let remembered = lock(&self.aliases).get(subject).cloned().filter(is_fresh);
        if remembered.is_some() || self.coordinators.is_empty() {
            return remembered.map(|(_, aliases)| aliases).unwrap_or_default();
        }
        let aliases = match self
            .ask(|coordinator| async move { coordinator.subject_info(subject).await })
            .await
        {
            Ok(info) => Vec::from_iter(info.aliases_of(subject)),
            Err(error) if error.status() == Some(404) => Vec::new(),
            Err(error) => {
                tracing::warn!("cannot ask the coordinators for a caller's groups: {error}");
                Vec::new()
            }
        };
        let mut all = lock(&self.aliases);
        if all.len() == MOST_CALLERS_REMEMBERED {
            all.clear();
        }
        all.insert(subject.clone(), (Instant::now(), aliases.clone()));
        aliases
    }

    pub async fn record(&self, pid: &Pid) -> Result<SystemMetadata, CallError> {
        self.ask(|coordinator| async move { coordinator.system_metadata(pid).await }).await
    }

    /// Without our secret, so that a 401 is about the object, and never about us.
    pub async fn public_record(&self, id: &Pid) -> Result<SystemMetadata, CallError> {
        self.ask(|coordinator| async move { coordinator.anonymous().system_metadata(id).await })
            .await
    }

    pub async fn ask<T, Call>(&self, call: impl Fn(Client) -> Call) -> Result<T, CallError>
    where
        Call: Future<Output = Result<T, CallError>>,
    {
        self.coordinators.ask(call).await
    }
}

fn coordinators_in(document: Node) -> Coordinators {
    let key = document.property(TOKEN_KEY_PROPERTY).and_then(PublicKey::from_base64);
    Coordinators { subjects: document.subjects, key }
}
