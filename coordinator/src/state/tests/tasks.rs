//! The queue, its locks, and the outbox.

use super::*;
use crate::state::receipts::WINDOW;

fn pids(tasks: &[ClaimedTask]) -> Vec<&str> {
    tasks.iter().map(|task| task.pid.as_str()).collect()
}

fn delivered(pid: &str) -> Ending {
    Ending::Delivered(without_bytes(record(pid)))
}

#[test]
fn a_worker_that_lost_its_lease_cannot_commit() {
    let mut state = TestState::with_queued("knb", &["a", "b"]);
    let (old_fence, stale) = (state.fence("knb"), state.claim("knb", 1).remove(0));
    state.revoke("knb");
    state.grant("knb");

    assert!(!state.commit(&stale, delivered("a")));
    assert_eq!(state.line("knb", Stage::Harvested), ["a", "b"]);

    // Nor once another has locked the PID, and nor may it do anything else.
    state.claim("knb", 1);
    assert!(!state.commit(&stale, delivered("a")));
    let claim = Claim { fence: old_fence.clone(), max_tasks: 1 };
    assert_eq!(state.try_run(Action::Claim(claim)), Err(RefusalKind::Fenced));
    let finish = FinishHarvest { fence: old_fence, ..FinishHarvest::default() };
    assert_eq!(state.try_run(Action::FinishHarvest(finish)), Err(RefusalKind::Fenced));
    assert_eq!(state.events(), NOTHING);
}

#[test]
fn a_claim_that_is_sent_again_gets_the_same_tasks_and_orphans_no_lock() {
    let mut state = TestState::with_queued("knb", &["a", "b"]);
    let claim = state.command(Action::Claim(Claim { fence: state.fence("knb"), max_tasks: 1 }));
    let first = state.apply(claim.clone()).unwrap();
    assert_eq!(state.apply(claim.clone()).unwrap(), first);

    state.commit(&first.claimed[0], delivered("a"));
    assert_eq!(state.apply(claim).unwrap().claimed, []);
    assert_eq!(state.line("knb", Stage::Harvested), ["b"]);
}

#[test]
fn a_command_from_before_the_receipts_is_refused_rather_than_risked() {
    let mut state = TestState::new();
    let push =
        state.command(Action::Push(Push { pid: name("a"), node: some("knb"), by_admin: true }));
    state.index += WINDOW;

    assert_eq!(state.apply(push).unwrap().refusal.unwrap().kind(), RefusalKind::Expired);
    state.push("knb", "b");
    state.push("knb", "c");
    assert_eq!(RECEIPTS.all(&*state.view(), ()).unwrap().len(), 2);
}

#[test]
fn time_never_runs_backwards() {
    let mut state = TestState::new();
    state.deliver("knb", record("a")).unwrap();
    state.now = name("1999-01-01");
    state.deliver("knb", record("b")).unwrap();
    assert_eq!(state.record("b").unwrap().date_on, state.record("a").unwrap().date_on);
}

#[test]
fn an_entry_that_has_not_changed_queues_nothing() {
    let mut state = TestState::with_queued("knb", &["a"]);
    let task = state.claim("knb", 1).remove(0);
    state.commit(&task, delivered("a"));

    assert_eq!(state.list("knb", [entry("a", "2020-01-01")]), 0);
    assert_eq!(state.line("knb", Stage::Harvested), NOTHING);
    assert_eq!(state.list("knb", [entry("a", "2020-01-01T00:00:00.000001")]), 1);
    assert_eq!(state.line("knb", Stage::Harvested), ["a"]);
}

#[test]
fn offering_a_waiting_task_adds_nothing_but_may_raise_it() {
    let mut state = TestState::with_queued("knb", &["a", "b", "c"]);
    state.list("knb", [entry("a", "2021-01-01")]);
    state.push("knb", "c");
    state.push("knb", "d");
    state.list("knb", [entry("c", "2021-01-01")]);

    assert_eq!(pids(&state.claim("knb", 10)), ["c", "d", "a", "b"]);
}

#[test]
fn offering_a_locked_pid_queues_it_again() {
    let mut state = TestState::with_queued("knb", &["a"]);
    let task = state.claim("knb", 1).remove(0);
    state.push("knb", "a");
    assert_eq!(state.claim("knb", 1), []);

    state.commit(&task, delivered("a"));
    assert_eq!(state.line("knb", Stage::Pushed), ["a"]);
}

#[test]
fn a_pid_is_locked_for_one_member_at_a_time_and_holds_up_no_other_pid() {
    let mut state = TestState::with_queued("knb", &["a"]);
    state.list("dryad", [entry("a", "2020-01-01"), entry("b", "2020-01-01")]);
    let task = state.claim("knb", 1).remove(0);

    assert_eq!(pids(&state.claim("dryad", 10)), ["b"]);
    state.commit(&task, delivered("a"));
    assert_eq!(pids(&state.claim("dryad", 10)), ["a"]);
}

