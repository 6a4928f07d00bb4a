//! A member's tasks, from claim to commit, as three stages that run side by side:
//!
//! ```text
//! claim ──▶ fetch (several at once) ──▶ store on a majority, and commit
//! ```
//!
//! A batch closes when the one before it is done, never on a timer. So a lone object goes straight
//! through, a backlog moves in large batches, and a slow object holds up nothing but itself.
//! Pushed tasks have a lane of their own through all three. They share only the log with a backlog.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use d1sync_proto::commands::command::Action;
use d1sync_proto::commands::{Claim, ClaimedTask};
use d1sync_proto::state::Stage;
use futures_util::{FutureExt, TryFutureExt};
use tokio::sync::mpsc::{self, Receiver, Sender};
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep};

use super::commits::{LARGEST_BATCH, Pool, commit_all};
use super::fetch::{Fetched, fetch, fetch_together};
use super::holding::{Holding, Look};
use crate::cluster::{Cluster, Result};
use crate::state::tables::TALLIES;
use crate::state::{claims, queue};

/// Claimed tasks are ahead of any retry that comes due, so we claim at most about this much work.
const CLAIM_AHEAD: Duration = Duration::from_secs(1);
/// For tasks that cannot be claimed yet, for a reason of which no change to this member will tell.
const RECHECK: Duration = Duration::from_millis(100);

/// Tasks that are claimed hold locks, so no flood of pushes may keep them from being fetched.
const ONE_USUAL_IN: u64 = 8;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Lane {
    Pushed,
    Usual,
}

/// One for each lane, in the order above.
type ByLane<T> = [T; 2];

/// What the workers of all members on one coordinator share.
pub struct Commons {
    /// How many members have tasks in hand.
    busy: AtomicUsize,
    pools: ByLane<Pool>,
}

impl Commons {
    pub fn start(cluster: &Arc<Cluster>) -> Self {
        Self { busy: 0.into(), pools: [(); 2].map(|()| Pool::start(cluster.clone())) }
    }
}

pub async fn run(held: &Arc<Holding>) -> Result<()> {
    let [(pushed, pushed_to_fetch), (usual, usual_to_fetch)] = [1; 2].map(mpsc::channel);
    let [(pushed_fetched, pushed_to_commit), (usual_fetched, usual_to_commit)] =
        [LARGEST_BATCH; 2].map(mpsc::channel);
    let claimed = [pushed, usual];
    let claiming = async {
        // A log is taken in its order, and so has one lane.
        if held.source.is_log() {
            return claim(held, Lane::Usual, &claimed).await;
        }
        tokio::try_join!(claim(held, Lane::Pushed, &claimed), claim(held, Lane::Usual, &claimed))
            .map(drop)
    };
    tokio::try_join!(
        claiming,
        fetch_all(held, [pushed_to_fetch, usual_to_fetch], [pushed_fetched, usual_fetched]),
        commit_all(&held.cluster, &held.commons.pools[Lane::Pushed as usize], pushed_to_commit),
        commit_all(&held.cluster, &held.commons.pools[Lane::Usual as usize], usual_to_commit)
    )
    .map(drop)
}

async fn claim(
    held: &Holding,
    lane: Lane,
    claimed: &ByLane<Sender<Vec<ClaimedTask>>>,
) -> Result<()> {
    let mut size = 1;
    loop {
        let asked = Instant::now();
        // The place is not kept, since the other lane's claim may bring tasks for it.
        drop(claimed[lane as usize].reserve().await);
        size = match asked.elapsed() {
            waited if waited > CLAIM_AHEAD => size / 2,
            waited if waited < CLAIM_AHEAD / 4 => size * 2,
            _ => size,
        };
        size = usize::max(size, held.allowed_fetches()).min(LARGEST_BATCH);

        let waiting = wait_for_tasks(held, lane).await?;
        held.outage.until_up().await;
        let max_tasks = if lane == Lane::Pushed { waiting.min(size as u64) } else { size as u64 };
        let claim = Claim { fence: held.fence.clone(), max_tasks: max_tasks as u32 };
        let tasks = held.cluster.propose(Action::Claim(claim)).await?.claimed;
        size = size.min(tasks.len());
        if tasks.is_empty() {
            // By the leader's clock a retry was not quite due, or the other lane has been quicker.
            sleep(if lane == Lane::Usual { RECHECK } else { RECHECK / 50 }).await;
        }
        let (pushed, usual): (Vec<_>, _) = tasks
            .into_iter()
            .partition(|task| lane == Lane::Pushed || task.pushed() && !held.source.is_log());
        for (tasks, to) in [pushed, usual].into_iter().zip(claimed).filter(|it| !it.0.is_empty()) {
            to.send(tasks).await.unwrap_or(());
        }
    }
}

