//! The leader's memory of who is alive. It starts empty in each term, so a new leader waits out
//! whatever its predecessor may have promised before it calls anyone dead.

use std::collections::{HashMap, HashSet};
use std::time::Duration;

use d1sync_proto::NodeId;
use d1sync_proto::cluster::Heartbeat;
use d1sync_proto::commands::Grant;
use d1sync_proto::state::{Holder, Lease};
use tokio::time::Instant;

use crate::cluster::heartbeat::VALID_FOR;

const DEAD_AFTER: Duration = VALID_FOR.saturating_add(Duration::from_millis(500));

pub struct Roster {
    term: u64,
    term_began: Instant,
    heard: HashMap<u64, (Heartbeat, Instant)>,
    /// Holders whose leases we have decided to revoke. Until that is applied, they get no renewal.
    condemned: HashSet<Holder>,
    members: u64,
    pub is_founded: bool,
}

impl Default for Roster {
    fn default() -> Self {
        Self::new(0, Instant::now())
    }
}

impl Roster {
    fn new(term: u64, term_began: Instant) -> Self {
        let (heard, condemned) = Default::default();
        Self { term, term_began, heard, condemned, members: 0, is_founded: false }
    }

    pub fn enter_term(&mut self, term: u64, now: Instant) {
        if term > self.term {
            *self = Self::new(term, now);
        }
    }

    /// Notes a heartbeat, and says whether its sender may go on acting on its leases.
    pub fn hear(&mut self, heartbeat: Heartbeat, now: Instant) -> bool {
        let holder = heartbeat.holder;
        if self.is_superseded(holder) || self.condemned.contains(&holder) {
            return false;
        }
        self.heard.insert(holder.raft_id, (heartbeat, now));
        true
    }

    /// The last heartbeat of a node that has sent one lately.
    pub fn alive(&self, raft_id: u64, now: Instant) -> Option<Heartbeat> {
        let &(heartbeat, when) = self.heard.get(&raft_id)?;
        (now < when + DEAD_AFTER).then_some(heartbeat)
    }

    /// The last leader's promises need no margin: it made them before the election, which took time.
    pub fn is_dead(&self, raft_id: u64, now: Instant) -> bool {
        self.alive(raft_id, now).is_none() && now > self.term_began + VALID_FOR
    }

    /// The leases to revoke. Their holders stay condemned until [`Self::pardon_all`].
    pub fn condemn<'a>(&mut self, leases: &'a [Lease], now: Instant) -> Vec<&'a Lease> {
        for Lease { holder, .. } in leases {
            if self.is_dead(holder.raft_id, now) || self.is_superseded(*holder) {
                self.condemned.insert(*holder);
            }
        }
        leases.iter().filter(|lease| self.condemned.contains(&lease.holder)).collect()
    }

    pub fn pardon_all(&mut self) {
        self.condemned.clear();
    }

    /// A holder for each member that has none: always the one that has the fewest.
    pub fn distribute(&mut self, members: &[NodeId], leases: &[Lease], now: Instant) -> Vec<Grant> {
        self.members = members.len() as u64;
        let held = |holder| leases.iter().filter(|lease| lease.holder == holder).count();
        let mut loads: Vec<_> = self.takers(now).map(|holder| (held(holder), holder)).collect();
        let leased: HashSet<_> = leases.iter().map(|lease| &lease.node).collect();

        let mut grants = Vec::new();
        for node in members.iter().filter(|node| !leased.contains(node)) {
            if let Some((load, holder)) =
                loads.iter_mut().min_by_key(|(load, holder)| (*load, holder.raft_id))
            {
                *load += 1;
                grants.push(Grant { node: node.clone(), holder: *holder });
            }
        }
        grants
    }

    /// A holder with more leases than this gives some back.
    pub fn fair_share(&self, now: Instant) -> u64 {
        match self.members {
            0 => u64::MAX,
            members => members.div_ceil(self.takers(now).count().max(1) as u64),
        }
    }

    fn takers(&self, now: Instant) -> impl Iterator<Item = Holder> {
        let alive = self.heard.keys().filter_map(move |&raft_id| self.alive(raft_id, now));
        alive.filter(|heartbeat| heartbeat.takes_leases).map(|heartbeat| heartbeat.holder)
    }

    /// A data directory admits one process, so a later run proves that the earlier one has ended.
    fn is_superseded(&self, holder: Holder) -> bool {
        self.heard.get(&holder.raft_id).is_some_and(|(latest, _)| latest.holder.run > holder.run)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn beat(raft_id: u64, run: u64) -> Heartbeat {
        Heartbeat { holder: Holder { raft_id, run }, takes_leases: true, ..Heartbeat::default() }
    }

    fn lease(node: &str, raft_id: u64, run: u64) -> Lease {
        Lease { node: node.parse().unwrap(), holder: Holder { raft_id, run }, epoch: 1 }
    }

    #[test]
    fn a_lease_is_revoked_only_after_its_holder_has_had_to_stop() {
        let (start, leases) = (Instant::now(), [lease("a", 1, 1)]);
        let mut roster = Roster::new(1, start);
        assert!(roster.condemn(&leases, start + VALID_FOR).is_empty(), "the last leader's promise");

        let heard = start + VALID_FOR;
        assert!(roster.hear(beat(1, 1), heard));
        assert!(roster.condemn(&leases, heard + VALID_FOR).is_empty());
        assert_eq!(roster.condemn(&leases, heard + DEAD_AFTER).len(), 1);

        assert!(!roster.hear(beat(1, 1), heard + DEAD_AFTER), "too late to renew");
        roster.pardon_all();
        assert!(roster.hear(beat(1, 1), heard + DEAD_AFTER));
    }

    #[test]
    fn a_restart_frees_the_leases_of_the_run_before_at_once() {
        let (now, leases) = (Instant::now(), [lease("a", 1, 1), lease("b", 1, 2)]);
        let mut roster = Roster::new(1, now);
        roster.hear(beat(1, 2), now);

        assert!(!roster.hear(beat(1, 1), now), "a late heartbeat from the old run");
        assert_eq!(roster.condemn(&leases, now), [&leases[0]]);
    }

    #[test]
    fn members_are_spread_over_those_who_take_leases() {
        let now = Instant::now();
        let mut roster = Roster::new(1, now);
        roster.hear(beat(1, 1), now);
        roster.hear(beat(2, 1), now);
        roster.hear(Heartbeat { takes_leases: false, ..beat(3, 1) }, now);
        let members = ["a", "b", "c", "d", "e"].map(|name| name.parse().unwrap());

        let grants = roster.distribute(&members, &[lease("a", 1, 1), lease("b", 1, 1)], now);

        assert_eq!(grants.iter().map(|grant| grant.holder.raft_id).collect::<Vec<_>>(), [2, 2, 1]);
        assert_eq!(roster.fair_share(now), 3);
    }
}
