//! When the log is purged. It is our decision and not openraft's, which purges behind each snapshot
//! whoever still needs the log: a follower that takes longer to load a snapshot than the leader
//! takes to make the next would be sent one after another, and never catch up.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use d1sync_node::lock;
use openraft::async_runtime::WatchReceiver;
use tokio::time::{Instant, sleep};

use super::Raft;

const PAUSE: Duration = Duration::from_millis(100);
/// A follower that takes no entry for this long has stopped catching up.
pub const LONGEST_STALL: Duration = Duration::from_secs(30);
/// In snapshot intervals, so that one that is too slow ever to catch up cannot fill our disk.
const MOST_HELD: u64 = 50;

/// The followers that have been sent a snapshot and have yet to catch up, by Raft id.
#[derive(Default)]
pub struct Stragglers(Mutex<HashMap<u64, Straggler>>);

struct Straggler {
    /// It needs the entries after this one.
    has: u64,
    give_up_at: Instant,
}

impl Stragglers {
    pub fn wait_for(&self, raft_id: u64, has: u64, give_up_at: Instant) {
        lock(&self.0).insert(raft_id, Straggler { has, give_up_at });
    }

    pub fn forget(&self, raft_id: u64) {
        lock(&self.0).remove(&raft_id);
    }

    /// The last entry that can go, behind the `snapshot`, with one taken every `interval` entries.
    fn last_to_purge(
        &self,
        snapshot: u64,
        interval: u64,
        matched: impl Fn(u64) -> u64,
        now: Instant,
    ) -> u64 {
        let mut stragglers = lock(&self.0);
        stragglers.retain(|&raft_id, straggler| {
            let has = matched(raft_id);
            if has > straggler.has {
                *straggler = Straggler { has, give_up_at: now + LONGEST_STALL };
            }
            let is_hopeless = snapshot.saturating_sub(straggler.has) / interval > MOST_HELD;
            has <= snapshot && now < straggler.give_up_at && !is_hopeless
        });
        let needed = stragglers.values().map(|straggler| straggler.has);
        needed.fold(snapshot.saturating_sub(interval / 2), u64::min)
    }
}

pub async fn keep_purging(
    raft: Raft,
    stragglers: Arc<Stragglers>,
    interval: u64,
) -> anyhow::Result<()> {
    let mut purged = 0;
    loop {
        sleep(PAUSE).await;
        let metrics = raft.data_metrics().borrow_watched().clone();
        let matched = |raft_id| Some(metrics.replication.as_ref()?.get(&raft_id)?.as_ref()?.index);
        let snapshot = metrics.snapshot.map_or(0, |id| id.index);
        let last = stragglers.last_to_purge(
            snapshot,
            interval,
            |raft_id| matched(raft_id).unwrap_or(0),
            Instant::now(),
        );
        // If Raft has stopped, `watch_raft` says why.
        if last > purged && raft.trigger().purge_log(last).await.is_ok() {
            purged = last;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_log_is_kept_for_a_follower_from_its_snapshot_until_it_has_caught_up() {
        let (stragglers, start) = (Stragglers::default(), Instant::now());
        let last = |snapshot, matched, seconds| {
            let now = start + Duration::from_secs(seconds);
            stragglers.last_to_purge(snapshot, 100, |_| matched, now)
        };
        assert_eq!(last(1000, 0, 0), 950);

        stragglers.wait_for(7, 1000, start + Duration::from_secs(60));
        assert_eq!(last(1500, 0, 59), 1000, "it is still loading");
        assert_eq!(last(1600, 1200, 59), 1200);
        assert_eq!(last(1700, 1200, 80), 1200);
        assert_eq!(last(1700, 1710, 81), 1650);
        assert_eq!(last(1900, 1710, 82), 1850, "it is a follower like any other again");
    }

    #[test]
    fn a_follower_that_stalls_or_falls_ever_further_behind_holds_nothing() {
        let (stragglers, now) = (Stragglers::default(), Instant::now());
        stragglers.wait_for(7, 1000, now + LONGEST_STALL);
        assert_eq!(stragglers.last_to_purge(1500, 100, |_| 1000, now + LONGEST_STALL), 1450);

        stragglers.wait_for(7, 1000, now + LONGEST_STALL);
        assert_eq!(stragglers.last_to_purge(9000, 100, |_| 1100, now), 8950);
    }
}
