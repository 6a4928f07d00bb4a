//! The commands with which an operator finds out what is going on, and steers it.

use std::fs;

use serde_json::json;

use crate::harness::*;

#[test]
fn explain_gives_the_stage_the_sighting_each_attempt_the_next_retry_and_what_to_do() {
    let (cluster, member) = (
        Cluster::start(1),
        ScriptedMember::start("A", [Object::data("a").dated(name("2020-01-01"))]),
    );
    let mut faults = vec![Answer::RetryAfter(503, 3600), Answer::Html];
    member.script(move |call, _| {
        if call.method == "meta" {
            faults.pop().unwrap_or(Answer::Honestly)
        } else {
            Answer::Honestly
        }
    });
    cluster.cli(&["node", "add", &member.url]).text();

    let explanation = wait_for(
        || cluster.explain("a"),
        |explanation| explanation["tasks"][0]["attempts"][1].is_object(),
    );
    let (task, sighting) = (&explanation["tasks"][0], &explanation["sightings"][0]);
    assert_eq!(
        [&explanation["state"], &sighting["node"], &sighting["date_modified"]],
        ["retrying", &member.id, "2020-01-01T00:00:00.000Z"]
    );
    assert_eq!(
        [&task["attempts"][0]["cause"], &task["attempts"][1]["cause"]],
        ["garbled_reply", "http_error"]
    );
    let text = cluster.cli(&["explain", "a"]).text();
    for part in [
        "a: retrying",
        "attempt 2 of 15",
        "found an HTML page",
        "HTTP 503",
        "listed it at",
        "`d1sync retry a`",
    ] {
        assert_says(&text, part);
    }
    assert_says(&text, task["next_retry"].as_str().unwrap());

    // A wait for a harvest does not sit out a retry.
    assert_eq!(cluster.harvest(&member.id, &[])["counts"]["retrying"], 1);
    assert_eq!(cluster.json(&["queue"])["tasks"][0], *task);
    cluster.cli(&["retry", "a"]).text();
    cluster.wait_for_state("a", "synced");
    cluster.cli(&["retry", "a"]).fails_with("has no failed task");
}

#[test]
fn explain_asks_a_member_why_an_unknown_pid_was_not_harvested() {
    let (cluster, member) =
        (Cluster::start(3), ScriptedMember::start("A", [Object::data("first")]));
    cluster.add(&member.url);
    member.repository().put(Object::data("back-dated").dated(name("1999-01-01")));
    member.repository().put(Object::data("fresh"));
    member.script(
        |call, _| if call.pid == "private" { Answer::Status(401) } else { Answer::Honestly },
    );
    assert_says(&cluster.explain("fresh")["help"], "--node");

    for (seat, pid, reason, help) in [
        (1, "absent", "does not have it", "check the spelling"),
        (2, "private", "does not let the coordinators read it", "have the member let"),
        (3, "back-dated", "before the watermark", "d1sync node harvest --full urn:node:A"),
        (1, "fresh", "it is newer than the last harvest", "d1sync sync --node urn:node:A fresh"),
    ] {
        let explanation =
            cluster.cli_at(seat, &["explain", pid, "--node", &member.id, "--json"]).json();
        assert_eq!(explanation["state"], "unknown");
        assert_says(&explanation["reason"], reason);
        assert_says(&explanation["help"], help);
    }
    cluster
        .cli(&["explain", "a", "--node", "urn:node:B"])
        .fails_with("no member is registered as urn:node:B");
}

#[test]
fn diff_lists_what_is_missing_different_or_extra_and_changes_nothing() {
    let (cluster, member) = (Cluster::start(1), ScriptedMember::start("A", Object::many("a", 5)));
    cluster.add(&member.url);
    assert_eq!(
        cluster.cli(&["node", "diff", &member.id]).text(),
        "5 listed: 0 missing, 0 different, 0 extra\n"
    );

    member.repository().put(Object::data("new"));
    member.repository().edit_without_dating("a.000001", |meta| meta.size = 99);
    member.repository().remove("a.000002");
    let differences = cluster.json(&["node", "diff", &member.id])["differences"].take();

    let expected = json!([
        {"kind": "different", "pid": "a.000001", "detail": "size is 99 there and 13 here"},
        {"kind": "missing", "pid": "new", "detail": "it has not been harvested"},
        {"kind": "extra", "pid": "a.000002", "detail": "the member no longer lists it"},
    ]);
    assert_eq!(differences, expected);
    assert_eq!(cluster.explain("new")["state"], "unknown");
}

#[test]
fn a_paused_member_keeps_its_tasks_until_it_is_resumed() {
    let (cluster, member, other) = (
        Cluster::start(1),
        ScriptedMember::start("A", []),
        ScriptedMember::start("B", [Object::data("b")]),
    );
    cluster.add(&member.url);
    assert_eq!(cluster.cli(&["node", "pause", &member.id]).text(), "urn:node:A is paused\n");
    member.repository().put(Object::data("a"));
    member.take_fetches();

    cluster.push(1, &member.id, "a");
    cluster.cli(&["node", "harvest", &member.id]).fails_with("is paused");
    cluster.add(&other.url);
    assert_says(&cluster.wait_for_state("a", "queued")["help"], "d1sync node resume urn:node:A");
    assert_eq!(member.count(|_| true), 0);

    cluster.cli(&["node", "resume", &member.id]).text();
    cluster.wait_for_state("a", "synced");
}