/// Returns how many pushed ones wait.
async fn wait_for_tasks(held: &Holding, lane: Lane) -> Result<u64> {
    let stages: &[Stage] = match lane {
        Lane::Usual if held.source.is_log() => &claims::STAGES,
        Lane::Usual => &[Stage::Retrying, Stage::Harvested],
        Lane::Pushed => &[Stage::Pushed],
    };
    let node = held.node().clone();
    held.wait_for(move |store, now| {
        let (tally, mut next_look) = (TALLIES.get_or_default(store, &node)?, None);
        for &stage in stages {
            if !claims::claimable(store, &node, &[stage], now, 1)?.is_empty() {
                return Ok(Look::Found(tally.pushed));
            }
            // What is due, but was not found, has a PID that is locked for another member.
            let first = queue::line(store, &node, stage).next().transpose()?;
            let due = first.map(|task| task.time.filter(|&due| due > now).unwrap_or(now + RECHECK));
            next_look = next_look.into_iter().chain(due).min();
        }
        Ok(Look::NotYet(next_look))
    })
    .await
}

/// The claimed tasks of one lane.
#[derive(Default)]
struct Waiting {
    tasks: VecDeque<ClaimedTask>,
    /// Those that a bulk fetch has not been enough for.
    left_over: VecDeque<ClaimedTask>,
}

impl Waiting {
    fn is_empty(&self) -> bool {
        self.tasks.is_empty() && self.left_over.is_empty()
    }

    /// The next request's worth of work. It returns what it has fetched, and what is left over.
    fn next(
        &mut self,
        held: &Arc<Holding>,
    ) -> Option<impl Future<Output = Result<(Vec<Fetched>, Vec<ClaimedTask>)>> + use<>> {
        let held = held.clone();
        if self.left_over.is_empty() && !self.tasks.is_empty() && held.source.offers_bulk() {
            return Some(
                fetch_together(held, std::mem::take(&mut self.tasks).into()).left_future(),
            );
        }
        let task = self.left_over.pop_front().or_else(|| self.tasks.pop_front())?;
        Some(fetch(held, task).map_ok(|fetched| (vec![fetched], Vec::new())).right_future())
    }
}

async fn fetch_all(
    held: &Arc<Holding>,
    [mut pushed, mut usual]: ByLane<Receiver<Vec<ClaimedTask>>>,
    fetched: ByLane<Sender<Fetched>>,
) -> Result<()> {
    let (mut waiting, mut running) = (ByLane::<Waiting>::default(), JoinSet::new());
    let (mut busy, mut limits, mut started) = (None, held.workers.subscribe(), 0);
    // What is fetched waits here for its lane's commits, without holding up the other lane.
    let mut done = ByLane::<VecDeque<Fetched>>::default();
    loop {
        let has_work = !waiting.iter().all(Waiting::is_empty) || !running.is_empty();
        busy = has_work.then(|| busy.unwrap_or_else(|| Busy::new(&held.commons.busy)));
        while running.len() < held.allowed_fetches() {
            let lanes = if started % ONE_USUAL_IN == 0 { [1, 0] } else { [0, 1] };
            let mut lanes = lanes.into_iter().filter(|&lane| done[lane].is_empty());
            let Some((lane, work)) = lanes.find_map(|it| Some((it, waiting[it].next(held)?)))
            else {
                break;
            };
            running.spawn(work.map_ok(move |outcome| (lane, outcome)));
            started += 1;
        }
        tokio::select! {
            Some(tasks) = pushed.recv(), if waiting[0].is_empty() => waiting[0].tasks.extend(tasks),
            Some(tasks) = usual.recv(), if waiting[1].is_empty() => waiting[1].tasks.extend(tasks),
            Some(ended) = running.join_next() => {
                let (lane, (results, left_over)) = ended.map_err(io::Error::other)??;
                done[lane].extend(results);
                waiting[lane].left_over.extend(left_over);
            }
            _ = fetched[0].reserve(), if !done[0].is_empty() => {}
            _ = fetched[1].reserve(), if !done[1].is_empty() => {}
            _ = limits.changed() => {}
        }
        for (done, fetched) in done.iter_mut().zip(&fetched) {
            while let Ok(place) = fetched.try_reserve()
                && let Some(result) = done.pop_front()
            {
                place.send(result);
            }
        }
    }
}

impl Holding {
    /// Busy members get equal shares of the workers, and one at least. They do not queue for a
    /// common pool, in which a few members that hang could sit on every worker.
    fn allowed_fetches(&self) -> usize {
        if self.source.is_log() {
            return 1;
        }
        let share = *self.workers.borrow() / self.commons.busy.load(Ordering::Relaxed).max(1);
        // A few more wait at the gate, so that no place there is empty between two requests.
        let limit = self.gate.limit();
        let spare = if self.source.offers_bulk() { 0 } else { limit.div_ceil(4) };
        share.min(limit + spare).max(1)
    }
}

/// Counts a holding as busy for as long as it lives.
struct Busy<'a>(&'a AtomicUsize);

impl<'a> Busy<'a> {
    fn new(count: &'a AtomicUsize) -> Self {
        count.fetch_add(1, Ordering::Relaxed);
        Self(count)
    }
}

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.fetch_sub(1, Ordering::Relaxed);
    }
}