#[test]
fn a_member_may_push_a_new_pid_or_one_of_its_own_and_an_admin_any() {
    let mut state = TestState::new();
    state.deliver("knb", record("known")).unwrap();
    let mut push = |pid: &str, node: Option<&str>, by_admin| {
        let outcome =
            state.try_run(Action::Push(Push { pid: name(pid), node: node.map(name), by_admin }));
        outcome.map(|outcome| outcome.node.unwrap().to_string())
    };

    assert_eq!(push("new", Some("dryad"), false).as_deref(), Ok("dryad"));
    assert_eq!(push("known", Some("knb"), false).as_deref(), Ok("knb"));
    assert_eq!(push("known", Some("dryad"), false), Err(RefusalKind::NotAuthorized));
    assert_eq!(push("known", None, true).as_deref(), Ok("knb"));
    assert_eq!(push("known", Some("dryad"), true).as_deref(), Ok("dryad"));
    assert_eq!(push("other", None, true), Err(RefusalKind::Invalid));
    assert_eq!(push("other", Some("nobody"), true), Err(RefusalKind::NotFound));
}

#[test]
fn bytes_that_no_majority_holds_are_not_committed() {
    let mut state = TestState::with_queued("knb", &["a"]);
    let try_with = |state: &mut TestState, holders: &[u64]| {
        let task = state.claim("knb", 1).remove(0);
        state.run(TestState::commit_command(
            &task,
            Some(Ending::Delivered(with_bytes(eml("a")))),
            holders,
        ));
        state.record("a").is_some()
    };
    assert!(!try_with(&mut state, &[1]));
    assert!(!try_with(&mut state, &[1, 1, 9]), "9 is not a voter");

    state.run(Action::PlanVoters(PlanVoters {
        planned: Some(VoterSet { raft_ids: vec![1, 2, 9] }),
    }));
    assert!(!try_with(&mut state, &[1, 3]), "3 is about to leave");
    assert!(try_with(&mut state, &[1, 3, 9]));
}

#[test]
fn retries_back_off_with_jitter_until_the_task_is_kept_as_failed() {
    let mut state = TestState::with_queued("knb", &["a"]);
    state.run(Action::ChangeSettings(Settings {
        max_attempts: Some(5),
        retry_longest_ms: Some(4000),
        ..Settings::default()
    }));

    let mut pauses = Vec::new();
    for expected_ms in [1000, 2000, 4000, 4000] {
        let task = state.claim("knb", 1).remove(0);
        state.commit(&task, setback(Cause::Timeout, true));
        let Task { time, attempts, .. } = state.task("knb", "a").unwrap();
        let pause_ms = time.unwrap().since(attempts.last().unwrap().time).as_millis();
        assert!((expected_ms..=expected_ms * 5 / 4).contains(&pause_ms), "{pause_ms}");
        assert_eq!(state.claim("knb", 1), [], "not before it is due");
        pauses.push(pause_ms);
        state.now = time.unwrap();
    }
    assert_ne!(pauses[2], pauses[3]);
    assert_eq!(state.told("knb"), NOTHING);

    let task = state.claim("knb", 1).remove(0);
    state.commit(&task, setback(Cause::Timeout, true));
    assert_eq!(state.line("knb", Stage::Failed), ["a"]);
    assert_eq!(state.task("knb", "a").unwrap().attempts.len(), 5);
    assert_eq!(state.told("knb"), ["failed a Timeout"]);
}

#[test]
fn retry_after_is_heeded_up_to_a_day() {
    for (asked_for, hours) in [(2 * 3_600_000, 2), (u64::MAX, 24)] {
        let mut state = TestState::with_queued("knb", &["a"]);
        let task = state.claim("knb", 1).remove(0);
        let now = state.now;
        state.commit(
            &task,
            Ending::Setback(Setback {
                transient: true,
                retry_after_ms: Some(asked_for),
                ..Setback::default()
            }),
        );
        assert_eq!(state.task("knb", "a").unwrap().time, Some(now + Duration::from_hours(hours)));
    }
}

#[test]
fn a_task_that_was_not_attempted_keeps_its_place_and_its_attempts() {
    let mut state = TestState::with_queued("knb", &["a", "b"]);
    let task = state.claim("knb", 1).remove(0);
    state.run(TestState::commit_command(&task, None, &[]));

    assert_eq!(state.line("knb", Stage::Harvested), ["a", "b"]);
    assert_eq!(state.task("knb", "a").unwrap().attempts_used, 0);
}

