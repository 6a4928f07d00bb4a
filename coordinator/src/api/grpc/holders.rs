//! Calls to a member on an operator's behalf. They are made by the holder of its lease, wherever
//! that is, so that they count against the member's limit.

use std::sync::Arc;
use std::time::Duration;

use d1sync_proto::cluster::Question;
use d1sync_proto::cluster::answer::Found;
use d1sync_proto::v1::{DiffMemberRequest, DiffUpdate};
use d1sync_proto::{NodeId, Pid};
use tokio::time::{Instant, sleep};
use tonic::{Code, Response, Status};

use super::{Reply, Result, members};
use crate::api::Api;
use crate::api::streams::{Replies, keeping_alive, produce};
use crate::cluster::peers::{self, within};
use crate::state::tables::LEASES;
use crate::sync::Holding;

/// Enough for the lease of a dead coordinator to pass to another.
const TIME_TO_FIND_THE_HOLDER: Duration = Duration::from_secs(6);

impl Api {
    pub fn holding(&self, node: &NodeId) -> Result<Arc<Holding>> {
        let not_here =
            || Status::unavailable(format!("no coordinator is looking after {node} just now"));
        self.holdings.get(node).ok_or_else(not_here)
    }

    pub fn diff_here(&self, node: &NodeId) -> Reply<Replies<DiffUpdate>> {
        let holding = self.holding(node)?;
        Ok(produce(&self.stop, |replies| async move {
            Ok(keeping_alive(&replies, holding.diff(&replies)).await?)
        }))
    }

    pub(super) async fn diff_at_holder(&self, node: NodeId) -> Reply<Replies<DiffUpdate>> {
        self.at_holder(&node, async |holder: Option<peers::Client>| {
            let Some(mut holder) = holder else { return self.diff_here(&node) };
            let request = DiffMemberRequest { node: node.to_string() };
            let updates = within(TIME_TO_FIND_THE_HOLDER, holder.diff(request)).await?;
            Ok(Response::new(Box::pin(updates) as Replies<_>))
        })
        .await
    }

    /// The member's record of a PID or, without one, its node document.
    pub(super) async fn ask_member(&self, node: &NodeId, pid: Option<&Pid>) -> Result<Found> {
        // It may wait its turn behind requests that take all their time, and then make two itself.
        let allowed = 4 * self.cluster.config.server.limits.request_timeout;
        let ask = async |holder: Option<peers::Client>| {
            let Some(mut holder) = holder else { return Ok(self.holding(node)?.ask(pid).await?) };
            let answer =
                within(allowed, holder.ask(Question { node: node.clone(), pid: pid.cloned() }))
                    .await?;
            answer.found.ok_or_else(|| Status::internal("the holder's answer is empty"))
        };
        self.at_holder(node, ask).await
    }

    /// `call` gets a client of the holder, or none if that is this coordinator.
    async fn at_holder<T, Call>(
        &self,
        node: &NodeId,
        call: impl Fn(Option<peers::Client>) -> Call,
    ) -> Result<T>
    where
        Call: Future<Output = Result<T>>,
    {
        members::get(self, node.clone()).await?;
        let deadline = Instant::now() + TIME_TO_FIND_THE_HOLDER;
        loop {
            let node = node.clone();
            let lease =
                self.cluster.store.read(move |store| LEASES.get_or_default(store, &node)).await?;
            let holder = self
                .cluster
                .node(lease.holder.raft_id)
                .filter(|holder| !self.cluster.is_me(holder));
            match call(holder.map(|holder| self.cluster.peers.client(&holder)).transpose()?).await {
                Err(status) if status.code() == Code::Unavailable && Instant::now() < deadline => {}
                result => return result,
            }
            sleep(Duration::from_millis(50)).await;
        }
    }
}
