//! No quirk or fault of a member's listing loses a valid object, or keeps a harvest from ending.

use std::time::Duration;

use d1sync_proto::Timestamp;
use serde_json::json;

use crate::harness::*;

const MINUTE: Duration = Duration::from_mins(1);

fn quick_cluster() -> Cluster {
    let cluster = Cluster::start_with(1, &["--request-timeout", "3s"]);
    cluster.cli(&["settings", "retry-first=20ms"]).text();
    cluster
}

/// One harvest must bring everything, and be trusted.
#[track_caller]
fn harvest_whole(member: &ScriptedMember) -> Cluster {
    let cluster = quick_cluster();
    let report = cluster.add(&member.url);
    assert_eq!(report["last_harvest"]["result"], "complete", "{report}");
    cluster.assert_has_exactly(1, &member.objects());
    cluster
}

fn with_pages_of_100() -> ScriptedMember {
    let member = ScriptedMember::start("A", Object::many("a", 250));
    member.repository().page_cap = Some(100);
    member
}

#[test]
fn capped_pages_in_any_order() {
    for order in [Order::OldestFirst, Order::NewestFirst, Order::ByPid] {
        let member = with_pages_of_100();
        member.repository().edit("a.000007", |_| ());
        member.repository().order = order;
        let cluster = harvest_whole(&member);
        assert_eq!(cluster.member(&member.id)["last_harvest"]["passes"], 1);
    }
}

#[test]
fn five_thousand_objects_on_one_instant() {
    let objects =
        (0..5000).map(|number| Object::data(&format!("a.{number}")).dated(name("2020-01-01")));
    harvest_whole(&ScriptedMember::start("A", objects));
}

#[test]
fn an_edit_or_a_deletion_between_pages() {
    for is_deletion in [false, true] {
        let (member, mut is_done) = (with_pages_of_100(), false);
        member.script(move |call, repository| {
            // Two at once, which a single entry of overlap cannot make up for.
            if call.is_later_page() && !std::mem::replace(&mut is_done, true) {
                for pid in ["a.000001", "a.000002"] {
                    if is_deletion {
                        repository.unlisted.insert(pid.to_owned());
                    } else {
                        repository.edit(pid, |meta| meta.file_name = some("edited"));
                    }
                }
            }
            Answer::Honestly
        });
        let cluster = harvest_whole(&member);
        assert_eq!(cluster.member(&member.id)["last_harvest"]["passes"], 2);
    }
}

#[test]
fn a_wrong_total() {
    let claims: [fn(u64, u64) -> u64; 4] =
        [|total, _| total + 50, |total, _| total / 2, |_, page| page, |_, _| 0];
    for claim in claims {
        let member = with_pages_of_100();
        member.repository().total = Some(claim);
        harvest_whole(&member);
    }
}

#[test]
fn a_page_record_or_object_that_fails_or_is_html_or_is_cut_short_or_dripped() {
    let faults: [fn() -> Answer; 5] = [
        || Answer::Status(500),
        || Answer::Html,
        || Answer::CutShort,
        || Answer::Drip,
        || Answer::Bytes(b"<e".into()),
    ];
    for fault in faults {
        let (member, mut spoilt) = (with_pages_of_100(), Vec::new());
        member.script(move |call, _| {
            let is_target =
                call.is_later_page() || call.is("meta", "a.000001") || call.is("get", "a.000003");
            if !is_target || spoilt.contains(&call.method) {
                return Answer::Honestly;
            }
            spoilt.push(call.method);
            fault()
        });
        harvest_whole(&member).assert_serves_bytes(1, &member.objects()[..6]);
    }
}

#[test]
fn a_page_that_never_comes_fails_the_harvest_keeps_what_was_found_and_holds_the_watermark() {
    let (cluster, member) = (quick_cluster(), with_pages_of_100());
    member.script(
        |call, _| if call.is_later_page() { Answer::Status(500) } else { Answer::Honestly },
    );
    let report = cluster.add(&member.url);
    assert_eq!([&report["counts"]["synced"], &report["watermark"]], [&json!(100), &json!(null)]);
    cluster
        .cli(&["node", "harvest", &member.id, "--wait"])
        .fails_with("listObjects failed on urn:node:A: HTTP 500");

    member.behave();
    cluster.harvest(&member.id, &[]);
    cluster.assert_has_exactly(1, &member.objects());
}

#[test]
fn members_that_ignore_or_refuse_parameters() {
    for (ignores, refuses, page_cap) in [
        (vec!["fromDate", "toDate"], vec![], Some(100)),
        (vec![], vec!["toDate", "count"], Some(100)),
        (vec!["start", "count"], vec![], None),
        (vec![], vec!["start", "count", "toDate"], None),
        // With only fromDate and capped pages, the dates have to do the paging.
        (vec![], vec!["start", "count", "toDate"], Some(100)),
        (vec!["start"], vec![], Some(100)),
    ] {
        let member = with_pages_of_100();
        {
            let mut repository = member.repository();
            (repository.ignores, repository.refuses, repository.page_cap) =
                (ignores, refuses, page_cap);
        }
        let cluster = harvest_whole(&member);

        member.take_fetches();
        member.repository().put(Object::data("later"));
        assert_eq!(cluster.harvest(&member.id, &[])["harvest"]["result"], "complete");
        assert_eq!(member.take_fetches(), ["meta later"]);
    }
}

