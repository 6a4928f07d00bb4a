//! One download for each file, however many ask.
//!
//! A download is a task of its own, a *flight*, which readers only watch. So it goes on when they
//! leave, and one who comes back after "please wait" finds the same flight, or its file.

use std::collections::HashMap;
use std::fs::File;
use std::io;
use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use async_trait::async_trait;
use axum::http::StatusCode;
use d1sync_node::{blocking, lock, now};
use rustix::io::Errno;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::{Instant, timeout, timeout_at};
use tokio_util::sync::CancellationToken;

use super::Config;
use super::metrics::Counts;
use super::recent::Recent;
use super::refusal::{COME_BACK_AFTER, Refusal, Result};
use super::store::{Draft, Entry, Key, Progress, Store};

const MOST_FLIGHTS: usize = 1000;
/// For readers who were told to come back, a new file stays this long even if it cannot be kept.
const TIME_TO_COLLECT: Duration = COME_BACK_AFTER.saturating_mul(3);

/// To find that out again may cost a download that empties the cache.
const TIME_TO_STAY_TOO_LARGE: Duration = Duration::from_hours(24);

/// Where one file comes from.
#[async_trait]
pub trait Source: Send + Sync + 'static {
    async fn fetch(&self, draft: &mut Draft) -> Result<Fetched>;
}

pub enum Fetched {
    Whole { media_type: Option<String> },
    TooLarge,
    Folder,
}

#[derive(Clone)]
pub struct Wanted {
    pub name: String,
    /// A copy of another version is a miss.
    pub version: String,
    /// So is an older one.
    pub max_age: Option<Duration>,
    pub source: Arc<dyn Source>,
}

pub enum Obtained {
    File(Copy),
    /// The download is still under way.
    NotYet(Arc<Progress>),
    TooLarge,
    Folder,
}

pub struct Copy {
    pub entry: Arc<Entry>,
    pub file: File,
    pub is_hit: bool,
}

#[derive(Clone)]
enum Outcome {
    /// It was there, and only had to be checked.
    Found(Arc<Entry>),
    Downloaded(Arc<Entry>),
    TooLarge,
    Folder,
    Failed(Refusal),
}

#[derive(Clone)]
struct Flight {
    outcome: watch::Receiver<Option<Outcome>>,
    progress: Arc<Progress>,
}

/// Those of one repository.
pub struct Downloads {
    repository: String,
    pub store: Arc<Store>,
    counts: Arc<Counts>,
    error_max_age: Duration,
    turns: Arc<Semaphore>,
    turns_to_check: Semaphore,
    turns_to_pass: Arc<Semaphore>,
    board: Mutex<Board>,
    stop: CancellationToken,
}

#[derive(Default)]
struct Board {
    flights: HashMap<String, Flight>,
    /// The outcomes that the store may not show.
    landed: Recent<String, Flight>,
}

impl Downloads {
    pub fn new(
        repository: &str,
        store: Arc<Store>,
        counts: Arc<Counts>,
        config: &Config,
        stop: CancellationToken,
    ) -> Self {
        Self {
            repository: repository.to_owned(),
            store,
            counts,
            error_max_age: config.error_max_age,
            turns: Arc::new(Semaphore::new(config.max_downloads.into())),
            turns_to_check: Semaphore::new(config.max_downloads.into()),
            turns_to_pass: Arc::new(Semaphore::new(config.max_downloads.into())),
            board: Mutex::default(),
            stop,
        }
    }

    pub async fn obtain(self: &Arc<Self>, wanted: &Wanted, patience: Duration) -> Result<Obtained> {
        if let Some(entry) = self.current(wanted)
            && let Some(copy) = Copy::open(entry, true).await?
        {
            return Ok(Obtained::File(copy));
        }
        let deadline = Instant::now() + patience;
        let Flight { mut outcome, progress } = self.join_or_start(wanted)?;
        let ended =
            async { outcome.wait_for(Option::is_some).await.ok().and_then(|it| it.clone()) };
        let Ok(outcome) = timeout_at(deadline, ended).await else {
            progress.is_awaited.store(true, Ordering::Relaxed);
            return Ok(Obtained::NotYet(progress));
        };
        let is_hit = matches!(outcome, Some(Outcome::Found(_)));
        match outcome {
            Some(Outcome::Found(entry) | Outcome::Downloaded(entry)) => {
                let is_wanted = entry.record.version == wanted.version;
                let copy = Copy::open(entry, is_hit).await?.filter(|_| is_wanted);
                copy.map(Obtained::File).ok_or_else(|| Refusal::please_wait("the file has changed"))
            }
            Some(Outcome::TooLarge) => Ok(Obtained::TooLarge),
            Some(Outcome::Folder) => Ok(Obtained::Folder),
            Some(Outcome::Failed(refusal)) => Err(refusal),
            None => Err(Refusal::please_wait("the cache is stopping")),
        }
    }

    /// For a file that has changed at its source. A download that is under way may have the old
    /// bytes, so it is not kept.
    pub async fn forget(&self, name: &str) {
        {
            let mut board = lock(&self.board);
            board.flights.remove(name);
            board.landed.remove(&name.to_owned());
            self.store.forget(&self.key(name));
        }
        self.store.evict().await;
    }

    /// These last as long as their readers like, so they do not take the turns of downloads.
    pub async fn turn_to_pass(&self, patience: Duration) -> Result<OwnedSemaphorePermit> {
        let turn = timeout(patience, self.turns_to_pass.clone().acquire_owned()).await;
        let busy = || Refusal::please_wait("too many files are being passed through");
        turn.ok().and_then(|turn| turn.ok()).ok_or_else(busy)
    }

    pub fn under_way(&self) -> usize {
        lock(&self.board).flights.len()
    }

