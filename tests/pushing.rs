//! `synchronize`, and fairness between members.

use std::time::Duration;

use d1sync_proto::dataone::{MAX_REQUESTS_PROPERTY, Property};

use crate::harness::*;

#[test]
fn a_push_is_durable_once_it_is_acknowledged() {
    let (mut cluster, member) = (Cluster::start(3), ScriptedMember::start("A", []));
    cluster.add(&member.url);
    let latch = Latch::default();
    member.script({
        let latch = latch.clone();
        move |_, _| Answer::Held(latch.clone())
    });
    member.repository().put(Object::eml("by-rest"));
    member.repository().put(Object::eml("by-grpc"));

    assert_eq!(cluster.push(2, &member.id, "by-rest").status, 200);
    cluster.cli_at(3, &["sync", "by-grpc", "--node", &member.id]).text();
    cluster.kill_all();
    latch.open();
    cluster.start_all();

    cluster.wait_until_idle(&member.id);
    cluster.assert_has_exactly(1, &member.objects());
}

#[test]
fn a_member_pushes_with_its_own_secret_and_only_for_itself() {
    let cluster = Cluster::start(1);
    let (own, other) = (
        ScriptedMember::start("A", [Object::data("own")]),
        ScriptedMember::start("B", [Object::data("other")]),
    );
    cluster.add(&own.url);
    cluster.add(&other.url);
    let new_token = || cluster.cli(&["node", "token", &own.id]).text().trim().to_owned();
    let (old_token, token) = (new_token(), new_token());
    let push =
        |token: Option<&str>, node, pid| Cluster::push_to(&cluster.origin(1), token, node, pid);

    own.repository().put(Object::data("new"));
    assert_eq!(
        [push(Some(&token), None, "new").status, push(Some(&token), None, "own").status],
        [200, 200]
    );
    cluster.wait_for_state("new", "synced");
    assert_eq!(push(Some(&token), None, "other").error(), "401 NotAuthorized 4962");
    assert_eq!(push(Some(&token), Some(&other.id), "newer").error(), "401 NotAuthorized 4962");
    assert_eq!(push(Some(&old_token), None, "own").error(), "401 InvalidToken 4963");
    assert_eq!(push(None, Some(&own.id), "own").error(), "401 NotAuthorized 4962");
    assert_eq!(push(Some(ADMIN), None, "other").status, 200);
    assert_says(push(Some(ADMIN), None, "newer").text(), "name the member that has it");
    assert_says(push(Some(ADMIN), Some(&own.id), "a b").text(), "not a legal identifier");

    let as_member =
        |arguments: &[&str]| run(cluster.cli_command(1, arguments).env("D1SYNC_TOKEN", &token));
    as_member(&["sync", "own"]).text();
    as_member(&["sync", "other"]).fails_with("only urn:node:B");
    as_member(&["node", "pause", &other.id]).fails_with("admin secret");
}

#[test]
fn our_member_pushes_from_a_durable_outbox_to_whichever_coordinator_answers() {
    let (mut cluster, mut member) =
        (Cluster::start(1), OwnMember::start("A", &["--schedule", "0 0 0 1 1 ? 2000"]));
    cluster.add(&member.url);
    let token = cluster.cli(&["node", "token", &member.id]).text();
    let coordinators = format!("http://{}/cn,{}/cn", reserve_address(), cluster.origin(1));
    let flags = ["--coordinator", &coordinators, "--token", &token];
    member.restart(&flags);

    member.create(&Object::eml("at-once"));
    cluster.wait_for_state("at-once", "synced");

    cluster.kill(1);
    member.create(&Object::eml("later"));
    member.restart(&flags);
    cluster.start_all();
    assert_eq!(cluster.wait_for_state("later", "synced")["sightings"][0]["listed"], false);
    wait_until(|| std::fs::read_dir(member.data_dir().join("outbox")).unwrap().count() == 0);
}

#[test]
fn an_edit_while_the_pid_is_locked_arrives_without_a_harvest_and_revokes_access_everywhere() {
    let (cluster, member) = (Cluster::start(3), ScriptedMember::start("A", [Object::eml("a")]));
    cluster.add(&member.url);
    let anonymously =
        |resource| [1, 2, 3].map(|seat| get(&cluster.url(seat, resource, "a"), None).status);
    assert_eq!(anonymously("object"), [200; 3]);

    let latch = Latch::default();
    member.take_fetches();
    member.script({
        let latch = latch.clone();
        move |_, _| Answer::Held(latch.clone())
    });
    cluster.push(1, &member.id, "a");
    wait_until(|| member.count(|call| call.is("meta", "a")) == 1);
    assert_eq!(cluster.explain("a")["state"], "locked");
    member.repository().edit("a", |meta| meta.access_policy = None);
    cluster.push(2, &member.id, "a");
    latch.open();

    cluster.wait_for_state("a", "synced");
    for resource in ["object", "meta", "checksum", "resolve"] {
        assert_eq!(anonymously(resource), [401; 3], "{resource}");
    }
    assert_eq!(member.count(|call| call.method == "list"), 0);
}

