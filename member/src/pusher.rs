//! Calls `synchronize` for every entry in the outbox, on whichever coordinator answers, until it
//! has been accepted.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use d1sync_node::client::{CallError, Client};
use d1sync_node::{backoff, blocking};
use d1sync_proto::Pid;
use tokio::time::{sleep, timeout};

use crate::holdings::Holdings;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);
/// One refusal may be about its PID. More in a row are about us, or about the coordinators.
const FAILURES_WITHOUT_A_PAUSE: u32 = 8;

pub struct Pusher {
    pub holdings: Arc<Holdings>,
    pub coordinators: Vec<Client>,
}

impl Pusher {
    pub async fn run(mut self) -> io::Result<()> {
        let mut failed_rounds = 0;
        loop {
            failed_rounds = if self.round().await? { 0 } else { failed_rounds + 1 };
            let pause = if failed_rounds == 0 {
                Duration::MAX
            } else {
                backoff(FIRST_PAUSE, LONGEST_PAUSE, failed_rounds)
            };
            timeout(pause, self.holdings.outbox.has_news.notified()).await.ok();
        }
    }

    /// Goes through the outbox once, and says whether all was accepted.
    async fn round(&mut self) -> io::Result<bool> {
        let holdings = self.holdings.clone();
        let mut entries = blocking(move || io::Result::Ok(holdings.outbox.entries())).await?;
        let (mut failures_in_a_row, mut all_accepted) = (0_u32, true);
        loop {
            let entry;
            let holdings = self.holdings.clone();
            (entry, entries) = blocking(move || {
                for entry in entries.by_ref() {
                    let entry = entry?;
                    if holdings.is_ours_to_announce(&entry.pid)? {
                        return Ok((Some(entry), entries));
                    }
                    entry.remove()?;
                }
                io::Result::Ok((None, entries))
            })
            .await?;
            let Some(entry) = entry else { return Ok(all_accepted) };

            let Err(error) = self.push(&entry.pid).await else {
                failures_in_a_row = 0;
                blocking(|| entry.remove()).await?;
                continue;
            };
            if std::mem::take(&mut all_accepted) {
                tracing::warn!(pid = %entry.pid, "synchronize failed, and will be tried again: {error}");
            }
            failures_in_a_row += 1;
            if failures_in_a_row > FAILURES_WITHOUT_A_PAUSE {
                sleep(backoff(
                    FIRST_PAUSE,
                    LONGEST_PAUSE,
                    failures_in_a_row - FAILURES_WITHOUT_A_PAUSE,
                ))
                .await;
            }
        }
    }

    /// Tries each coordinator in turn, and leaves the one that worked in front.
    async fn push(&mut self, pid: &Pid) -> Result<(), CallError> {
        let mut result = Ok(());
        for _ in 0..self.coordinators.len() {
            result = self.coordinators[0].synchronize(pid, &self.holdings.node).await;
            if result.is_ok() {
                break;
            }
            self.coordinators.rotate_left(1);
        }
        result
    }
}
