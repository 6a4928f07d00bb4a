//! Brings Raft's membership in line with the seats, one move at a time. Adding a seat, removing
//! one and replacing a wiped coordinator are all this one procedure:
//!
//! 1. Whoever is new at a seat's address is admitted as a learner.
//! 2. The next voters are written down as the plan. From then on, a new blob needs a majority of
//!    them as well.
//! 3. Once they have copied all blobs from before the plan, they become the voters.
//!
//! So every blob is on a majority before, during and after the change. Each move is worked out
//! from replicated state, so a new leader goes on where the last one stopped.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use d1sync_proto::cluster::{Heartbeat, Membership, Occupant};
use d1sync_proto::commands::PlanVoters;
use d1sync_proto::commands::command::Action;
use d1sync_proto::state::{Plan, Seat, VoterSet};
use openraft::ChangeMembers;
use tokio::time::{Instant, timeout};

use crate::cluster::{Cluster, Error, Result, repeat};
use crate::state::seats::is_majority_of_each;
use crate::state::tables::{FEDERATION, PLAN, POSITION, RETIRED, SEATS};

const PAUSE: Duration = Duration::from_millis(200);
const TIME_FOR_A_CHANGE: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Situation {
    seats: Vec<Seat>,
    membership: Membership,
    plan: Option<Plan>,
    version: u32,
    alive: BTreeMap<u64, Heartbeat>,
}

#[derive(Debug, PartialEq)]
enum Move {
    DropLearner(u64),
    Plan(Option<Vec<u64>>),
    MakeVoters(Vec<u64>),
}

impl Situation {
    fn next_move(&self) -> Option<Move> {
        let voters = match &self.membership.voters[..] {
            [only] => &only.raft_ids,
            // Half way through a change, where the last leader left it.
            [.., goal] => return Some(Move::MakeVoters(goal.raft_ids.clone())),
            [] => return None,
        };
        if let Some(learner) = self.membership.nodes.iter().find(|node| self.is_spare(node, voters))
        {
            return Some(Move::DropLearner(learner.raft_id));
        }

        let wanted = self.wanted_voters(voters);
        let is_majority =
            |ids: &[u64]| is_majority_of_each(&[VoterSet { raft_ids: wanted.clone() }], ids);
        let alive: Vec<_> = self.alive.keys().copied().collect();
        if wanted == *voters || !is_majority(&alive) {
            return self.plan.as_ref().map(|_| Move::Plan(None));
        }
        let Some(plan) = self.plan.as_ref().filter(|plan| plan.voters.raft_ids == wanted) else {
            return Some(Move::Plan(Some(wanted)));
        };
        let has_copied = |id: &u64| self.alive[id].blobs_through >= plan.last_event;
        let copied: Vec<_> = alive.into_iter().filter(has_copied).collect();
        let is_ready = is_majority(&copied)
            && wanted.iter().all(|id| voters.contains(id) || copied.contains(id));
        is_ready.then_some(Move::MakeVoters(wanted))
    }

    /// For each seat, its learner if that is fit to vote, and else its voter. But voters that have
    /// lost their seat go first, if they can: a learner may be waiting for a blob from a dead one.
    fn wanted_voters(&self, voters: &[u64]) -> Vec<u64> {
        let has_seat = |id: &u64| {
            self.seats.iter().any(|seat| self.occupants(seat.number).any(|other| other == *id))
        };
        let staying: Vec<_> = voters.iter().copied().filter(has_seat).collect();
        let alive = staying.iter().filter(|id| self.alive.contains_key(id)).count();
        if staying != voters && 2 * alive > staying.len() {
            return staying;
        }

        let is_fit = |id: &u64| self.alive.get(id).is_some_and(|beat| beat.version >= self.version);
        let choose = |seat: &Seat| {
            let learner = self.occupants(seat.number).find(|id| !voters.contains(id) && is_fit(id));
            learner.or_else(|| self.occupants(seat.number).find(|id| voters.contains(id)))
        };
        let wanted: BTreeSet<_> = self.seats.iter().filter_map(choose).collect();
        wanted.into_iter().collect()
    }

