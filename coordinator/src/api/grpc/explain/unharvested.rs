//! For a PID of which we have never heard: asks a member, and says why no harvest has brought it.

use std::io;
use std::time::Duration;

use d1sync_node::store::Read;
use d1sync_proto::cluster::answer::Found;
use d1sync_proto::dataone::SystemMetadata;
use d1sync_proto::state::Cause;
use d1sync_proto::{NodeId, Pid, Timestamp};
use tonic::Status;

use super::Finding;
use super::advice::{for_paused, naming, word};
use crate::api::Api;
use crate::api::grpc::Result;
use crate::api::grpc::describe::time;
use crate::state::tables::{HARVESTS, MEMBERS, SETTINGS};
use crate::sync::schedule;

pub async fn ask(api: &Api, node: NodeId, pid: Pid) -> Result<Finding> {
    let failure = match api.ask_member(&node, Some(&pid)).await? {
        Found::Record(record) if record.identifier != pid => {
            let other = &record.identifier;
            let reason =
                format!("{node} answers with the record of {other}, so it is a series there");
            return Ok((
                reason,
                Some(format!("run `d1sync explain {}`", naming(other, Some(&node)))),
            ));
        }
        Found::Record(record) => {
            let now = api.cluster.store.now();
            return Ok(api
                .cluster
                .store
                .read(move |store| why_not_harvested(store, &node, &record, now))
                .await?);
        }
        Found::Failure(failure) => failure,
        Found::Registration(_) => {
            return Err(Status::internal("the holder answered another question"));
        }
    };
    let (finding, help) = match failure.cause() {
        Cause::NotFound => ("does not have it", "check the spelling, or ask another member"),
        Cause::NotAuthorized => (
            "does not let the coordinators read it, and so leaves it out of its listing",
            "have the member let the coordinators read the object",
        ),
        Cause::InvalidRecord | Cause::PastLimit => {
            ("has a record that cannot be read", "correct the record on the member")
        }
        _ => ("could not be asked", "ask again when the member answers"),
    };
    Ok((format!("{node} {finding} ({})", failure.reason), Some(help.to_owned())))
}

fn why_not_harvested(
    store: &dyn Read,
    node: &NodeId,
    record: &SystemMetadata,
    now: Timestamp,
) -> io::Result<Finding> {
    let (member, harvests) =
        (MEMBERS.get_or_default(store, node)?, HARVESTS.get_or_default(store, node)?);
    let overlap = Duration::from_millis(SETTINGS.get_or_default(store, ())?.overlap_ms());
    let modified = record.date_modified.unwrap_or(Timestamp::MIN);
    let fetch_now =
        format!("`d1sync sync {}` fetches it now", naming(&record.identifier, Some(node)));
    let finding =
        |reason: String, help: String| Ok((format!("{node} has it, but {reason}"), Some(help)));

    if member.paused {
        return finding("that member is paused".to_owned(), for_paused(node));
    }
    if let Some(watermark) = harvests.watermark.filter(|&watermark| modified < watermark - overlap)
    {
        let reason = format!(
            "it is dated {modified}, before the watermark ({watermark}) and its overlap, so a poll does not see it"
        );
        return finding(
            reason,
            format!(
                "`d1sync node harvest --full {}` finds back-dated objects; {fetch_now}",
                word(node.as_str())
            ),
        );
    }
    let Some(last) = &harvests.last else {
        return finding("its first harvest has not ended yet".to_owned(), fetch_now);
    };
    if let Some(trouble) = &last.reason {
        return finding(format!("its last harvest was not complete: {trouble}"), fetch_now);
    }
    let next = match schedule::next_harvest(&member, &harvests, now) {
        Some(next) => format!("the next is due at {}", time(next)),
        None => "no other is scheduled".to_owned(),
    };
    let why = if modified > last.started { "it is newer than" } else { "it was not listed in" };
    finding(format!("{why} the last harvest, of {}; {next}", time(last.started)), fetch_now)
}
