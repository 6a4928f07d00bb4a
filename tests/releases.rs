//! Data that a release has written opens whole in every later one.

use std::fs;
use std::path::{Path, PathBuf};

use d1sync_proto::dataone::{Log, ObjectList, SystemMetadata};
use serde_json::json;

use crate::harness::*;

fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn assert_is_whole(cluster: &Cluster) {
    let events = cluster.events(1).into_iter().map(|event| json!([event["kind"], event["pid"]]));
    assert_eq!(
        json!(Vec::from_iter(events)),
        json!([
            ["created", "clash"],
            ["created", "table"],
            ["created", "doi:10.5072/eml"],
            ["replicated", "table"]
        ])
    );
    assert_eq!(cluster.get(1, "object", "series").text(), "<eml/>");
    let table = cluster.meta("table");
    assert_eq!(
        Vec::from_iter(table.holders().map(|node| node.as_str())),
        ["urn:node:A", "urn:node:B"]
    );
    assert_eq!((table.serial_version(), table.rights_holder.as_str()), (2, "CN=Propriétaire"));
    assert_eq!(
        get(&format!("{}/cn/v2/object", cluster.origin(1)), None).document::<ObjectList>().total,
        3
    );

    assert_eq!(
        cluster.explain("clash")["tasks"][0]["attempts"][0]["cause"],
        "identifier_not_unique"
    );
    assert_eq!(cluster.explain("waiting")["state"], "queued");
    let member = cluster.member("urn:node:B");
    assert_eq!([&member["state"], &member["watermark"]], ["paused", "2026-12-20T03:28:06.191Z"]);
    assert_eq!(cluster.json(&["settings"])["settings"][0]["value"], "7");
    cluster.verify();

    // It goes on to the newest cluster version, with what it held counted into the new tables.
    cluster.call("DELETE", "object", "table", Some(ADMIN), vec![]).ok();
    assert_eq!(cluster.call("GET", "object", "", None, vec![]).document::<ObjectList>().total, 2);
}

#[test]
fn a_coordinators_directory_of_format_1_opens_as_it_is_and_from_its_snapshot_and_log() {
    for keeps_sled in [true, false] {
        let cluster = Cluster::stopped(1, Options::default());
        copy_folder(&fixture("format-1/coordinator"), &cluster.data_dir(1));
        if !keeps_sled {
            fs::remove_dir_all(cluster.data_dir(1).join("sled")).unwrap();
        }
        let mut cluster = cluster.started();
        let is_as_it_was = keeps_sled && engine_of(1) == "sled";
        assert_eq!(cluster.process(1).log().contains("loading the snapshot"), !is_as_it_was);
        assert_is_whole(&cluster);
    }
}

#[test]
fn a_coordinators_directory_of_format_2_opens_on_either_engine_with_or_without_its_pack_index() {
    for (engine, keeps_index) in [("fjall", true), ("sled", false)] {
        let mut cluster = Cluster::stopped(1, Options::default());
        cluster.seat(1).variables.push(("D1SYNC_ENGINE", engine.to_owned()));
        copy_folder(&fixture("format-2/coordinator"), &cluster.data_dir(1));
        if !keeps_index {
            fs::remove_file(cluster.data_dir(1).join("blobs/packs/000001.index")).unwrap();
        }
        let cluster = cluster.started();
        for pid in ["first", "last"] {
            assert_eq!(cluster.get(1, "object", pid).text(), format!("<eml>{pid}</eml>"));
        }
        assert_eq!(cluster.explain("erased")["state"], "deleted");
        assert_eq!(cluster.verify()["coordinators"][0]["blobs"], 2);
    }
}

#[test]
fn a_log_of_cluster_version_2_is_replayed_and_its_events_reach_only_those_who_may_read() {
    let cluster = Cluster::stopped(1, Options::default());
    copy_folder(&fixture("format-1/cluster-version-2"), &cluster.data_dir(1));
    let cluster = cluster.started();

    let member = cluster.token("CN=Member");
    let seen = |query: &str, token| summary(&cluster.feed(query, token)["events"]);
    assert_eq!(seen("", None), ["1 created kept"]);
    assert_eq!(seen("", Some(&member)), ["1 created kept", "2 created closed", "4 updated closed"]);
    assert_eq!(seen("after=4&formatType=METADATA", Some(ADMIN)), ["5 deleted gone"]);
    assert_eq!(cluster.get(1, "object", "kept").status, 200);
    assert_says(&cluster.explain("reserved")["reason"], "has been reserved");
}

fn restored(backup: &str) -> Cluster {
    let cluster = Cluster::stopped(1, Options::default());
    run(d1sync(&[]).arg("restore").arg(fixture(backup)).arg("--data-dir").arg(cluster.data_dir(1)))
        .text();
    cluster.started()
}

