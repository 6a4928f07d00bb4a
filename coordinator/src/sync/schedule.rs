//! When a member is polled.

use std::time::Duration;

use d1sync_proto::Timestamp;
use d1sync_proto::dataone::Schedule;
use d1sync_proto::state::{HarvestResult, Harvests, Member};

use super::quartz::Quartz;

/// For a member that wants to be synchronized, and does not say when.
const DEFAULT: &str = "0 0/5 * * * ? *";
const PAUSE_AFTER_A_FAILED_HARVEST: Duration = Duration::from_mins(1);

/// The admin's schedule, or else the member's own. None if it does not want to be synchronized.
pub fn of(member: &Member) -> Option<Schedule> {
    let own = || match &member.document.synchronization {
        _ if !member.document.synchronize => None,
        Some(synchronization) => Some(synchronization.schedule.clone()),
        None => DEFAULT.parse().ok(),
    };
    member.schedule.clone().or_else(own)
}

/// When the next harvest is due; a time in the past means now.
pub fn next_harvest(member: &Member, harvests: &Harvests, now: Timestamp) -> Option<Timestamp> {
    if member.paused {
        return None;
    }
    let Some(last) = harvests.last.as_ref().filter(|_| harvests.served >= harvests.requested)
    else {
        return Some(now);
    };
    let scheduled =
        of(member).and_then(|schedule| Quartz::new(&schedule).ok()?.next_after(last.finished));
    let has_failed = last.result() == HarvestResult::Failed;
    let retry = has_failed.then(|| last.finished + PAUSE_AFTER_A_FAILED_HARVEST);
    scheduled.into_iter().chain(retry).min()
}

pub fn check(schedule: &Schedule) -> Result<(), String> {
    let wrong = |fault| format!("the schedule \"{schedule}\" is wrong: {fault}");
    Quartz::new(schedule).map(drop).map_err(wrong)
}
