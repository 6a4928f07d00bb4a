//! An object's bytes, from the first copy that proves good. `resolve` puts the healthy ones first.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use d1sync_node::access::Secret;
use d1sync_node::client::{BaseUrl, CallError, Client, Reply, grpc};
use d1sync_node::lock;
use d1sync_proto::dataone::{ObjectLocation, Verifier};
use d1sync_proto::{NodeId, Version};

use super::{Asker, DataOne, Description, refusal};
use crate::cache::downloads::{Fetched, Source, Wanted};
use crate::cache::refusal::{Refusal, Result};
use crate::cache::store::Draft;

type CallResult<T> = std::result::Result<T, CallError>;

const TIME_UNDER_SUSPICION: Duration = Duration::from_hours(1);

/// One that its reader may have.
#[derive(Clone)]
pub struct Object {
    pub(super) dataone: Arc<DataOne>,
    pub(super) asker: Asker,
    pub description: Arc<Description>,
}

/// A copy that is being passed through.
pub struct Passing {
    pub reply: Reply,
    pub node: NodeId,
    /// Absent for a range, which cannot be verified.
    pub verifier: Option<Verifier>,
}

impl Object {
    pub fn wanted(&self) -> Wanted {
        Wanted {
            name: self.description.pid.to_string(),
            version: self.description.checksum.to_string().to_lowercase(),
            max_age: None,
            source: Arc::new(self.clone()),
        }
    }

    pub fn is_public(&self) -> bool {
        matches!(self.asker, Asker::Public)
    }

    /// A member that knows nothing of ranges sends the whole.
    pub async fn pass(&self, range: Option<Range<u64>>) -> Result<Passing> {
        let (verifier, mut failures) = (self.verifier()?, Vec::new());
        for location in self.locations().await? {
            match self.open(&location, range.clone()).await? {
                Ok(reply) => {
                    let verifier =
                        Some(verifier).filter(|_| range.is_none() || !reply.is_partial());
                    return Ok(Passing { reply, node: location.node, verifier });
                }
                Err(error) => failures.push((location.node, error)),
            }
        }
        Err(self.no_good_copy(&failures))
    }

    /// Whatever has gone wrong in the middle of a copy, the next reader tries the others first.
    pub fn suspect(&self, node: &NodeId, fault: &CallError) {
        let pid = &self.description.pid;
        tracing::warn!(%pid, member = %node, "a copy was passed over: {fault}");
        lock(&self.dataone.suspects).insert((pid.clone(), node.clone()), (), TIME_UNDER_SUSPICION);
    }

    fn verifier(&self) -> Result<Verifier> {
        Verifier::new(self.description.size, &self.description.checksum)
            .map_err(Refusal::bad_gateway)
    }

    async fn locations(&self) -> Result<Vec<ObjectLocation>> {
        let pid = &self.description.pid;
        let resolved = self.dataone.ask(&self.asker, |it| async move { it.resolve(pid).await });
        let mut locations = match resolved.await {
            Ok(list) => list.locations,
            Err(error) if error.is("NotFound") => return Err(self.no_good_copy(&[])),
            // This reader has lost its right since it was let in. Others may have theirs still.
            Err(error) if error.status() == Some(401) => {
                return Err(Refusal::please_wait(
                    "the download was refused to the reader who began it",
                ));
            }
            Err(error) => return Err(refusal(error, pid)),
        };
        let suspects = lock(&self.dataone.suspects);
        locations.sort_by_key(|it| suspects.get(&(pid.clone(), it.node.clone())).is_some());
        Ok(locations)
    }

    /// The outer error is no fault of this copy's.
    async fn open(
        &self,
        location: &ObjectLocation,
        range: Option<Range<u64>>,
    ) -> Result<CallResult<Reply>> {
        let (dataone, Description { pid, size, .. }) = (&self.dataone, &*self.description);
        let range = &range;
        let open = |node: Client| async move {
            match range {
                Some(range) => node.open_range(pid, range, *size).await,
                None => node.open_object(pid).await,
            }
        };
        if dataone.federation.node().await.as_ref() == Some(&location.node) {
            return Ok(dataone.ask(&self.asker, open).await);
        }
        let url = match location.base_url.parse::<BaseUrl>() {
            Ok(url) => url,
            Err(fault) => return Ok(Err(CallError::Invalid(fault))),
        };
        let token = if url.is_private() { self.token_for(&location.node).await? } else { None };
        let speaks_v2 = location.versions.iter().any(|version| version == "v2");
        let version = if speaks_v2 { Version::V2 } else { Version::V1 };
        let member = Client::new(url, version, dataone.limits, &dataone.anonymous_tls)?;
        Ok(open(member.with_token(token)).await)
    }

    /// A member sees no credential of the reader's or of ours, but a token that is good there alone.
    async fn token_for(&self, member: &NodeId) -> Result<Option<Secret>> {
        if self.is_public() {
            return Ok(None);
        }
        let (token, tls) = self.dataone.credentials_of(&self.asker);
        let exchange = |coordinator: Client| async move {
            if !coordinator.registered_node(member).await?.takes_tokens() {
                return Ok(None);
            }
            let made = grpc::exchange_token(coordinator.base(), token, tls, member).await;
            made.map(Some).map_err(|error| CallError::Unreachable(error.to_string()))
        };
        let made = self.dataone.federation.ask(exchange).await;
        made.map_err(|error| {
            Refusal::please_wait(format!("there is no token for {member}: {error}"))
        })
    }

    fn no_good_copy(&self, failures: &[(NodeId, CallError)]) -> Refusal {
        let each = failures.iter().map(|(node, error)| format!("; {node}: {error}"));
        let pid = &self.description.pid;
        Refusal::bad_gateway(format!(
            "no node gave a good copy of {pid}{}",
            String::from_iter(each)
        ))
    }
}

#[async_trait]
impl Source for Object {
    async fn fetch(&self, draft: &mut Draft) -> Result<Fetched> {
        if self.description.size > draft.largest() {
            return Ok(Fetched::TooLarge);
        }
        draft.claim(self.description.size).await;
        let mut failures = Vec::new();
        for location in self.locations().await? {
            let verifier = self.verifier()?;
            let received = match self.open(&location, None).await? {
                Ok(reply) => draft.receive(reply, Some(verifier)).await,
                Err(error) => Err(error),
            };
            match received {
                Ok(()) => return Ok(Fetched::Whole { media_type: None }),
                // Another copy would not fit either.
                Err(CallError::Local(error)) => return Err(error.into()),
                Err(error) => {
                    self.suspect(&location.node, &error);
                    failures.push((location.node, error));
                }
            }
        }
        Err(self.no_good_copy(&failures))
    }
}
