//! The queue as operators see it, and their ways of adding to it.

use std::collections::BTreeMap;
use std::time::Duration;

use d1sync_proto::NodeId;
use d1sync_proto::Pid;
use d1sync_proto::commands::command::Action;
use d1sync_proto::commands::{RetryMember, RetryPid};
use d1sync_proto::state::{Caller, Stage};
use d1sync_proto::v1::*;

use super::{Result, describe, invalid, members, parse, parse_optional};
use crate::api::Api;
use crate::state::queue;
use crate::state::tables::{COUNTERS, TALLIES};

/// A reply is built in memory. The counts in it are always whole.
const MOST_LISTED: u32 = 10_000;

pub async fn synchronize(
    api: &Api,
    caller: &Caller,
    SynchronizeRequest { pid, node }: SynchronizeRequest,
) -> Result<SynchronizeReply> {
    let checked = api.cluster.config.server.limits.identifier(&pid).map_err(invalid)?;
    Ok(SynchronizeReply {
        pid,
        node: api.push(caller, checked, parse_optional(&node)?).await?.to_string(),
    })
}

/// The member that a request names, or else all of them.
async fn chosen(api: &Api, node: &Option<String>) -> Result<Vec<NodeId>> {
    let members = match parse_optional(node)? {
        Some(node) => vec![members::get(api, node).await?],
        None => members::list(api).await?.members,
    };
    members.iter().map(|member| parse(&member.id)).collect()
}

pub async fn list(api: &Api, request: &ListTasksRequest) -> Result<TaskList> {
    let (nodes, limit) =
        (chosen(api, &request.node).await?, request.limit.min(MOST_LISTED) as usize);
    let list = api.cluster.store.read(move |store| {
        let (mut total, mut tasks) = (Counts::default(), Vec::new());
        for node in &nodes {
            let counts = describe::counts(&TALLIES.get_or_default(store, node)?);
            total.synced += counts.synced;
            total.queued += counts.queued;
            total.locked += counts.locked;
            total.retrying += counts.retrying;
            total.failed += counts.failed;
        }
        for stage in [Stage::Locked, Stage::Pushed, Stage::Retrying, Stage::Harvested] {
            for task in nodes
                .iter()
                .flat_map(|node| queue::line(store, node, stage))
                .take(limit - tasks.len())
            {
                tasks.push(describe::task(&task?));
            }
        }
        Ok(TaskList { counts: Some(total), tasks })
    });
    Ok(list.await?)
}

pub async fn failures(api: &Api, request: &ListFailuresRequest) -> Result<FailureList> {
    let (nodes, limit) = (chosen(api, &request.node).await?, request.limit.min(MOST_LISTED).into());
    let groups = api.cluster.store.read(move |store| {
        let mut groups = BTreeMap::<_, FailureGroup>::new();
        for task in nodes.iter().flat_map(|node| queue::line(store, node, Stage::Failed)) {
            let mut task = describe::task(&task?);
            let Attempt { time, cause, reason } = task.attempts.pop().unwrap_or_default();
            let group = groups
                .entry(cause.clone())
                .or_insert(FailureGroup { cause, ..FailureGroup::default() });
            group.count += 1;
            if group.count <= limit {
                group.tasks.push(FailedTask {
                    node: task.node,
                    pid: task.pid,
                    failed_at: time,
                    reason,
                });
            }
        }
        Ok(groups)
    });
    let mut causes: Vec<_> = groups.await?.into_values().collect();
    causes.sort_by_key(|group| std::cmp::Reverse(group.count));
    Ok(FailureList { total: causes.iter().map(|group| group.count).sum(), causes })
}

pub async fn retry(api: &Api, request: &RetryRequest) -> Result<RetryReply> {
    let queued = match (&request.pid, parse_optional(&request.node)?) {
        (Some(pid), None) => api
            .cluster
            .propose(Action::RetryPid(RetryPid { pid: Pid::or_stand_in(pid) }))
            .await?
            .number(),
        (None, Some(node)) => {
            let clock = api.cluster.read(|store| COUNTERS.get_or_default(store, ())).await?.clock;
            let failed_before = clock + Duration::from_micros(1);
            api.cluster
                .retry_member(RetryMember { node, failed_before, also_retrying: true })
                .await?
        }
        _ => return Err(invalid("name either a PID or a member")),
    };
    Ok(RetryReply { queued })
}