#[test]
fn a_member_that_sends_the_same_page_for_ever_is_incomplete_and_status_says_so() {
    let (cluster, member) = (quick_cluster(), with_pages_of_100());
    member.repository().ignores = vec!["fromDate", "start"];

    let report = cluster.add(&member.url);

    assert_eq!([&report["counts"]["synced"], &report["watermark"]], [&json!(100), &json!(null)]);
    assert_eq!(cluster.json(&["status"])["members"][0]["last_harvest"]["result"], "incomplete");
    let status = cluster.cli(&["status"]).text();
    assert_says(&status, "incomplete");
    assert_says(&status, "its pages do not advance");
    cluster.cli(&["node", "harvest", &member.id, "--wait"]).fails_with("the harvest is incomplete");
}

#[test]
fn a_member_whose_listing_has_no_end_is_given_up() {
    let (cluster, member) = (quick_cluster(), with_pages_of_100());
    cluster.cli(&["settings", "max-listing-entries=400"]).text();
    member.script(|call, repository| {
        if call.method == "list" {
            let prefix = format!("more{}", repository.calls.len());
            (0..100).for_each(|number| repository.put(Object::data(&format!("{prefix}.{number}"))));
        }
        Answer::Honestly
    });
    assert_says(
        &cluster.add(&member.url)["last_harvest"]["reason"],
        "more than max-listing-entries, 400",
    );
}

#[test]
fn a_clock_that_is_slow_or_fast_and_a_date_in_the_future_hide_nothing() {
    for clock_error in [-300, 300] {
        let member = ScriptedMember::start("A", [Object::data("future").dated(name("2999-01-01"))]);
        member.repository().clock_error_seconds = clock_error;
        member.repository().put(Object::data("first"));
        let cluster = harvest_whole(&member);
        // So that only the member's own time, and not the overlap, can account for what follows.
        cluster.cli(&["settings", "overlap=0s"]).text();
        let watermark: Timestamp = name(cluster.member(&member.id)["watermark"].as_str().unwrap());
        let present = member.repository().now();
        assert!(
            present - 2 * MINUTE < watermark && watermark <= present,
            "{watermark} at {present}"
        );

        member.repository().put(Object::data("second"));
        cluster.harvest(&member.id, &[]);
        cluster.assert_has_exactly(1, &member.objects());
    }
}

#[test]
fn a_clock_that_is_set_back_by_more_than_the_overlap_hides_nothing() {
    let member = ScriptedMember::start("A", []);
    member.repository().clock_error_seconds = 86_400;
    member.repository().put(Object::data("while-fast"));
    let cluster = harvest_whole(&member);

    member.repository().clock_error_seconds = 0;
    member.repository().put(Object::data("once-right"));
    cluster.harvest(&member.id, &[]);
    cluster.assert_has_exactly(1, &member.objects());
}

#[test]
fn a_malformed_entry_is_reported_and_costs_no_object() {
    let member = ScriptedMember::start("A", Object::many("a", 5));
    member.repository().garbles = vec![
        ("2020-01-01T02:00:00.000Z".into(), "yesterday".into()),
        ("2020-01-01T03:00:00.000Z".into(), "a<b".into()),
    ];

    let cluster = harvest_whole(&member);

    assert_eq!(cluster.member(&member.id)["last_harvest"]["malformed"], 2);
    assert_says(&cluster.explain("a.000002")["sightings"][0]["fault"], "is not a date");
}

#[test]
fn a_poll_overlaps_the_watermark_and_fetches_only_what_has_changed() {
    let watermark = name::<Timestamp>("2020-01-01T12:00:00.123456Z");
    let member = ScriptedMember::start(
        "A",
        [Object::data("data").dated(watermark), Object::eml("eml").dated(watermark)],
    );
    let cluster = harvest_whole(&member);
    assert_eq!(member.take_fetches(), ["get eml", "meta data", "meta eml"]);

    let log_index =
        || cluster.json(&["status"])["coordinators"][0]["applied_index"].as_u64().unwrap();
    let before = log_index();
    assert_eq!(cluster.harvest(&member.id, &[])["harvest"]["listed"], 2);
    assert_eq!(log_index() - before, 2, "the request and the report, and nothing for the entries");
    assert_eq!(member.repository().calls[1].query["fromDate"], "2020-01-01T11:50:00.123Z");
    assert_eq!(member.take_fetches(), [""; 0]);

    member.repository().put(Object::data("late").dated(watermark - 9 * MINUTE));
    member.repository().edit("eml", |meta| meta.file_name = some("new"));
    cluster.harvest(&member.id, &[]);
    assert_eq!(member.take_fetches(), ["meta eml", "meta late"]);
}

