//! A bad object fails its own task alone, with a reason that names the cause, and its member is
//! told once.

use d1sync_proto::dataone::Algorithm;
use d1sync_proto::{Document, Version};

use crate::harness::*;

#[track_caller]
fn assert_failed(cluster: &Cluster, member: &ScriptedMember, pid: &str, cause: &str, reason: &str) {
    let explanation = cluster.wait_for_state(pid, "failed");
    assert_says(&explanation["reason"], reason);
    assert_eq!(explanation["tasks"][0]["attempts"][0]["cause"], cause);
    assert!(explanation["help"].is_string());

    wait_for(|| cluster.member(&member.id), |member| member["outbox"] == 0);
    let told = member.told("error", &format!("identifier=\"{pid}\""));
    assert_eq!(told.len(), 1, "{pid}: {told:?}");
    assert_says(&told[0], r#"<error name="SynchronizationFailed" errorCode="0" detailCode="6001""#);
    assert_says(&told[0], r#"name="message"; filename="#);
    assert_says(&told[0], reason);
}

#[test]
fn new_objects_that_are_wrong() {
    let long_pid = "x".repeat(801);
    let member = ScriptedMember::start("A", Object::many("good", 6));
    for object in [
        Object::eml("size").with(|meta| meta.size += 9),
        Object::eml("checksum").with(|meta| meta.checksum = Algorithm::Md5.checksum(b"other")),
        Object::eml("algorithm").with(|meta| meta.checksum.algorithm = "CRC-32".into()),
        Object::data("no-submitter").with(|meta| meta.submitter = None),
        Object::data("own-past").with(|meta| meta.obsoletes = some("own-past")),
        Object::eml("huge").with(|meta| meta.size = (1 << 30) + 1),
        Object::data("huge-record").with(|meta| meta.file_name = Some("x".repeat(4 << 20))),
    ] {
        member.repository().put(object);
    }
    for pid in ["another", "no-holder", "deep", "entity", "to-be-long", "to-be-spaced", "vanished"]
    {
        member.repository().put(Object::data(pid));
    }
    member.repository().garbles =
        vec![("to-be-long".into(), long_pid.clone()), ("to-be-spaced".into(), "a b".into())];
    member.script(|call, repository| {
        let honest = String::from_utf8(repository.answer(call).1).unwrap();
        Answer::Bytes(Vec::from(match (call.method, &*call.pid) {
            ("meta", "another") => honest.replace(">another<", ">good.000001<"),
            ("meta", "no-holder") => honest.replace("<rightsHolder>CN=Owner</rightsHolder>", ""),
            ("meta", "deep") => honest
                .replace("<size>", &format!("{}{}<size>", "<a>".repeat(257), "</a>".repeat(257))),
            ("meta", "entity") => honest
                .replace("<d1:", "<!DOCTYPE a [<!ENTITY e SYSTEM 'file:///etc/passwd'>]><d1:")
                .replace("CN=Owner", "&e;"),
            ("meta", "vanished") => return Answer::Status(404),
            _ => return Answer::Honestly,
        }))
    });
    let cluster = Cluster::start(1);
    cluster.cli(&["node", "add", &member.url]).text();
    // That second harvest is a full one, which runs each failed task again without telling twice.
    cluster.wait_until_idle(&member.id);
    let counts = cluster.harvest(&member.id, &["--full"])["counts"].take();

    assert_eq!([&counts["synced"], &counts["failed"]], [6, 14]);
    cluster.assert_has_exactly(1, &Vec::from_iter(Object::many("good", 6)));
    for (pid, cause, reason) in [
        ("size", "wrong_size", "sent 24 bytes for size, but its system metadata says 33"),
        ("checksum", "wrong_checksum", "wrong checksum"),
        ("algorithm", "invalid_record", "the checksum algorithm"),
        ("another", "wrong_identifier", "sent the record of good.000001"),
        ("no-submitter", "invalid_record", "is missing submitter"),
        ("no-holder", "invalid_record", "rightsHolder"),
        ("own-past", "obsolescence_cycle", "obsoletes itself"),
        ("huge", "past_limit", "past the limit of 1073741824"),
        ("huge-record", "past_limit", "past the limit of 4194304"),
        ("deep", "past_limit", "depth limit of 256"),
        ("entity", "invalid_record", "is never expanded"),
        (&long_pid, "illegal_identifier", "801 characters, and the limit is 800"),
        ("a b", "illegal_identifier", "whitespace"),
        ("vanished", "not_found", "HTTP 404"),
    ] {
        assert_failed(&cluster, &member, pid, cause, reason);
    }
    assert_eq!(member.count(|call| call.is("get", "huge")), 0);

    let failures = cluster.json(&["failures"]);
    assert_eq!([&failures["total"], &failures["causes"][0]["count"]], [14, 4]);
    assert_eq!(failures["causes"][0]["cause"], "invalid_record");

    member.behave();
    member.repository().edit_without_dating("size", |meta| meta.size -= 9);
    cluster.cli(&["retry", "size"]).text();
    cluster.wait_for_state("size", "synced");
    assert_eq!(cluster.json(&["retry", "--node", &member.id])["queued"], 13);
    assert_eq!(cluster.wait_until_idle(&member.id)["counts"]["synced"], 12);
}

#[test]
fn objects_that_conflict_with_the_catalog() {
    let first = [
        Object::data("changed"),
        Object::data("taken"),
        Object::data("head").with(|meta| meta.series_id = some("series")),
        Object::data("egg").with(|meta| meta.obsoletes = some("hen")),
    ];
    let (cluster, owner) = (Cluster::start(1), ScriptedMember::start("A", first));
    cluster.add(&owner.url);
    let before = ["changed", "taken", "series"].map(|id| cluster.meta(id));

    owner.repository().edit("changed", |meta| (meta.size, meta.submitter) = (1, some("CN=Other")));
    owner.repository().put(Object::data("hen").with(|meta| meta.obsoletes = some("egg")));
    cluster.harvest(&owner.id, &[]);
    let usurper = Object::data("usurper").with(|meta| {
        (meta.series_id, meta.submitter, meta.rights_holder) =
            (some("series"), some("CN=S"), name("CN=S"));
    });
    let stranger = ScriptedMember::start(
        "B",
        [Object::new("taken", "text/csv", "other"), usurper, Object::data("fine")],
    );
    cluster.add(&stranger.url);

    assert_failed(
        &cluster,
        &owner,
        "changed",
        "illegal_change",
        "size went from 12 to 1, but never changes; submitter",
    );
    assert_failed(&cluster, &owner, "hen", "obsolescence_cycle", "would close a cycle");
    assert_failed(
        &cluster,
        &stranger,
        "taken",
        "identifier_not_unique",
        "IdentifierNotUnique: urn:node:B has other bytes",
    );
    assert_failed(&cluster, &stranger, "usurper", "series_taken", "belongs to others");
    assert_eq!(["changed", "taken", "series"].map(|id| cluster.meta(id)), before);
    assert_eq!(cluster.explain("fine")["state"], "synced");
}

#[test]
fn each_limit_is_a_setting_and_a_reply_that_runs_past_one_is_cut_off() {
    let flags =
        ["--max-object-size", "1KiB", "--max-listing-size", "4KiB", "--max-identifier-chars", "20"];
    let cluster = Cluster::start_with(1, &flags);
    let member =
        ScriptedMember::start("A", [Object::eml("liar"), Object::data("twenty-one-characters")]);
    member.script(|call, _| {
        if call.method == "get" { Answer::Bytes(vec![0; 1 << 20]) } else { Answer::Honestly }
    });
    cluster.add(&member.url);
    assert_failed(&cluster, &member, "liar", "past_limit", "past the limit of 1024 bytes");
    assert_failed(
        &cluster,
        &member,
        "twenty-one-characters",
        "illegal_identifier",
        "the limit is 20",
    );

    Object::many("a", 50).for_each(|object| member.repository().put(object));
    cluster
        .cli(&["node", "harvest", &member.id, "--full", "--wait"])
        .fails_with("past the limit of 4096 bytes");
}

#[test]
fn a_member_cannot_send_us_to_call_on_another_server() {
    let (cluster, bystander) =
        (Cluster::start(1), ScriptedMember::start("B", [Object::eml("away")]));
    let member = ScriptedMember::start("A", [Object::eml("away"), Object::eml("moved")]);
    let (away, moved) =
        (format!("{}/v2/object/away", bystander.url), format!("{}/v1/object/moved", member.url));
    member.script(move |call, _| match (call.method, &*call.version, &*call.pid) {
        ("get", "v2", "away") => Answer::Redirect(away.clone()),
        ("get", "v2", "moved") => Answer::Redirect(moved.clone()),
        _ => Answer::Honestly,
    });
    cluster.add(&member.url);

    assert_failed(&cluster, &member, "away", "http_error", "a redirect that is not followed");
    assert_eq!(bystander.count(|_| true), 0);
    assert_eq!(cluster.explain("moved")["state"], "synced");
}

#[test]
fn transient_faults_are_retried_until_the_attempts_run_out() {
    let cluster = Cluster::start(1);
    cluster.cli(&["settings", "retry-first=20ms", "max-attempts=4"]).text();
    let member = ScriptedMember::start("A", ["recovers", "hopeless"].map(Object::data));
    let mut faults = vec![Answer::Status(401), Answer::Status(502), Answer::RetryAfter(429, 1)];
    member.script(move |call, _| match (call.method, &*call.pid) {
        ("meta", "recovers") => faults.pop().unwrap_or(Answer::Honestly),
        ("meta", "hopeless") => Answer::Status(500),
        _ => Answer::Honestly,
    });
    cluster.add(&member.url);

    assert_eq!(cluster.explain("recovers")["state"], "synced");
    let asked: Vec<_> = member
        .repository()
        .calls
        .iter()
        .filter(|call| call.is("meta", "recovers"))
        .map(|call| call.time)
        .collect();
    assert!((asked[1] - asked[0]).as_secs() >= 1, "Retry-After was not heeded");
    assert_failed(
        &cluster,
        &member,
        "hopeless",
        "http_error",
        "getSystemMetadata failed on urn:node:A: HTTP 500",
    );
    assert_eq!(member.count(|call| call.is("meta", "hopeless")), 4);
}

#[test]
fn while_a_member_is_down_its_tasks_wait_and_use_up_no_attempts() {
    let cluster = Cluster::start(1);
    cluster.cli(&["settings", "max-attempts=1"]).text();
    let mut member = ScriptedMember::start("A", []);
    cluster.add(&member.url);

    // Behind a proxy, a member that is gone can look like any of these.
    let outages: [(_, fn() -> Answer); 4] = [
        ("while-off", || Answer::Honestly),
        ("while-503", || Answer::Status(503)),
        ("while-404", || Answer::Status(404)),
        ("while-html", || Answer::Html),
    ];
    for (pid, answer) in outages {
        let is_switched_off = pid == "while-off";
        if is_switched_off {
            member.switch_off();
        }
        member.script(move |_, _| answer());
        member.repository().put(Object::eml(pid));
        cluster.push(1, &member.id, pid);
        wait_for(|| cluster.member(&member.id), |member| member["state"] == "down");
        assert_says(&cluster.wait_for_state(pid, "queued")["reason"], "has been down since");

        member.behave();
        if is_switched_off {
            member.switch_on();
        }
        assert_eq!(cluster.harvest(&member.id, &[])["counts"]["queued"], 0);
        assert_eq!(cluster.explain(pid)["state"], "synced");
    }
    assert_eq!(member.count(|call| call.method == "error"), 0);
}

#[test]
fn a_copy_in_another_algorithm_becomes_a_replica_whose_holder_hears_of_changes_even_across_a_restart()
 {
    let (mut cluster, owner) =
        (Cluster::start(1), ScriptedMember::start("A", [Object::eml("shared")]));
    let copy = owner.objects().remove(0);
    let copy = copy.clone().with(|meta| meta.checksum = Algorithm::Md5.checksum(&copy.bytes));
    let holder = ScriptedMember::start("B", [copy]);
    cluster.add(&owner.url);
    cluster.add(&holder.url);
    assert_eq!(holder.take_fetches(), ["checksum shared", "meta shared"]);
    assert_eq!(
        cluster.explain("shared")["record"]["replicas"],
        serde_json::json!(["urn:node:A", "urn:node:B", "urn:node:CN"])
    );

    holder.script(
        |call, _| if call.method == "dirty" { Answer::Status(500) } else { Answer::Honestly },
    );
    owner.repository().edit("shared", |meta| meta.file_name = some("new"));
    cluster.harvest(&owner.id, &[]);
    wait_until(|| !holder.told("dirty", "shared").is_empty());
    cluster.kill(1);
    holder.behave();
    holder.take_fetches();
    cluster.start_all();

    let told = wait_for(|| holder.told("dirty", "shared"), |told| !told.is_empty()).remove(0);
    assert_says(&told, "name=\"serialVersion\"\r\n\r\n3\r\n");
    assert_says(&told, "name=\"dateSysMetaLastModified\"");

    cluster.cli(&["move-authority", "shared", "--to", &holder.id]).text();
    assert_says(cluster.meta("shared").to_xml(Version::V2), "<authoritativeMemberNode>urn:node:B<");
}