#[test]
fn a_backlog_of_100_000_holds_up_neither_another_member_nor_a_push() {
    const BACKLOG: u64 = 100_000;
    let objects = (0..BACKLOG + 500).map(|number| Object::data(&format!("big.{number:06}")));
    let (cluster, big, small) = (
        Cluster::start(1),
        ScriptedMember::start("BIG", objects),
        ScriptedMember::start("SMALL", []),
    );
    cluster.add(&small.url);
    // Slow while it is being listed, so that the backlog is whole when the race begins.
    big.script(|call, _| {
        Answer::After(Duration::from_millis(if call.method == "meta" { 500 } else { 0 }))
    });
    cluster.cli(&["settings", "workers=2", "page-size=5000"]).text();
    cluster.cli(&["node", "add", &big.url]).text();
    let listed = wait_for(|| cluster.member(&big.id), |member| !member["last_harvest"].is_null());
    assert!(listed["counts"]["queued"].as_u64() >= Some(BACKLOG), "{listed}");
    big.behave();
    cluster.cli(&["settings", "workers=64"]).text();
    let last_event = || cluster.json(&["status"])["last_event"].as_u64().unwrap();
    wait_until(|| last_event() > 1500);

    small.repository().put(Object::eml("single"));
    let last_in_line = format!("big.{:06}", BACKLOG + 499);
    for (pid, command) in [
        ("single", ["node", "harvest", &small.id].as_slice()),
        (&last_in_line, &["sync", &last_in_line, "--node", &big.id]),
    ] {
        let before = last_event();
        cluster.cli(command).text();
        let done_meanwhile =
            cluster.wait_for_state(pid, "synced")["record"]["seq"].as_u64().unwrap() - before;
        println!("{pid} came after {done_meanwhile} of the backlog");
        assert!(done_meanwhile < BACKLOG / 100);
    }
    assert!(big.repository().most_under_way <= 4);
}

/// Holds every fetch until `expected` are under way at once, lets them go, and checks that there
/// were never more.
#[track_caller]
fn assert_fetches_at_once(cluster: &Cluster, member: &ScriptedMember, expected: usize) {
    let latch = Latch::default();
    member.repository().most_under_way = 0;
    member.script({
        let latch = latch.clone();
        move |call, _| {
            if call.method == "meta" { Answer::Held(latch.clone()) } else { Answer::Honestly }
        }
    });
    cluster.cli(&["node", "harvest", &member.id, "--refetch"]).text();
    wait_until(|| {
        member.repository().under_way >= expected
            && member.count(|call| call.method == "meta") >= expected
    });
    member.script(|_, _| Answer::After(Duration::from_millis(10)));
    latch.open();

    // Operators' questions, through every coordinator, count against the limit as well.
    for seat in cluster.numbers() {
        cluster.cli_at(seat, &["explain", "nothing", "--node", &member.id]).text();
        cluster.cli_at(seat, &["node", "diff", &member.id]).text();
    }
    cluster.wait_until_idle(&member.id);
    member.take_fetches();
    assert_eq!(member.repository().most_under_way, expected);
}

#[test]
fn the_request_limit_comes_from_the_document_or_an_admin_and_holds_across_the_cluster() {
    let (cluster, member) = (Cluster::start(3), ScriptedMember::start("A", Object::many("a", 150)));
    member.repository().document.properties.push(Property {
        key: MAX_REQUESTS_PROPERTY.into(),
        value: "2".into(),
        property_type: None,
    });
    cluster.add(&member.url);
    member.take_fetches();
    assert_fetches_at_once(&cluster, &member, 2);

    for (flags, limit) in
        [(["--max-requests", "7"].as_slice(), 7), (&["--max-requests", "1"], 1), (&["--reset"], 2)]
    {
        cluster.cli(&[&["node", "set", &member.id], flags].concat()).text();
        assert_fetches_at_once(&cluster, &member, limit);
    }
}

#[test]
fn the_worker_count_changes_while_running_and_a_member_that_hangs_starves_nobody() {
    let (cluster, hanging) = (Cluster::start(1), ScriptedMember::start("A", Object::many("a", 50)));
    hanging.script(|call, _| {
        if call.method == "meta" { Answer::Held(Latch::default()) } else { Answer::Honestly }
    });
    let fetches = || hanging.count(|call| call.method == "meta");
    cluster.cli(&["settings", "workers=2"]).text();
    cluster.cli(&["node", "add", &hanging.url, "--max-requests", "10"]).text();
    wait_until(|| fetches() >= 2);

    let other = ScriptedMember::start("B", Object::many("b", 20));
    assert_eq!(cluster.add(&other.url)["counts"]["synced"], 20);
    assert_eq!(fetches(), 2);

    cluster.cli(&["settings", "workers=5"]).text();
    wait_until(|| fetches() == 5);
}
