//! `sync`, `queue`, `failures` and `retry`.

use d1sync_node::client::grpc::reply;
use d1sync_proto::v1::*;

use super::Session;
use crate::output::{or_dash, row};

#[derive(clap::Args)]
pub struct Sync {
    pid: String,
    /// The member to fetch it from; needed if the PID is new [default: its authoritative member]
    #[arg(long, value_name = "ID")]
    node: Option<String>,
}

impl Sync {
    pub(super) async fn run(self, Session { mut client, output }: Session) -> anyhow::Result<()> {
        let queued =
            reply(client.synchronize(SynchronizeRequest { pid: self.pid, node: self.node }).await)?;
        output.show(&queued, |queued, text| {
            text.line(format!("{} will be fetched from {}", queued.pid, queued.node))
        })
    }
}

#[derive(clap::Args)]
pub struct Queue {
    /// Only this member's
    #[arg(long, value_name = "ID")]
    node: Option<String>,
    /// How many to list, 10000 at most
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: u32,
}

impl Queue {
    pub(super) async fn run(self, Session { mut client, output }: Session) -> anyhow::Result<()> {
        let list = reply(
            client.list_tasks(ListTasksRequest { node: self.node, limit: self.limit }).await,
        )?;
        output.show(&list, |list, text| {
            let Counts { queued, locked, retrying, failed, .. } = list.counts.unwrap_or_default();
            text.line(format!(
                "{queued} queued, {locked} locked, {retrying} retrying, {failed} failed"
            ));
            let row = |task: &Task| {
                let state =
                    if task.pushed && task.state == "queued" { "pushed" } else { &task.state };
                row![state, task.node, task.queued_at, or_dash(task.next_retry.as_ref()), task.pid]
            };
            text.table(
                ["STATE", "MEMBER", "SINCE", "NEXT RETRY", "PID"],
                list.tasks.iter().map(row),
            );
        })
    }
}

#[derive(clap::Args)]
pub struct Failures {
    /// Only this member's
    #[arg(long, value_name = "ID")]
    node: Option<String>,
    /// How many to list for each cause, 10000 at most
    #[arg(long, value_name = "N", default_value_t = 10)]
    limit: u32,
}

impl Failures {
    pub(super) async fn run(self, Session { mut client, output }: Session) -> anyhow::Result<()> {
        let list = reply(
            client.list_failures(ListFailuresRequest { node: self.node, limit: self.limit }).await,
        )?;
        output.show(&list, |list, text| {
            text.line(format!("{} failed", list.total));
            for FailureGroup { cause, count, tasks } in &list.causes {
                text.gap();
                text.line(format!("{cause}: {count}"));
                tasks.iter().for_each(|task| text.line(format!("  {}  {}", task.pid, task.reason)));
                if *count > tasks.len() as u64 {
                    text.line(format!(
                        "  and {} more; --limit lists them",
                        count - tasks.len() as u64
                    ));
                }
            }
        })
    }
}

#[derive(clap::Args)]
#[group(required = true, multiple = false)]
pub struct Retry {
    pid: Option<String>,
    /// All of this member's tasks that have failed or wait for a retry
    #[arg(long, value_name = "ID")]
    node: Option<String>,
}

impl Retry {
    pub(super) async fn run(self, Session { mut client, output }: Session) -> anyhow::Result<()> {
        let retried = reply(client.retry(RetryRequest { pid: self.pid, node: self.node }).await)?;
        output.show(&retried, |retried, text| text.line(format!("{} queued again", retried.queued)))
    }
}