#[test]
fn a_backup_of_format_1_is_restored() {
    assert_is_whole(&restored("format-1/backup"));
}

#[test]
fn a_log_and_a_backup_of_cluster_version_5_open_and_their_region_goes_on() {
    let replayed = Cluster::stopped(1, Options::default());
    copy_folder(&fixture("format-1/cluster-version-5/coordinator"), &replayed.data_dir(1));
    for cluster in [replayed.started(), restored("format-1/cluster-version-5/backup")] {
        let copy = &cluster.json(&["replicas", "table"])["copies"][1];
        assert_eq!([&copy["node"], &copy["status"]], ["urn:node:B", "completed"]);
        let consumer = &cluster.json(&["consumer", "list"])["consumers"][0];
        assert_eq!((&consumer["name"], &consumer["seq"]), (&json!("indexer"), &json!(3)));
        assert_says(&cluster.json(&["health", "show", "urn:node:B"])["history"], "slow disks");
        assert_eq!(cluster.pi_values("get_service", "SITENAME"), "BETA");
        let earlier = "get_service&as_of=2026-12-21T07:40:06Z";
        assert_eq!(cluster.pi_values(earlier, "SITENAME"), "ALPHA");
        let links = || {
            let links = cluster.json(&["links", "site:1G3"])["links"].take();
            json!(Vec::from_iter(links.as_array().unwrap().iter().map(|link| &link["type"])))
        };
        assert_eq!(links(), json!(["site_rack", "site_service"]));

        let mut region = OwnRegion::stopped(3);
        region.variables.push(("D1SYNC_COORDINATOR", cluster.origin(1)));
        copy_folder(&fixture("format-1/region"), &region.data_dir());
        region.restart();
        assert_eq!(region.unconfirmed("EGI"), ["delete rack:3G3"]);
        assert_says(region.cli(&["type", "list"]).text(), "site_rack");
        region.join(&cluster, &region.url);
        cluster.json(&["node", "resume", &region.id]);
        cluster.harvest(&region.id, &[]);
        assert_eq!(links(), json!(["site_service"]));
        assert_eq!(cluster.events(1).len(), 10 + 2, "a deletion also obsoletes the change before");
        cluster.verify();
    }
}

#[test]
fn a_members_directory_of_format_1_opens_as_it_is_and_from_its_files() {
    for keeps_sled in [true, false] {
        let mut member = OwnMember::stopped("A");
        copy_folder(&fixture("format-1/member"), &member.data_dir());
        if !keeps_sled {
            fs::remove_dir_all(member.data_dir().join("sled")).unwrap();
        }
        member.restart(&[]);
        let call = |path: &str, token| get(&format!("{}/v2/{path}", member.url), token);

        assert_eq!(
            [None, Some(ADMIN)].map(|token| call("object", token).document::<ObjectList>().total),
            [3, 4]
        );
        assert_eq!(call("object/private", Some(ADMIN)).text(), "secret");
        assert_eq!(
            call("meta/series", None).document::<SystemMetadata>().identifier,
            "doi:10.5072/eml"
        );
        assert_eq!(
            fs::read_to_string(member.data_dir().join("format")).unwrap(),
            "d1sync member 2\n"
        );
    }
}

#[test]
fn a_caches_directory_of_format_1_serves_its_file_without_its_origin() {
    let mut cache = OwnCache::stopped();
    copy_folder(&fixture("format-1/cache"), &cache.path("data"));
    cache.define("[mirror]\norigin = 'http://127.0.0.1:1/pub'\nreaders = ['public']");
    cache.restart(&[]);

    let reply = cache.get("/mirror/a/tides.csv").ok();
    assert_eq!(reply.text(), "tide,metres\nhigh,2.1\n");
    assert_eq!(
        ["etag", "content-type"].map(|it| reply.header(it)),
        ["\"15-f6cdacc3\"", "text/csv"]
    );
    assert_eq!(cache.stored(), ["tides.csv"]);
}

#[test]
fn a_members_directory_of_format_2_opens_from_its_files() {
    let mut member = OwnMember::stopped("A");
    copy_folder(&fixture("format-2/member"), &member.data_dir());
    member.restart(&[]);

    let log = member.get("log", "", Some(ADMIN)).document::<Log>().entries;
    let log =
        Vec::from_iter(log.iter().map(|entry| format!("{} {}", entry.event, entry.identifier)));
    assert_eq!(log, ["create v1", "create gone", "update v1", "create v2", "delete gone"]);
    assert_eq!(member.get("object", "series", None).text(), "v2");
    assert_eq!(
        member.get("meta", "v1", None).document::<SystemMetadata>().obsoleted_by,
        some("v2")
    );
    member.try_create(&Object::data("gone"), Some(ADMIN)).is("409 IdentifierNotUnique", "in use");
}