#[test]
fn a_failed_task_runs_again_on_request_or_on_a_change_and_the_member_is_told_once() {
    let mut state = TestState::with_queued("knb", &["a"]);
    let fail = |state: &mut TestState, cause| {
        let task = state.claim("knb", 1).remove(0);
        state.commit(&task, setback(cause, false));
        state.told("knb")
    };
    assert_eq!(fail(&mut state, Cause::WrongSize), ["failed a WrongSize"]);

    state.list("knb", [entry("a", "2020-01-01")]);
    assert_eq!(state.claim("knb", 1), []);
    state.run(Action::RetryPid(RetryPid { pid: name("a") }));
    assert_eq!(fail(&mut state, Cause::WrongSize), NOTHING);
    state.run(Action::RetryMember(RetryMember {
        node: name("knb"),
        failed_before: state.now,
        also_retrying: false,
    }));
    assert_eq!(fail(&mut state, Cause::WrongSize), NOTHING);
    state.list("knb", [entry("a", "2021-01-01")]);
    assert_eq!(fail(&mut state, Cause::WrongChecksum), ["failed a WrongChecksum"]);
}

#[test]
fn an_illegal_identifier_is_kept_as_failed_and_never_fetched() {
    let mut state = TestState::new();
    let pid = Pid::or_stand_in("a b");
    state.list(
        "knb",
        [Listed { pid: pid.clone(), illegal_identifier: Some("a b".into()), ..Listed::default() }],
    );
    assert_eq!(state.told("knb"), ["failed a b IllegalIdentifier"]);

    let retry = Action::RetryMember(RetryMember {
        node: name("knb"),
        failed_before: state.now,
        also_retrying: true,
    });
    assert_eq!([state.run(retry.clone()).number(), state.run(retry).number()], [1, 0]);
    assert_eq!(state.line("knb", Stage::Failed), [pid.as_str()]);
}

#[test]
fn what_is_no_longer_listed_is_marked_and_not_deleted() {
    let mut state = TestState::new();
    state.deliver("knb", record("gone")).unwrap();
    let harvest_started = state.now;
    state.deliver("knb", record("pushed-meanwhile")).unwrap();

    let pids = vec![name("gone"), name("pushed-meanwhile")];
    let marked = state.run(Action::MarkUnlisted(MarkUnlisted {
        fence: state.fence("knb"),
        pids,
        harvest_started,
    }));
    assert_eq!(marked.number(), 1);
    assert!(state.record("gone").is_some());
}

#[test]
fn only_a_complete_harvest_moves_the_watermark() {
    let mut state = TestState::new();
    for (result, date) in [
        (HarvestResult::Complete, "2020-01-01"),
        (HarvestResult::Incomplete, "2021-01-01"),
        (HarvestResult::Failed, "2022-01-01"),
    ] {
        let report = HarvestReport { result: result.into(), ..HarvestReport::default() };
        state.run(Action::FinishHarvest(FinishHarvest {
            fence: state.fence("knb"),
            serves: 1,
            report,
            watermark: some(date),
        }));
        assert_eq!(
            HARVESTS.get_or_default(&*state.view(), name::<NodeId>("knb")).unwrap().watermark,
            some("2020-01-01")
        );
    }
}

#[test]
fn a_paused_member_takes_pushes_but_gives_no_tasks() {
    let mut state = TestState::new();
    state.run(Action::ChangeMember(ChangeMember {
        node: name("knb"),
        paused: Some(true),
        ..ChangeMember::default()
    }));
    state.push("knb", "a");
    assert_eq!(state.claim("knb", 1), []);
    assert_eq!(state.line("knb", Stage::Pushed), ["a"]);
}

#[test]
fn a_notice_stays_until_it_is_delivered_and_a_newer_one_is_not_settled_with_it() {
    let mut state = TestState::new();
    state.deliver("knb", record("a")).unwrap();
    state.deliver("dryad", record("a")).unwrap();
    let settle = |state: &mut TestState, delivered: &[Notice], undelivered: &[Notice]| {
        let [delivered, undelivered] = [delivered, undelivered]
            .map(|notices| notices.iter().map(crate::state::outbox::place).collect());
        state.run(Action::SettleNotices(SettleNotices {
            fence: state.fence("knb"),
            delivered,
            undelivered,
        }));
    };

    let first = state.notices("knb");
    settle(&mut state, &[], &first);
    let second = state.notices("knb");
    assert!(second[0].due > state.now && second[0].call == first[0].call);

    state.deliver("old", record("a")).unwrap();
    settle(&mut state, &second, &[]);
    assert_eq!(state.told("knb"), ["changed a 3"]);
    assert_eq!(state.notices("knb"), []);
}
