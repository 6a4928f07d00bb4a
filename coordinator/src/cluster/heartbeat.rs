//! A coordinator's side of its leases. It renews them with the leader four times a second, and
//! may act on them for [`VALID_FOR`] after *sending* a renewal that was granted. The leader waits
//! longer than that after *receiving* one, so a holder stops before it can be replaced. None of
//! this is written to the log.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use d1sync_node::lock;
use d1sync_proto::cluster::Heartbeat;
use tokio::time::{Instant, sleep, sleep_until, timeout_at};

use super::Cluster;
use crate::state::VERSION;

pub const VALID_FOR: Duration = Duration::from_secs(2);
const INTERVAL: Duration = Duration::from_millis(250);
const INTERVAL_AFTER_FAILURE: Duration = Duration::from_millis(50);
/// How long a coordinator takes no leases after a write to its disk has failed.
const REST_AFTER_DISK_FAULT: Duration = Duration::from_secs(10);

/// How this coordinator stands with its cluster.
pub struct Standing(Mutex<Facts>);

struct Facts {
    valid_until: Instant,
    fair_share: u64,
    is_leaving: bool,
    disk_fault: Option<(Instant, String)>,
}

impl Standing {
    pub(super) fn new() -> Self {
        let facts = Facts {
            valid_until: Instant::now(),
            fair_share: 0,
            is_leaving: false,
            disk_fault: None,
        };
        Self(Mutex::new(facts))
    }

    /// It has lately been in touch with a quorum, and up to date.
    pub fn is_current(&self) -> bool {
        Instant::now() < lock(&self.0).valid_until
    }

    /// Returns when it stops being current.
    pub async fn lapse(&self) {
        while self.is_current() {
            let valid_until = lock(&self.0).valid_until;
            sleep_until(valid_until).await;
        }
    }

    /// How many leases it should keep at most.
    pub fn fair_share(&self) -> u64 {
        if self.takes_leases() { lock(&self.0).fair_share } else { 0 }
    }

    pub fn is_leaving(&self) -> bool {
        lock(&self.0).is_leaving
    }

    pub fn leave(&self) {
        lock(&self.0).is_leaving = true;
    }

    pub fn report_disk_fault(&self, error: &std::io::Error) {
        let problem = format!("cannot store objects: {error}");
        if self.problem().is_none() {
            tracing::error!("{problem}; leaving the members to other coordinators for now");
        }
        lock(&self.0).disk_fault = Some((Instant::now(), problem));
    }

    /// The last disk fault, while it is recent enough to be likely to happen again.
    pub fn problem(&self) -> Option<String> {
        self.disk_fault_within(3 * REST_AFTER_DISK_FAULT)
    }

    fn takes_leases(&self) -> bool {
        !self.is_leaving() && self.disk_fault_within(REST_AFTER_DISK_FAULT).is_none()
    }

    fn disk_fault_within(&self, age: Duration) -> Option<String> {
        let fault = lock(&self.0).disk_fault.clone();
        fault.filter(|(when, _)| when.elapsed() < age).map(|(_, problem)| problem)
    }
}

pub async fn beat(cluster: Arc<Cluster>) -> anyhow::Result<()> {
    loop {
        let heartbeat = Heartbeat {
            holder: cluster.identity.holder(),
            takes_leases: cluster.standing.takes_leases(),
            blobs_through: cluster.blobs.complete_through(),
            version: VERSION,
        };
        let sent = Instant::now();
        let renew = async {
            let renewal = cluster.renew(heartbeat).await.ok()?;
            // A revocation that was decided before this renewal is at or below this index.
            cluster.store.wait_until_applied(renewal.read_index).await;
            Some(renewal)
        };
        match timeout_at(sent + VALID_FOR - INTERVAL, renew).await {
            Ok(Some(renewal)) => {
                {
                    let mut facts = lock(&cluster.standing.0);
                    (facts.valid_until, facts.fair_share) = (sent + VALID_FOR, renewal.fair_share);
                }
                sleep_until(sent + INTERVAL).await;
            }
            _ => sleep(INTERVAL_AFTER_FAILURE).await,
        }
    }
}