    pub fn drop_old_outcomes(&self) {
        lock(&self.board).landed.drop_old();
    }

    fn key(&self, name: &str) -> Key {
        Key { repository: self.repository.clone(), name: name.to_owned() }
    }

    fn current(&self, wanted: &Wanted) -> Option<Arc<Entry>> {
        self.store.get(&self.key(&wanted.name)).filter(|entry| {
            let age = now().since(entry.record.fetched_at);
            entry.record.version == wanted.version && wanted.max_age.is_none_or(|most| age < most)
        })
    }

    fn join_or_start(self: &Arc<Self>, wanted: &Wanted) -> Result<Flight> {
        let mut board = lock(&self.board);
        if let Some(flight) = board.flights.get(&wanted.name).or(board.landed.get(&wanted.name)) {
            return Ok(flight.clone());
        } else if board.flights.len() >= MOST_FLIGHTS {
            return Err(Refusal::please_wait(format!("{MOST_FLIGHTS} downloads are waiting")));
        }
        let (sender, outcome) = watch::channel(None);
        let flight = Flight { outcome, progress: Arc::default() };
        board.flights.insert(wanted.name.clone(), flight.clone());
        let (this, wanted, own) = (self.clone(), wanted.clone(), flight.clone());
        tokio::spawn(self.stop.clone().run_until_cancelled_owned(async move {
            sender.send_replace(Some(this.fly(&wanted, own).await));
            drop(sender);
            this.store.evict().await;
        }));
        Ok(flight)
    }

    async fn fly(&self, wanted: &Wanted, flight: Flight) -> Outcome {
        let (outcome, draft) =
            self.check_or_download(wanted, &flight).await.unwrap_or_else(|refusal| {
                let (repository, name) = (&self.repository, &wanted.name);
                tracing::info!(repository, name, "a download failed: {}", refusal.reason);
                (Outcome::Failed(refusal), None)
            });
        // Under one lock, so that a reader always finds the flight or else what it has brought.
        let mut board = lock(&self.board);
        let is_own = |it: &Flight| it.outcome.same_channel(&flight.outcome);
        let is_still_wanted = board.flights.get(&wanted.name).is_some_and(is_own);
        let remembered_for = match (&outcome, draft) {
            (Outcome::Downloaded(entry), Some(draft))
                if is_still_wanted && entry.record.size <= draft.largest() =>
            {
                draft.keep(entry.clone());
                flight.progress.is_awaited.load(Ordering::Relaxed).then_some(TIME_TO_COLLECT)
            }
            (Outcome::Downloaded(entry), _) => {
                self.store.turn_away(entry.clone());
                Some(TIME_TO_COLLECT)
            }
            (Outcome::Found(_), _) => None,
            // That is no word from the source: it is about us, or about the first reader's token.
            (Outcome::Failed(Refusal { status: StatusCode::SERVICE_UNAVAILABLE, .. }), _) => None,
            (Outcome::TooLarge, _) => Some(wanted.max_age.unwrap_or(TIME_TO_STAY_TOO_LARGE)),
            (Outcome::Folder, _) => Some(self.error_max_age.max(TIME_TO_COLLECT)),
            (Outcome::Failed(_), _) => Some(self.error_max_age),
        };
        if is_still_wanted {
            board.flights.remove(&wanted.name);
            if let Some(time) = remembered_for {
                board.landed.insert(wanted.name.clone(), flight, time);
            }
        }
        outcome
    }

    /// It may be from before a restart, or from a flight that ended as this one began.
    async fn checked_copy(&self, wanted: &Wanted) -> Result<Option<Arc<Entry>>> {
        let Some(entry) = self.current(wanted) else { return Ok(None) };
        let (_turn, for_check) = (self.turns_to_check.acquire().await, entry.clone());
        match blocking(move || for_check.check()).await.map_err(|it| Errno::from_io_error(&it)) {
            Ok(true) => return Ok(Some(entry)),
            Err(Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => {
                return Err(Refusal::please_wait("the cache is out of memory or of open files"));
            }
            _ => tracing::warn!("{} is damaged or gone", entry.path().display()),
        }
        self.store.forget(&entry.key);
        Ok(None)
    }

    async fn check_or_download(
        &self,
        wanted: &Wanted,
        flight: &Flight,
    ) -> Result<(Outcome, Option<Draft>)> {
        if let Some(entry) = self.checked_copy(wanted).await? {
            return Ok((Outcome::Found(entry), None));
        }
        let turn = self.turns.clone().acquire_owned().await.ok();
        let (store, key) = (self.store.clone(), self.key(&wanted.name));
        let mut draft = Draft::begin(store, key, flight.progress.clone(), turn).await?;
        let outcome = async {
            Ok(match wanted.source.fetch(&mut draft).await? {
                Fetched::Whole { media_type } => Outcome::Downloaded(
                    draft.seal(wanted.version.clone(), media_type).await?.into(),
                ),
                Fetched::TooLarge => Outcome::TooLarge,
                Fetched::Folder => Outcome::Folder,
            })
        };
        let outcome: Result<Outcome> = outcome.await;
        self.counts.downloaded_bytes.add(draft.downloaded);
        if let Ok(outcome @ Outcome::Downloaded(_)) = outcome {
            self.counts.downloads.add(1);
            return Ok((outcome, Some(draft)));
        }
        self.counts.failed_downloads.add(outcome.is_err().into());
        draft.discard().await;
        Ok((outcome?, None))
    }
}

impl Copy {
    async fn open(entry: Arc<Entry>, is_hit: bool) -> io::Result<Option<Self>> {
        blocking(move || Ok(entry.open()?.map(|file| Self { entry, file, is_hit }))).await
    }
}