#[test]
fn a_changed_url_applies_at_once_but_only_to_the_same_member() {
    let (cluster, mut old) = (Cluster::start(1), ScriptedMember::start("A", []));
    cluster.add(&old.url);
    old.switch_off();
    cluster.push(1, &old.id, "a");
    wait_for(|| cluster.member(&old.id), |member| member["state"] == "down");
    let (new, other) =
        (ScriptedMember::start("A", [Object::eml("a")]), ScriptedMember::start("B", []));

    cluster
        .cli(&["node", "set", &old.id, "--base-url", &other.url])
        .fails_with("calls itself urn:node:B, not urn:node:A");
    cluster.cli(&["node", "set", &old.id, "--base-url", &new.url]).text();

    cluster.wait_for_state("a", "synced");
    assert_says(cluster.get(1, "resolve", "a").header("location"), &new.url);
}

#[test]
fn a_namesake_does_not_take_a_members_place_by_accident_nor_an_old_flag_undo_a_move() {
    let (original, copy) = (ScriptedMember::start("A", []), ScriptedMember::start("A", []));
    let mut cluster = Cluster::start_with(1, &["--member", original.url.clone().leak()]);
    cluster.wait_until_idle(&original.id);

    cluster.cli(&["node", "add", &copy.url]).fails_with("and still answers there");
    cluster.cli(&["node", "set", &copy.id, "--base-url", &copy.url]).text();
    drop(original);
    cluster.stop(1);
    cluster.start_all();

    cluster.harvest(&copy.id, &[]);
    assert_eq!(cluster.member(&copy.id)["url"], copy.url);
}

#[test]
fn an_object_of_an_unknown_format_is_flagged_and_gets_its_bytes_once_that_is_imported() {
    let (cluster, member) =
        (Cluster::start(1), ScriptedMember::start("A", [Object::new("a", "x/new", "<new/>")]));
    cluster.add(&member.url);
    assert_eq!(cluster.explain("a")["record"]["unknown_format"], true);
    assert_eq!(member.take_fetches(), ["meta a"]);

    let file = cluster.folder.path().join("formats.xml");
    let import = |format_type: &str| {
        let format = format!(
            "<formatId>x/new</formatId><formatName>New</formatName><formatType>{format_type}</formatType>"
        );
        fs::write(&file, format!("<objectFormatList count='1' start='0' total='1'><objectFormat>{format}</objectFormat></objectFormatList>")).unwrap();
        cluster.cli(&["format", "import", file.to_str().unwrap()])
    };
    import("META").fails_with("the formatType of x/new is \"META\"");
    assert_eq!(import("METADATA").text(), "1 formats added, 0 changed, 0 unchanged\n");

    wait_until(|| cluster.get(1, "object", "a").body == b"<new/>");
    assert_eq!(cluster.explain("a")["record"]["unknown_format"], false);
}

#[test]
fn events_start_after_a_number_and_stop_at_the_end_unless_followed() {
    let (cluster, member) = (Cluster::start(1), ScriptedMember::start("A", [Object::data("a")]));
    cluster.add(&member.url);
    let follow = ["events", "--after", "1", "--follow"];
    let following =
        Process::spawn(&mut cluster.cli_command(1, &follow), &cluster.folder.path().join("events"));
    assert_eq!(cluster.cli(&follow[..3]).text(), "");

    for archived in [false, true] {
        member.repository().edit("a", |meta| meta.archived = Some(archived));
        cluster.harvest(&member.id, &[]);
    }

    let lines = wait_for(|| following.stdout(), |lines| lines.matches('\n').count() == 2);
    assert!(
        lines.starts_with("2  updated  a  from urn:node:A") && lines.contains("\n3  archived  a "),
        "{lines}"
    );
    assert_eq!(cluster.cli(&follow[..3]).text(), lines);
}

#[test]
fn a_wrong_setting_is_refused_and_none_of_its_company_applies() {
    let cluster = Cluster::start(1);
    let before = cluster.json(&["settings"]);
    cluster
        .cli(&["settings", "workers=8", "overlap=10"])
        .fails_with("overlap=10: expected a time with its unit");
    cluster.cli(&["settings", "workers=0"]).fails_with("from 1 to 10000");
    cluster.cli(&["settings", "wokers=8"]).fails_with("there is no setting \"wokers\"");
    assert_eq!(cluster.json(&["settings"]), before);
}

#[test]
fn what_a_member_writes_cannot_steer_the_terminal() {
    let (cluster, member) = (Cluster::start(1), ScriptedMember::start("A", []));
    member.repository().document.name = "a\u{9B}2J\nstate  forged".to_owned();
    cluster.add(&member.url);
    assert_says(cluster.cli(&["node", "show", &member.id]).text(), "a 2J state  forged\n");
}
