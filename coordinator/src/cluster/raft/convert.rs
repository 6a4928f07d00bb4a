//! Between openraft's types and our protobuf.

use std::collections::BTreeMap;
use std::io::{Error, Result};

use d1sync_proto::cluster as wire;
use d1sync_proto::state::VoterSet;
use openraft::type_config::alias::{EntryOf, LeaderIdOf, LogIdOf, SnapshotMetaOf, VoteOf};
use openraft::{Entry, EntryPayload, LogId, SnapshotMeta, StoredMembership, Vote};

use super::{EncodedCommand, Types};

pub type Membership = openraft::Membership<u64, d1sync_proto::state::Seat>;

pub fn log_id_to_wire(id: LogIdOf<Types>) -> wire::LogId {
    wire::LogId { term: id.leader_id.term, leader: id.leader_id.node_id, index: id.index }
}

pub fn log_id(id: wire::LogId) -> LogIdOf<Types> {
    LogId::new(LeaderIdOf::<Types> { term: id.term, node_id: id.leader }, id.index)
}

pub fn vote_to_wire(vote: VoteOf<Types>) -> wire::RaftVote {
    let (term, leader) = (vote.leader_id.term, vote.leader_id.node_id);
    wire::RaftVote { term, leader, committed: vote.committed }
}

pub fn vote(vote: wire::RaftVote) -> VoteOf<Types> {
    let leader_id = LeaderIdOf::<Types> { term: vote.term, node_id: vote.leader };
    Vote { leader_id, committed: vote.committed }
}

pub fn membership_to_wire(membership: &Membership) -> wire::Membership {
    let sets = membership.get_joint_config().iter();
    let nodes = membership.nodes();
    wire::Membership {
        voters: sets.map(|set| VoterSet { raft_ids: set.iter().copied().collect() }).collect(),
        nodes: nodes
            .map(|(&raft_id, seat)| wire::Occupant { raft_id, seat: seat.clone() })
            .collect(),
    }
}

pub fn membership(membership: wire::Membership) -> Result<Membership> {
    if membership.voters.is_empty() {
        return Ok(Membership::default());
    }
    let sets = membership.voters.into_iter().map(|set| set.raft_ids.into_iter().collect());
    let nodes = membership.nodes.into_iter().map(|node| (node.raft_id, node.seat));
    Membership::new(sets.collect(), nodes.collect::<BTreeMap<_, _>>()).map_err(Error::other)
}

pub fn entry_to_wire(entry: EntryOf<Types>) -> wire::Entry {
    let mut payload = wire::Payload::default();
    match entry.payload {
        EntryPayload::Blank => {}
        EntryPayload::Normal(command) => payload.command = Some(command.0),
        EntryPayload::Membership(nodes) => payload.membership = Some(membership_to_wire(&nodes)),
    }
    wire::Entry { id: log_id_to_wire(entry.log_id), payload }
}

pub fn entry(entry: wire::Entry) -> Result<EntryOf<Types>> {
    let payload = match (entry.payload.command, entry.payload.membership) {
        (Some(command), _) => EntryPayload::Normal(EncodedCommand(command)),
        (None, Some(nodes)) => EntryPayload::Membership(membership(nodes)?),
        (None, None) => EntryPayload::Blank,
    };
    Ok(Entry { log_id: log_id(entry.id), payload })
}

pub fn snapshot_meta(position: wire::Position) -> Result<SnapshotMetaOf<Types>> {
    let nodes = membership(position.membership)?;
    Ok(SnapshotMeta {
        last_log_id: position.applied.map(log_id),
        last_membership: StoredMembership::new(position.membership_id.map(log_id), nodes),
    })
}
