//! A task's calls to its member. The worker decides nothing: it fetches the record, and then
//! whatever the rules say that they need in order to decide.

use std::io;
use std::sync::Arc;

use d1sync_node::disk::Blob;
use d1sync_node::store::Read;
use d1sync_proto::commands::task_result::Ending;
use d1sync_proto::commands::{ClaimedTask, Delivery, TaskResult};
use d1sync_proto::dataone::{Algorithm, ObjectFormat};
use d1sync_proto::state::Failure;
use d1sync_proto::{FormatId, Pid, Timestamp};
use tracing::{Instrument, Span};

use super::Holding;
use super::source::{Fault, Sample};
use crate::cluster::{Error, Result};
use crate::state::rules::{self, Need, Verdict};
use crate::state::tables::{FORMATS, RECORDS};

pub struct Fetched {
    pub result: TaskResult,
    pub blob: Option<Blob>,
}

pub async fn fetch(held: Arc<Holding>, task: ClaimedTask) -> Result<Fetched> {
    let span = held.span_of(&task.pid);
    attempt(&held, task).instrument(span).await
}

/// Many tasks in one request. Also returns those for which that was not enough.
pub async fn fetch_together(
    held: Arc<Holding>,
    tasks: Vec<ClaimedTask>,
) -> Result<(Vec<Fetched>, Vec<ClaimedTask>)> {
    if held.outage.is_down() {
        return Ok((Vec::new(), tasks));
    }
    let (store, pids) =
        (&held.cluster.store, Vec::from_iter(tasks.iter().map(|it| it.pid.clone())));
    let (wanted, formats) = store.read(|store| what_to_ask_for(store, pids)).await?;
    let mut samples = held.source.fetch_in_bulk(&wanted, &formats).await?;

    let (now, for_rules) = (store.now(), held.clone());
    let sorted = store.read(move |store| {
        let (mut fetched, mut left) = (Vec::new(), Vec::new());
        for task in tasks {
            let sample = samples.remove(&task.pid).filter(|_| !task.repair);
            let whole = sample.map(|sample| complete(store, &for_rules, sample, now));
            let Some((delivery, blob)) = whole.transpose()?.flatten() else {
                left.push(task);
                continue;
            };
            let ending = Some(Ending::Delivered(delivery));
            let result = TaskResult { pid: task.pid, token: task.token, ending };
            fetched.push(Fetched { result, blob });
        }
        Ok((fetched, left))
    });
    Ok(sorted.await?)
}

type Wanted = (Vec<(Pid, bool)>, Vec<FormatId>);

/// Bytes are wanted of objects that are new, and of a format that is stored.
fn what_to_ask_for(store: &dyn Read, pids: Vec<Pid>) -> io::Result<Wanted> {
    let wanted = pids.into_iter().map(|pid| RECORDS.contains(store, &pid).map(|it| (pid, !it)));
    let stored = FORMATS.all(store, ())?.into_iter().filter(ObjectFormat::is_stored);
    Ok((wanted.collect::<io::Result<_>>()?, stored.map(|format| format.id).collect()))
}

/// The delivery, if the rules take the sample as it is.
fn complete(
    store: &dyn Read,
    held: &Holding,
    Sample { meta, bytes }: Sample,
    now: Timestamp,
) -> io::Result<Option<(Delivery, Option<Blob>)>> {
    let delivery = Delivery { meta, ..Delivery::default() };
    let pid = &delivery.meta.identifier;
    let meta = match rules::judge(store, &held.member, pid, &delivery, now)? {
        Verdict::Needs(Need::Bytes(meta)) => meta,
        Verdict::Needs(Need::Checksum(_)) | Verdict::Rejected(_) => return Ok(None),
        Verdict::Unchanged | Verdict::Accepted(..) => return Ok(Some((delivery, None))),
    };
    let (Some(bytes), Some(algorithm)) = (bytes, Algorithm::named(&meta.checksum.algorithm)) else {
        return Ok(None);
    };
    if bytes.size() != meta.size || !bytes.checksum(algorithm)?.matches(&meta.checksum) {
        return Ok(None);
    }
    let blob = bytes.into_blob()?;
    Ok(Some((Delivery { blob: Some(blob.id().clone()), ..delivery }, Some(blob))))
}

async fn attempt(held: &Holding, task: ClaimedTask) -> Result<Fetched> {
    let mut blob = None;
    let ending = if held.outage.is_down() {
        None
    } else {
        match gather(held, &task, &mut blob).await {
            Ok(delivery) => {
                tracing::debug!("fetched");
                Some(Ending::Delivered(delivery))
            }
            // Even a 404 may come from a proxy whose member is gone.
            Err(Fault::Member(_)) if held.is_member_down().await? => None,
            Err(Fault::Member(setback)) => {
                log_failure(&setback.failure);
                Some(Ending::Setback(setback))
            }
            Err(Fault::Ours(error)) => return Err(error),
        }
    };
    Ok(Fetched { result: TaskResult { pid: task.pid, token: task.token, ending }, blob })
}

fn log_failure(failure: &Failure) {
    tracing::info!(cause = failure.cause().name(), "{}", failure.reason);
}

async fn gather(
    held: &Holding,
    task: &ClaimedTask,
    blob: &mut Option<Blob>,
) -> Result<Delivery, Fault> {
    let mut delivery;
    (delivery, *blob) = held.source.deliver(&task.pid).await?;
    if blob.is_some() {
        return Ok(delivery);
    }
    loop {
        let (member, pid, so_far) = (held.member.clone(), task.pid.clone(), delivery.clone());
        let (now, wants_bytes) = (held.cluster.store.now(), task.repair);
        let span = Span::current();
        let need = held.cluster.store.glance(move |store| {
            Ok(match rules::judge(store, &member, &pid, &so_far, now)? {
                Verdict::Needs(need) => Some(need),
                Verdict::Unchanged | Verdict::Accepted(..) if wants_bytes => {
                    RECORDS.get(store, &pid)?.map(|known| Need::Bytes(Box::new(known.meta)))
                }
                Verdict::Rejected(failure) => {
                    span.in_scope(|| log_failure(&failure));
                    None
                }
                _ => None,
            })
        });
        let Some(need) = need.await? else { return Ok(delivery) };
        match need {
            Need::Bytes(meta) => {
                let bytes = held.source.bytes(&meta).await.inspect_err(|fault| {
                    if let Fault::Ours(Error::Store(error)) = fault {
                        held.cluster.standing.report_disk_fault(error);
                    }
                });
                delivery.blob = Some(blob.insert(bytes?).id().clone());
                // The rules ask for the bytes last.
                return Ok(delivery);
            }
            Need::Checksum(algorithm) => {
                delivery.comparable_checksum =
                    Some(match held.source.checksum(&task.pid, &algorithm).await {
                        // It cannot give ours, so the rules get the only one that it has.
                        Err(Fault::Member(setback)) if !setback.transient => {
                            delivery.meta.checksum.clone()
                        }
                        answer => answer?,
                    });
            }
        }
    }
}
