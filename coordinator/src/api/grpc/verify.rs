//! Compares the coordinators' states at one log index, and has each check its blobs.

use std::collections::BTreeSet;
use std::time::Duration;

use d1sync_proto::cluster::{Inspection, LogIndex, Occupant, TableDigest};
use d1sync_proto::commands::Checkpoint;
use d1sync_proto::commands::command::Action;
use d1sync_proto::dataone::Algorithm;
use d1sync_proto::v1::{SeatVerification, Verification};
use futures_util::future::join_all;
use tonic::Status;

use super::Result;
use crate::api::Api;
use crate::cluster::peers::{describe, within};
use crate::cluster::{Cluster, transfer};
use crate::state::tables::NAMES;

pub async fn verify(api: &Api) -> Result<Verification> {
    let cluster = &api.cluster;
    let index = cluster.propose(Action::Checkpoint(Checkpoint {})).await?.number();
    let mut nodes = cluster.membership().nodes;
    nodes.sort_by_key(|node| node.seat.number);
    let inspections = join_all(nodes.iter().map(|node| inspect(cluster, node, index))).await;

    let states: Vec<_> =
        inspections.iter().flatten().map(|inspection| &inspection.tables).collect();
    let commonest =
        states.iter().max_by_key(|&state| states.iter().filter(|&other| other == state).count());
    let reports = nodes.iter().zip(&inspections).map(|(node, inspection)| match inspection {
        Ok(inspection) => report(node, inspection, commonest.map_or(&[], |state| state)),
        Err(status) => SeatVerification {
            seat: node.seat.number,
            problems: vec![format!("it could not be checked: {}", describe(status))],
            ..SeatVerification::default()
        },
    });
    let coordinators: Vec<_> = reports.collect();
    Ok(Verification {
        ok: coordinators.iter().all(|seat| seat.problems.is_empty()),
        index,
        coordinators,
    })
}

async fn inspect(cluster: &Cluster, node: &Occupant, index: u64) -> Result<Inspection> {
    if cluster.is_me(node) {
        return Ok(cluster.inspect(index).await?);
    }
    let mut peer = cluster.peers.client(node)?;
    let mut replies = within(Duration::from_secs(5), peer.inspect(LogIndex { index })).await?;
    while let Some(inspection) = transfer::next(&mut replies).await? {
        if inspection.done {
            return Ok(inspection);
        }
    }
    Err(Status::unavailable("it stopped half way"))
}

fn report(node: &Occupant, inspection: &Inspection, commonest: &[TableDigest]) -> SeatVerification {
    let tables = &inspection.tables;
    let differs = |table: &&TableDigest| !(tables.contains(table) && commonest.contains(table));
    let name = |table: &TableDigest| {
        NAMES
            .iter()
            .find(|(letter, _)| u32::from(*letter) == table.table)
            .map_or("an unknown table", |named| named.1)
    };
    let differing: BTreeSet<_> = tables.iter().chain(commonest).filter(differs).map(name).collect();

    let mut problems = inspection.problems.clone();
    if !differing.is_empty() {
        let names = Vec::from_iter(differing).join(", ");
        problems.insert(0, format!("its state differs from the others' in: {names}"));
    }
    let digests: String = tables.iter().map(|table| table.digest.as_str()).collect();
    SeatVerification {
        seat: node.seat.number,
        digest: Algorithm::Sha256.checksum(digests.as_bytes()).value,
        rows: tables.iter().map(|table| table.rows).sum(),
        blobs: inspection.blobs,
        bad_blobs: inspection.bad_blobs,
        problems,
    }
}
