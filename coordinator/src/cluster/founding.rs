//! How a coordinator comes to have a cluster, and learns that it no longer has one.
//!
//! A cluster is founded only when every founder reports an empty directory, and then by one of
//! them alone. Any other coordinator without a cluster just waits: a leader that finds it at the
//! address of a seat takes it in. So a wiped coordinator can never start a second cluster.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use d1sync_node::{blocking, disk};
use d1sync_proto::cluster::{Greeting, LogId, Membership, Occupant, Position, RaftVote};
use d1sync_proto::state::{Seat, VoterSet};
use futures_util::future::join_all;
use openraft::Snapshot;
use prost::Message;
use tonic::Status;

use super::Cluster;
use super::identity::random_id;
use super::peers::{Envelope, describe};
use super::raft::convert;
use super::snapshot::{self, SnapshotFile};
use crate::state::tables::{PLAN, POSITION, RETIRED, SEATS};

/// In a data directory: the state from which to found a cluster.
pub const RESTORED_SNAPSHOT: &str = "restored";
/// In a data directory: a restore has begun, and not ended.
pub const RESTORING_MARK: &str = "restoring";

const PAUSE: Duration = Duration::from_millis(200);

pub async fn find_cluster(cluster: Arc<Cluster>) -> anyhow::Result<()> {
    let mut last_obstacle = String::new();
    while cluster.identity.cluster_id().is_none() {
        match cluster.founders().await {
            Ok(founders) => cluster.found(founders).await.context("cannot found the cluster")?,
            Err(obstacle) => {
                if obstacle != last_obstacle {
                    tracing::info!("waiting: {obstacle}");
                    last_obstacle = obstacle;
                }
                tokio::time::sleep(PAUSE).await;
            }
        }
    }
    let mut has_served = false;
    loop {
        if !cluster.standing.is_current() {
            cluster.check_not_retired().await?;
        } else if !std::mem::replace(&mut has_served, true) {
            let cluster = cluster.clone();
            blocking(move || {
                disk::if_present(std::fs::remove_file(cluster.directory.join(RESTORED_SNAPSHOT)))?;
                cluster.identity.note_has_served()
            })
            .await?;
        }
        tokio::time::sleep(PAUSE).await;
    }
}

impl Cluster {
    /// What this coordinator tells a `caller` that asks who is here.
    pub async fn greeting(&self, caller: Option<Envelope>) -> Greeting {
        let cluster_id = self.identity.cluster_id();
        let caller =
            caller.filter(|caller| Some(caller.cluster) == cluster_id).map(|caller| caller.from);
        let retired = self.store.read(move |store| RETIRED.get(store, caller.unwrap_or(0))).await;
        let restored = tokio::fs::try_exists(self.directory.join(RESTORED_SNAPSHOT)).await;
        Greeting {
            seat: self.identity.seat,
            raft_id: self.identity.raft_id,
            cluster_id,
            founders: self.founding_seats().iter().map(|seat| seat.number).collect(),
            restored: restored.unwrap_or(false),
            caller_retired: matches!(retired, Ok(Some(_))),
            applied: self.store.applied(),
            blobs_through: self.blobs.complete_through(),
            problem: self.standing.problem(),
        }
    }

    pub async fn greet(&self, seat: &Seat) -> Result<Greeting, Status> {
        if seat.number == self.identity.seat {
            return Ok(self.greeting(None).await);
        }
        self.peers.greet(seat).await
    }

    fn founding_seats(&self) -> Vec<Seat> {
        let mut seats: Vec<_> = self.peers.configured_seats().collect();
        if seats.is_empty() {
            let address = self.config.cluster_listen.clone().unwrap_or_default();
            seats.push(Seat { number: self.identity.seat, address, added: false });
        }
        seats
    }

