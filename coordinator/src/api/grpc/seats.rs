//! The cluster's seats, and the status of the whole.

use std::collections::BTreeSet;

use d1sync_proto::cluster::Membership;
use d1sync_proto::commands::RemoveSeat;
use d1sync_proto::commands::command::Action;
use d1sync_proto::state::Seat;
use d1sync_proto::v1::{self, AddSeatRequest, SeatList};
use futures_util::future::join_all;
use tonic::Status;

use super::{Result, members, parse};
use crate::PeerFlag;
use crate::api::Api;
use crate::cluster::peers::describe;
use crate::state::tables::{COUNTERS, FEDERATION, POSITION, SEATS};

pub async fn status(api: &Api) -> Result<v1::Status> {
    let SeatList { leader, coordinators } = list(api).await?;
    let members = members::list(api).await?.members;
    let totals = api.cluster.store.read(|store| {
        Ok((FEDERATION.get_or_default(store, ())?, COUNTERS.get_or_default(store, ())?))
    });
    let (federation, counters) = totals.await?;
    Ok(v1::Status {
        leader,
        seat: api.cluster.identity.seat,
        node_id: federation.node_id.to_string(),
        objects: counters.objects,
        last_event: counters.last_event,
        coordinators,
        members,
        cluster_version: federation.version,
    })
}

pub async fn list(api: &Api) -> Result<SeatList> {
    let rows = api
        .cluster
        .read(|store| Ok((SEATS.all(store, ())?, POSITION.get_or_default(store, ())?.membership)));
    let (wanted, membership) = rows.await?;
    let leader = api
        .cluster
        .leader()
        .ok_or_else(|| Status::unavailable("the leader is changing; try again"))?;

    let mut seats = wanted.clone();
    seats.extend(membership.nodes.iter().map(|node| node.seat.clone()));
    seats.sort_by_key(|seat| seat.number);
    seats.dedup_by_key(|seat| seat.number);
    let each = seats
        .iter()
        .map(|seat| look_at(api, seat, &membership, leader.raft_id, wanted.contains(seat)));
    Ok(SeatList { leader: leader.seat.number, coordinators: join_all(each).await })
}

async fn look_at(
    api: &Api,
    seat: &Seat,
    membership: &Membership,
    leader: u64,
    is_wanted: bool,
) -> v1::Seat {
    let cluster = &api.cluster;
    let greeting =
        cluster.greet(seat).await.map_err(|status| describe(&status)).and_then(|greeting| {
            let is_stranger =
                greeting.cluster_id.is_some_and(|id| Some(id) != cluster.identity.cluster_id());
            if is_stranger {
                Err("the coordinator there belongs to another cluster".to_owned())
            } else {
                Ok(greeting)
            }
        });
    let occupants = membership.nodes.iter().filter(|node| node.seat.number == seat.number);
    let ids: Vec<_> = occupants.map(|node| node.raft_id).collect();
    let votes = |id: &u64| membership.voters.iter().all(|set| set.raft_ids.contains(id));
    // Whoever answers there counts, and not a wiped predecessor that Raft still has as a voter.
    let role = match greeting
        .as_ref()
        .map(|greeting| greeting.raft_id)
        .ok()
        .or(ids.iter().copied().find(votes))
    {
        _ if !is_wanted => "leaving",
        Some(id) if id == leader => "leader",
        Some(id) if votes(&id) => "voter",
        Some(id) if ids.contains(&id) => "learner",
        _ => "empty",
    };
    let (reachable, problem) =
        (greeting.is_ok(), greeting.clone().map_or_else(Some, |greeting| greeting.problem));
    let greeting = greeting.unwrap_or_default();
    v1::Seat {
        seat: seat.number,
        address: cluster.peers.address(seat).to_owned(),
        role: role.to_owned(),
        reachable,
        applied_index: greeting.applied,
        blobs_through: greeting.blobs_through,
        problem,
    }
}

pub async fn add(api: &Api, request: &AddSeatRequest) -> Result<SeatList> {
    let PeerFlag { seat: number, address } =
        parse(&format!("{}={}", request.seat, request.address))?;
    let (cluster, seat) = (&api.cluster, Seat { number, address: address.clone(), added: true });
    let seats = cluster.read(|store| SEATS.all(store, ())).await?;
    let seats: BTreeSet<_> = seats.iter().map(|seat| seat.number).chain([number]).collect();
    let founders: BTreeSet<_> = cluster.peers.configured_seats().map(|seat| seat.number).collect();
    // The founders found anew if they are all wiped, which must never leave a majority behind.
    if founders.len() < 2 || founders.is_subset(&seats) && 2 * founders.len() < seats.len() {
        return Err(Status::failed_precondition(
            "first restart the coordinators with --cluster-listen and a --peer for every seat, this \
             one included; else a few that lost their disks could found a second cluster",
        ));
    }
    let obstacle = match cluster.peers.greet(&seat).await {
        Err(status) => {
            format!("no coordinator answers at {address} ({}); start it first", describe(&status))
        }
        Ok(greeting) if greeting.seat != number => {
            format!("the coordinator at {address} has --id {}", greeting.seat)
        }
        Ok(greeting)
            if greeting.cluster_id.is_some() && cluster.node(greeting.raft_id).is_none() =>
        {
            format!(
                "the coordinator at {address} has been in a cluster; it needs an empty data directory"
            )
        }
        Ok(_) => {
            cluster.propose(Action::AddSeat(seat)).await?;
            return list(api).await;
        }
    };
    Err(Status::failed_precondition(obstacle))
}

pub async fn remove(api: &Api, number: u64) -> Result<SeatList> {
    let mut others = list(api).await?.coordinators;
    others.retain(|seat| seat.seat != number && seat.role != "leaving");
    let voting = others.iter().filter(|seat| seat.reachable && is_voter(seat)).count();
    if !others.is_empty() && 2 * voting <= others.len() {
        let left = others.len();
        let reason = format!(
            "without seat {number}, only {voting} of {left} could vote, which is no quorum"
        );
        return Err(Status::failed_precondition(reason));
    }
    api.cluster.propose(Action::RemoveSeat(RemoveSeat { number })).await?;
    list(api).await
}

pub async fn transfer(api: &Api, number: u64) -> Result<SeatList> {
    let seats = list(api).await?.coordinators;
    let is_fit = seats.iter().any(|seat| seat.seat == number && seat.reachable && is_voter(seat));
    let successor = api
        .cluster
        .raft
        .voter_ids()
        .find(|&id| api.cluster.node(id).is_some_and(|node| node.seat.number == number));
    let Some(successor) = successor.filter(|_| is_fit) else {
        return Err(Status::failed_precondition(format!(
            "seat {number} has no voter within reach"
        )));
    };
    api.cluster.hand_leadership_to(successor).await?;
    list(api).await
}

fn is_voter(seat: &v1::Seat) -> bool {
    seat.role == "voter" || seat.role == "leader"
}
