//! Tells a member that is down from an object that fails. While a member is down its tasks wait
//! and use up no attempts, and nothing but a probe is sent to it.

use std::time::Duration;

use d1sync_node::backoff;
use d1sync_proto::commands::ReportOutage;
use d1sync_proto::commands::command::Action;
use tokio::sync::{Mutex, watch};
use tokio::time::{Instant, sleep};

use super::Holding;
use super::source::Fault;
use crate::cluster::Result;

const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

pub struct OutageWatch {
    is_down: watch::Sender<bool>,
    /// When the last probe that succeeded was sent. Locked during a probe, so there is one at a time.
    last_seen_up: Mutex<Option<Instant>>,
}

impl OutageWatch {
    pub fn new(is_down: bool) -> Self {
        Self { is_down: watch::Sender::new(is_down), last_seen_up: Mutex::default() }
    }

    pub fn is_down(&self) -> bool {
        *self.is_down.borrow()
    }

    pub async fn until_up(&self) {
        self.is_down.subscribe().wait_for(|&is_down| !is_down).await.ok();
    }
}

impl Holding {
    /// After a call has failed: whether that is because the whole member is down.
    pub(super) async fn is_member_down(&self) -> Result<bool> {
        let failed_at = Instant::now();
        let mut last_seen_up = self.outage.last_seen_up.lock().await;
        if !self.outage.is_down() && *last_seen_up < Some(failed_at) {
            let sent = Instant::now();
            match self.probe().await? {
                None => *last_seen_up = Some(sent),
                Some(reason) => {
                    tracing::warn!(member = %self.node(), "down, so its tasks wait: {reason}");
                    self.report_outage(Some(reason)).await?;
                }
            }
        }
        Ok(self.outage.is_down())
    }

    pub(super) async fn watch_for_recovery(&self) -> Result<()> {
        loop {
            self.outage.is_down.subscribe().wait_for(|&is_down| is_down).await.ok();
            let mut failures = 0;
            while self.outage.is_down() {
                failures += 1;
                sleep(backoff(FIRST_PAUSE, LONGEST_PAUSE, failures)).await;
                self.look_for_recovery().await?;
            }
        }
    }

    /// Probes a member that is down.
    pub(super) async fn look_for_recovery(&self) -> Result<()> {
        let _probing = self.outage.last_seen_up.lock().await;
        if self.outage.is_down() && self.probe().await?.is_none() {
            tracing::info!(member = %self.node(), "up again");
            self.report_outage(None).await?;
        }
        Ok(())
    }

    /// The reason, if the member is down.
    async fn probe(&self) -> Result<Option<String>> {
        match self.source.probe().await {
            Ok(()) => Ok(None),
            Err(Fault::Member(setback)) => Ok(Some(setback.failure.reason)),
            Err(Fault::Ours(error)) => Err(error),
        }
    }

    async fn report_outage(&self, reason: Option<String>) -> Result<()> {
        let is_down = reason.is_some();
        self.cluster
            .propose(Action::ReportOutage(ReportOutage { fence: self.fence.clone(), reason }))
            .await?;
        self.outage.is_down.send_replace(is_down);
        Ok(())
    }
}