    /// The first membership, if it is for this coordinator to found the cluster now; else why not.
    async fn founders(&self) -> Result<Vec<Occupant>, String> {
        let (own_seat, seats) = (self.identity.seat, self.founding_seats());
        let numbers: Vec<_> = seats.iter().map(|seat| seat.number).collect();
        if !numbers.contains(&own_seat) {
            return Err(format!(
                "seat {own_seat} is no founder; `d1sync cluster add` lets it join"
            ));
        }
        let answers = join_all(seats.iter().map(|seat| self.greet(seat))).await;
        if answers.iter().flatten().any(|greeting| greeting.cluster_id.is_some()) {
            return Err(format!(
                "the cluster exists, and its leader has yet to admit seat {own_seat}"
            ));
        }

        let (mut founders, mut ranks) = (Vec::new(), Vec::new());
        for (seat, answer) in seats.into_iter().zip(answers) {
            let place = format!("seat {} at {}", seat.number, seat.address);
            let greeting = answer.map_err(|status| format!("{place}: {}", describe(&status)))?;
            if greeting.seat != seat.number {
                return Err(format!("{place} was started with --id {}", greeting.seat));
            }
            if greeting.founders != numbers {
                return Err(format!(
                    "{place} has --peer flags for the seats {:?}",
                    greeting.founders
                ));
            }
            // The lowest seat founds, but one with a backup comes before those without.
            ranks.push((!greeting.restored, seat.number));
            founders.push(Occupant { raft_id: greeting.raft_id, seat });
        }
        match ranks.into_iter().min() {
            Some((_, first)) if first != own_seat => {
                Err(format!("seat {first} founds the cluster"))
            }
            _ => Ok(founders),
        }
    }

    async fn found(self: &Arc<Self>, founders: Vec<Occupant>) -> anyhow::Result<()> {
        let (cluster, nodes) = (self.clone(), founders.clone());
        let restored = blocking(move || {
            let restored = cluster.restored_state(nodes)?;
            cluster.identity.adopt(random_id()?)?;
            io::Result::Ok(restored)
        });
        let Some(snapshot) = restored.await? else {
            tracing::info!("founding a cluster of {}", founders.len());
            let nodes = founders.into_iter().map(|node| (node.raft_id, node.seat));
            return Ok(self.raft.initialize(nodes.collect::<BTreeMap<_, _>>()).await?);
        };
        tracing::info!("founding a cluster of {} from a backup", founders.len());
        // As if a leader that is now gone had sent it.
        let vote = convert::vote(RaftVote { term: 1, leader: 0, committed: true });
        let meta = convert::snapshot_meta(snapshot.position().clone())?;
        self.raft.install_full_snapshot(vote, Snapshot { meta, snapshot }).await?;
        Ok(())
    }

    /// The restored backup, if there is one, with the new cluster in the place of its own. The log
    /// index goes on from the backup's, so that tokens and epochs are never used twice.
    fn restored_state(&self, nodes: Vec<Occupant>) -> io::Result<Option<SnapshotFile>> {
        let backup = SnapshotFile::open(&self.directory.join(RESTORED_SNAPSHOT));
        let Some(backup) = disk::if_present(backup)? else {
            return Ok(None);
        };
        let id = Some(LogId { term: 1, leader: 0, index: backup.index().unwrap_or(0) + 1 });
        let voters = vec![VoterSet { raft_ids: nodes.iter().map(|node| node.raft_id).collect() }];
        let position =
            Position { applied: id, membership_id: id, membership: Membership { voters, nodes } };

        let rows = backup.rows()?.filter_map(|row| match row {
            Ok((key, _)) if key == POSITION.key(()) => Some(Ok((key, position.encode_to_vec()))),
            Ok((key, _)) if key.starts_with(&SEATS.key(())) || key == PLAN.key(()) => None,
            other => Some(other),
        });
        let mut file = tempfile::tempfile_in(self.directory.scratch())?;
        snapshot::write(&position, Box::new(rows), &mut file)?;
        SnapshotFile::from_file(file).map(Some)
    }

    /// A node that has been removed hears no more from Raft, so it has to ask.
    async fn check_not_retired(&self) -> anyhow::Result<()> {
        let mut seats: Vec<_> = self.other_nodes().into_iter().map(|node| node.seat).collect();
        seats.extend(self.peers.configured_seats());
        let answers = join_all(seats.iter().map(|seat| self.greet(seat))).await;
        ensure!(
            !answers.iter().flatten().any(|greeting| greeting.caller_retired),
            "this coordinator has been removed from its cluster, or replaced in seat {}; to join \
             again, it needs an empty data directory",
            self.identity.seat
        );
        Ok(())
    }
}