    /// A learner whose seat is gone, or who is silent while another in its seat is not.
    fn is_spare(&self, node: &Occupant, voters: &[u64]) -> bool {
        let has_seat = self.seats.iter().any(|seat| seat.number == node.seat.number);
        let is_outlived = !self.alive.contains_key(&node.raft_id)
            && self.occupants(node.seat.number).any(|id| self.alive.contains_key(&id));
        !voters.contains(&node.raft_id) && (!has_seat || is_outlived)
    }

    fn occupants(&self, seat: u64) -> impl Iterator<Item = u64> {
        let nodes = self.membership.nodes.iter();
        nodes.filter(move |node| node.seat.number == seat).map(|node| node.raft_id)
    }
}

pub async fn fill_seats(cluster: Arc<Cluster>) -> anyhow::Result<()> {
    repeat("change the membership", PAUSE, || cluster.seating_round()).await
}

impl Cluster {
    async fn seating_round(&self) -> Result<()> {
        if !self.raft.is_leader() || !self.standing.is_current() {
            return Ok(());
        }
        let situation = self.store.read(|store| {
            Ok(Situation {
                seats: SEATS.all(store, ())?,
                membership: POSITION.get_or_default(store, ())?.membership,
                plan: PLAN.get(store, ())?,
                version: FEDERATION.get_or_default(store, ())?.version,
                alive: BTreeMap::new(),
            })
        });
        let mut situation = situation.await?;
        if situation.membership != self.membership() {
            return Ok(());
        }
        let (now, mut vacant) = (Instant::now(), situation.seats.clone());
        if let Some(roster) = self.roster() {
            let ids = situation.membership.nodes.iter().map(|node| node.raft_id);
            situation.alive = ids.filter_map(|id| Some((id, roster.alive(id, now)?))).collect();
            vacant
                .retain(|seat| situation.occupants(seat.number).all(|id| roster.is_dead(id, now)));
        }

        match situation.next_move() {
            Some(Move::DropLearner(id)) => {
                self.change(ChangeMembers::RemoveNodes([id].into())).await
            }
            Some(Move::Plan(voters)) => {
                let planned = voters.map(|raft_ids| VoterSet { raft_ids });
                self.propose_as_leader(Action::PlanVoters(PlanVoters { planned })).await.map(drop)
            }
            Some(Move::MakeVoters(voters)) => {
                let nodes =
                    situation.membership.nodes.iter().filter(|node| voters.contains(&node.raft_id));
                let seats: BTreeSet<_> = nodes.map(|node| node.seat.number).collect();
                tracing::info!("the voters are to be the seats {seats:?}");
                self.change(ChangeMembers::ReplaceAllVoters(voters.into_iter().collect())).await
            }
            None => self.admit_newcomer(vacant).await,
        }
    }

    async fn admit_newcomer(&self, vacant: Vec<Seat>) -> Result<()> {
        for seat in vacant {
            let Ok(greeting) = self.greet(&seat).await else { continue };
            let raft_id = greeting.raft_id;
            let is_stranger =
                greeting.cluster_id.is_some_and(|id| Some(id) != self.identity.cluster_id());
            let is_retired =
                self.store.read(move |store| RETIRED.get(store, raft_id)).await?.is_some();
            if greeting.seat == seat.number
                && self.node(raft_id).is_none()
                && !is_stranger
                && !is_retired
            {
                tracing::info!("admitting a new coordinator to seat {}, as a learner", seat.number);
                return self.change(ChangeMembers::AddNodes([(raft_id, seat)].into())).await;
            }
        }
        Ok(())
    }