#[test]
fn a_full_comparison_finds_the_back_dated_reports_the_unlisted_and_retries_the_failed() {
    let member = ScriptedMember::start("A", Object::many("a", 4));
    member.script(
        |call, _| if call.is("meta", "a.000000") { Answer::Status(404) } else { Answer::Honestly },
    );
    let cluster = quick_cluster();
    assert_eq!(cluster.add(&member.url)["counts"]["failed"], 1);
    member.behave();
    member.repository().put(Object::data("back-dated").dated(name("1999-01-01")));
    member.repository().remove("a.000001");
    member.repository().edit_without_dating("a.000002", |meta| meta.file_name = some("quietly"));
    member.take_fetches();

    assert_eq!(cluster.harvest(&member.id, &[])["harvest"]["changed"], 0);
    assert_eq!(cluster.harvest(&member.id, &["--full"])["harvest"]["unlisted"], 1);
    assert_eq!(member.take_fetches(), ["get a.000000", "meta a.000000", "meta back-dated"]);
    assert_says(&cluster.wait_for_state("a.000001", "synced")["reason"], "has not listed it since");

    cluster.harvest(&member.id, &["--refetch"]);
    assert_eq!(
        member.take_fetches(),
        ["meta a.000000", "meta a.000002", "meta a.000003", "meta back-dated"]
    );
    assert_eq!(cluster.meta("a.000002").file_name, some("quietly"));
}

#[test]
fn polls_follow_the_members_schedule_and_become_full_when_that_is_due() {
    let member = ScriptedMember::start("A", Object::many("a", 1));
    let cluster = harvest_whole(&member);
    cluster.cli(&["settings", "full-interval=1s"]).text();
    member.repository().put(Object::data("back-dated").dated(name("1999-01-01")));

    let soon = (d1sync_node::now() + Duration::from_secs(3)).to_civil().second();
    cluster.cli(&["node", "set", &member.id, "--schedule", &format!("{soon} * * * * ?")]).text();

    cluster.wait_for_state("back-dated", "synced");
    assert_says(&cluster.member(&member.id)["next_harvest"], &format!(":{soon:02}.000Z"));
}

#[test]
fn a_schedule_that_changes_in_the_node_document_is_taken_at_the_next_poll() {
    let member = ScriptedMember::start("A", []);
    let cluster = harvest_whole(&member);
    let set_schedule = |text: &str| {
        member.repository().document.synchronization.as_mut().unwrap().schedule = name(text)
    };

    set_schedule("0 0 25 * * ?");
    cluster.harvest(&member.id, &[]);
    assert_eq!(cluster.member(&member.id)["schedule"], "0 0 0 1 1 ? 2000", "a wrong one is not");

    let soon = (d1sync_node::now() + Duration::from_secs(4)).to_civil().second();
    set_schedule(&format!("{soon} * * * * ?"));
    cluster.harvest(&member.id, &[]);
    member.repository().put(Object::data("polled"));
    cluster.wait_for_state("polled", "synced");
}

#[test]
fn listing_pauses_above_the_high_water_mark_and_goes_on_as_the_queue_drains() {
    let (cluster, member) = (quick_cluster(), ScriptedMember::start("A", Object::many("a", 1200)));
    cluster.cli(&["settings", "high-water=50", "page-size=100"]).text();
    // A limit of one would deadlock if the waiting listing held a request open.
    cluster.cli(&["node", "add", &member.url, "--max-requests", "1"]).text();
    cluster.wait_until_idle(&member.id);
    cluster.assert_has_exactly(1, &member.objects());

    let mut fetched = 0;
    for call in &member.repository().calls {
        fetched += usize::from(call.method == "meta");
        // Above the mark come only the tasks that are claimed, and not yet asked for.
        let listed = call.query.get("start").map_or(0, |start| name(start));
        assert!(listed <= fetched + 50 + 512, "{listed} listed with {fetched} fetched");
    }
}

#[test]
fn a_v1_member_is_harvested_in_v1_and_changes_only_what_v1_may() {
    let member = ScriptedMember::start("A", Object::many("a", 3));
    member.repository().only_v1 = true;
    let cluster = harvest_whole(&member);
    assert_eq!(member.count(|call| call.version == "v2" && call.method != "node"), 0);

    member
        .repository()
        .edit("a.000001", |meta| (meta.archived, meta.access_policy) = (Some(true), None));
    cluster.harvest(&member.id, &[]);
    let meta = cluster.meta("a.000001");
    assert!(meta.archived() && meta.access_policy.is_some());
    assert_says(cluster.get(1, "resolve", "a.000001").header("location"), "/mn/v1/object/a.000001");
}