    async fn change(&self, change: ChangeMembers<u64, Seat>) -> Result<()> {
        match timeout(TIME_FOR_A_CHANGE, self.raft.change_membership(change, false)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(error)) => Err(Error::Unavailable(error.to_string())),
            Err(_) => Err(Error::Unavailable("the change was not committed in time".to_owned())),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A node's Raft id is its seat times ten, plus one for each time that it has been wiped.
    fn cluster(seats: &[u64], voters: &[u64], learners: &[u64], alive: &[u64]) -> Situation {
        let seat = |number| Seat { number, ..Seat::default() };
        let occupant = |&raft_id: &u64| Occupant { raft_id, seat: seat(raft_id / 10) };
        Situation {
            seats: seats.iter().copied().map(seat).collect(),
            membership: Membership {
                voters: vec![VoterSet { raft_ids: voters.to_vec() }],
                nodes: voters.iter().chain(learners).map(occupant).collect(),
            },
            alive: alive.iter().map(|&id| (id, Heartbeat::default())).collect(),
            ..Situation::default()
        }
    }

    impl Situation {
        fn with_plan(self, raft_ids: &[u64]) -> Self {
            let voters = VoterSet { raft_ids: raft_ids.to_vec() };
            Self { plan: Some(Plan { voters, last_event: 7 }), ..self }
        }

        fn has_copied(&mut self, id: u64) {
            self.alive.get_mut(&id).unwrap().blobs_through = 7;
        }
    }

    #[test]
    fn a_silent_voter_keeps_its_seat() {
        assert_eq!(cluster(&[1, 2, 3], &[10, 20, 30], &[], &[10, 20]).next_move(), None);
    }

    #[test]
    fn a_learner_votes_only_once_it_holds_every_blob() {
        let situation = cluster(&[1, 2, 3], &[10, 20, 30], &[31], &[10, 20, 31]);
        assert_eq!(situation.next_move(), Some(Move::Plan(Some(vec![10, 20, 31]))));

        let mut situation = situation.with_plan(&[10, 20, 31]);
        situation.has_copied(10);
        situation.has_copied(20);
        assert_eq!(situation.next_move(), None);
        situation.has_copied(31);
        assert_eq!(situation.next_move(), Some(Move::MakeVoters(vec![10, 20, 31])));
    }

    #[test]
    fn a_seat_goes_only_once_a_majority_of_the_others_holds_every_blob() {
        let mut situation =
            cluster(&[1, 2], &[10, 20, 30], &[], &[10, 20, 30]).with_plan(&[10, 20]);
        situation.has_copied(10);
        situation.has_copied(30);
        assert_eq!(situation.next_move(), None);
        situation.has_copied(20);
        assert_eq!(situation.next_move(), Some(Move::MakeVoters(vec![10, 20])));
    }

    #[test]
    fn a_dead_voter_is_removed_without_waiting_for_a_learner() {
        let situation = cluster(&[1, 2, 4], &[10, 20, 30], &[40], &[10, 20, 40]);
        assert_eq!(situation.next_move(), Some(Move::Plan(Some(vec![10, 20]))));
    }

    #[test]
    fn a_plan_that_would_block_commits_is_dropped() {
        let learner_died = cluster(&[1, 2], &[10], &[20], &[10]).with_plan(&[10, 20]);
        assert_eq!(learner_died.next_move(), Some(Move::Plan(None)));
        let survivor_died = cluster(&[1, 2], &[10, 20, 30], &[], &[10, 30]).with_plan(&[10, 20]);
        assert_eq!(survivor_died.next_move(), Some(Move::Plan(None)));
    }

    #[test]
    fn a_learner_that_is_too_old_does_not_vote() {
        let situation = Situation { version: 2, ..cluster(&[1, 2], &[10], &[20], &[10, 20]) };
        assert_eq!(situation.next_move(), None);
    }

    #[test]
    fn a_learner_that_was_wiped_in_its_turn_is_dropped() {
        let situation = cluster(&[1, 2, 3], &[10, 20, 30], &[31, 32], &[10, 20, 32]);
        assert_eq!(situation.next_move(), Some(Move::DropLearner(31)));
    }
}
