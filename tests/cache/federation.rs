//! The repository `dataone`, and `cache warm`.

use std::fs;

use d1sync_proto::dataone::Permission;
use d1sync_proto::package::{Part, RESOURCE_MAP_FORMAT, ResourceMap};
use serde_json::json;

use crate::harness::*;

const HITS: &str = r#"requests_total{repository="dataone",result="hit"}"#;

fn blob(pid: &str, size: usize) -> Object {
    Object::new(pid, "application/octet-stream", noise(size))
}

fn package(pid: &str, parts: &[&str]) -> Object {
    let parts = parts.iter().map(|it| (name(it), Part::default())).collect();
    let map = ResourceMap { parts, ..ResourceMap::default() };
    Object::new(pid, RESOURCE_MAP_FORMAT, map.to_xml(&name(pid), "http://cn.invalid/").unwrap())
}

/// A is authoritative, and so comes first.
fn two_holders(cluster: &Cluster, object: &Object) -> [ScriptedMember; 2] {
    let object = object.clone().with(|meta| {
        (meta.origin_member_node, meta.authoritative_member_node) =
            (some("urn:node:A"), some("urn:node:A"));
    });
    let members = ["A", "B"].map(|name| ScriptedMember::start(name, [object.clone()]));
    members.iter().for_each(|member| _ = cluster.add(&member.url));
    wait_for(|| cluster.resolved(object.pid()), |holders| holders == "A B");
    members
}

fn gets(member: &ScriptedMember) -> usize {
    member.count(|call| call.method == "get")
}

#[test]
fn a_hundred_readers_of_a_cold_object_cost_its_member_one_download() {
    let (cluster, object) = (Cluster::start(1), blob("doi:10.5072/big", 3 << 20));
    let member = ScriptedMember::start("A", [object.clone()]);
    cluster.add(&member.url);
    let cache = OwnCache::of(&cluster, &["--access-max-age=1h", "--max-wait=100ms"]);
    let latch = Latch::default();
    let held = latch.clone();
    member.script(move |call, _| match call.method {
        "get" => Answer::Held(held.clone()),
        _ => Answer::Honestly,
    });

    let barrier = std::sync::Barrier::new(100);
    std::thread::scope(|scope| {
        for path in ["/dataone/doi:10.5072/big", "/dataone/doi%3A10.5072%2Fbig"].repeat(50) {
            let (cache, barrier, latch, object) = (&cache, &barrier, &latch, &object);
            scope.spawn(move || {
                let first = cache.get(path);
                barrier.wait();
                latch.open();
                first.refuses(503, "please wait: the download has 0");
                assert_eq!(first.header("retry-after"), "2");
                assert!(
                    wait_for(|| cache.get(path), |it| it.status != 503).ok().body == object.bytes
                );
            });
        }
    });

    assert_eq!(gets(&member), 1);
    assert_eq!(cache.metric(r#"downloaded_bytes_total{repository="dataone"}"#), 3 << 20);
    assert_eq!(cache.metric(r#"saved_bytes_total{repository="dataone"}"#), 99 * (3 << 20));
}

#[test]
fn a_copy_that_is_corrupt_short_long_or_refused_is_passed_over() {
    let (cluster, object) = (Cluster::start(1), blob("table", 100_000));
    let [first, second] = two_holders(&cluster, &object);
    let mut cache = OwnCache::of(&cluster, &[]);
    type Fault = fn() -> Answer;
    let faults: [(Fault, &str); 5] = [
        (|| Answer::Bytes(vec![7; 100_000]), "but the record says SHA-1"),
        (|| Answer::Bytes(vec![7; 5]), "it sent 5 bytes, but the record says 100000"),
        (|| Answer::Bytes(vec![7; 100_001]), "past the limit of 100000 bytes"),
        (|| Answer::CutShort, "urn:node:A"),
        (|| Answer::Status(500), "HTTP 500"),
    ];
    for (round, (fault, cause)) in faults.into_iter().enumerate() {
        let misbehave = |member: &ScriptedMember| {
            member.script(
                move |call, _| if call.method == "get" { fault() } else { Answer::Honestly },
            );
        };
        cache.kill();
        fs::remove_dir_all(cache.path("data")).unwrap();
        cache.restart(&[]);

        [&first, &second].into_iter().for_each(misbehave);
        cache.get("/dataone/table").refuses(502, cause);
        assert_eq!(cache.stored(), [""; 0]);

        second.behave();
        assert!(cache.get("/dataone/table").ok().body == object.bytes);
        assert_eq!([gets(&first), gets(&second)], [2 * round + 2; 2]);
    }
}

#[test]
fn a_banned_member_is_asked_last() {
    let (cluster, object) = (Cluster::start(1), blob("table", 10));
    let [first, second] = two_holders(&cluster, &object);
    cluster.json(&["health", "set", &first.id, "banned", "--reason", "a test"]);

    assert_eq!(OwnCache::of(&cluster, &[]).get("/dataone/table").ok().body, object.bytes);
    assert_eq!([gets(&first), gets(&second)], [0, 1]);
}

#[test]
fn an_object_larger_than_the_cache_is_passed_through_and_a_bad_copy_never_ends_well() {
    let (cluster, object) = (Cluster::start(1), blob("big", 2 << 20));
    let [first, second] = two_holders(&cluster, &object);
    let cache = OwnCache::of(&cluster, &["--max-size=1MiB"]);
    let mut spoilt = object.bytes.clone();
    spoilt[0] ^= 1;
    // Nor does it help to call it a range.
    first.script(move |call, _| match call.method {
        "get" => Answer::Part(spoilt.clone()),
        _ => Answer::Honestly,
    });

    assert_eq!(cache.get("/dataone/big").status, 0, "the reply must break off");
    let good = cache.get("/dataone/big").ok();
    assert!(good.body == object.bytes && good.header("cache-status") == "d1sync; fwd=bypass");
    assert_eq!([gets(&first), gets(&second)], [1, 1]);
    // This member knows no ranges.
    assert!(cache.ask("GET", "/dataone/big", &[("range", "bytes=5-9")]).ok().body == object.bytes);

    let (member, other) = (OwnMember::of(&cluster, "C", &[]), blob("other", 3 << 20));
    member.create(&other);
    cluster.wait_for_state("other", "synced");
    let part = cache.ask("GET", "/dataone/other", &[("range", "bytes=5-9")]);
    assert_eq!((part.status, &part.body[..]), (206, &other.bytes[5..10]));
    assert_eq!(cache.stored(), [""; 0]);
}

#[test]
fn a_private_object_in_the_cache_is_refused_to_a_stranger_and_to_one_who_has_lost_the_right() {
    let mut cluster = Cluster::start(1);
    let member = OwnMember::of(&cluster, "A", &[]);
    let [reader, stranger] = ["CN=Reader", "CN=Stranger"].map(|it| cluster.token(it));
    let mut cache = OwnCache::of(&cluster, &[]);
    cache.define(
        "[[dataone.transfer]]\nclients = ['127.0.0.1']\noption = 'nfs'\nurls = ['file://{file}']",
    );
    cache.restart(&["--token", ADMIN]);
    let read = |pid: &str, token: Option<&str>| get(&cache.url(&format!("/dataone/{pid}")), token);

    // The coordinators have the bytes of science metadata too.
    for object in [Object::data("data"), Object::eml("eml"), package("map", &["data"])] {
        let pid = object.pid();
        member.create(&object.clone().only_for(&[("CN=Reader", Permission::Read)]));
        cluster.wait_for_state(pid, "synced");
        assert_eq!(read(pid, Some(&reader)).ok().body, object.bytes);
        assert!(read(pid, Some(&reader)).is_hit() && read(pid, Some(CACHE_ADMIN)).is_hit());
        assert!(read(pid, Some(ADMIN)).is_hit());
        assert_eq!(read(&format!("{pid}?nfs"), Some(&reader)).body, object.bytes);

        for path in ["", "/", "?warm", "?nfs"].map(|end| format!("{pid}{end}")) {
            read(&path, None).refuses(401, "the public may not read");
            read(&path, Some(&stranger)).refuses(403, "CN=Stranger may not read");
            read(&path, Some("forged")).refuses(401, "InvalidToken");
        }
        for (method, header) in [("HEAD", ("accept", "*/*")), ("GET", ("if-none-match", "*"))] {
            assert_eq!(cache.ask(method, &format!("/dataone/{pid}"), &[header]).status, 401);
        }
    }

    edit(&member, "data", |meta| meta.access_policy = None);
    wait_for(|| read("data", Some(&reader)), |reply| reply.status == 403);
    member.call("DELETE", "object", "eml", Some(ADMIN), vec![]).ok();
    cluster.call("DELETE", "object", "eml", Some(ADMIN), vec![]);
    wait_for(|| read("eml", Some(&reader)), |reply| reply.status == 404);
    wait_for(|| cache.stored(), |names| names == &["data", "map"]);

    cluster.kill(1);
    read("map", Some(&reader)).refuses(503, "no coordinator answers");
    read("map", None).refuses(503, "no coordinator answers");
    assert_eq!(cache.process().log().matches("until a coordinator answers").count(), 1);
}

#[test]
fn a_member_sees_no_token_of_a_reader_or_of_the_cache() {
    let cluster = Cluster::start(1);
    let private = Object::data("private").only_for(&[("CN=Reader", Permission::Read)]);
    let member = ScriptedMember::start("A", [private, Object::data("public")]);
    cluster.add(&member.url);
    let (cache, reader) = (OwnCache::of(&cluster, &["--token", ADMIN]), cluster.token("CN=Reader"));

    get(&cache.url("/dataone/private"), Some(&reader)).ok();
    get(&cache.url("/dataone/public"), Some(CACHE_ADMIN)).ok();
    assert_eq!((gets(&member), member.count(|call| call.bearer.is_some())), (2, 0));
}

#[test]
fn a_series_id_follows_its_head_once_the_answer_is_no_longer_reused() {
    let cluster = Cluster::start(1);
    let member = OwnMember::of(&cluster, "A", &[]);
    let [old, new] =
        ["old", "new"].map(|pid| Object::data(pid).with(|it| it.series_id = some("series")));
    member.create(&old);
    cluster.wait_for_state("old", "synced");
    let [asking, reusing] =
        ["--access-max-age=0s", "--access-max-age=1h"].map(|it| OwnCache::of(&cluster, &[it]));
    for cache in [&asking, &reusing] {
        assert_eq!(cache.get("/dataone/series").ok().body, old.bytes);
        assert!(cache.get("/dataone/old").is_hit());
    }
    let tag = asking.get("/dataone/series").header("etag").to_owned();
    assert_eq!(asking.ask("GET", "/dataone/series", &[("if-none-match", &tag)]).status, 304);

    let new = new.with(|meta| meta.obsoletes = some("old"));
    member.call("PUT", "object", "old", Some(ADMIN), new.fields("newPid")).ok();
    cluster.wait_for_state("new", "synced");
    let head = asking.ask("HEAD", "/dataone/series", &[]).ok();
    assert_eq!(head.header("dataone-checksum"), format!("SHA-1,{}", new.meta.checksum.value));
    assert_eq!(asking.stored(), ["old"], "HEAD needs no download");
    let resumed =
        asking.ask("GET", "/dataone/series", &[("range", "bytes=2-"), ("if-range", &tag)]);
    assert_eq!(resumed.ok().body, new.bytes);
    assert_eq!(reusing.get("/dataone/series").ok().body, old.bytes);
    asking.get("/dataone/absent").refuses(404, "the federation has no object absent");
    asking.get("/dataone/a%20b").refuses(400, "identifier");
    asking.put("/dataone/x", Some(CACHE_ADMIN), "x").refuses(405, "takes no uploads");
}

#[test]
fn a_package_is_listed_and_warmed_with_the_packages_in_it() {
    let cluster = Cluster::start(1);
    let odd = "a/<b>&\"c\"/";
    let objects = [
        package("outer", &["eml", "inner", odd]),
        package("inner", &["outer", "lost", "huge"]),
        Object::eml("eml"),
        Object::data(odd),
        blob("huge", 2 << 20),
    ];
    let member = ScriptedMember::start("A", objects.clone());
    cluster.add(&member.url);
    let cache = OwnCache::of(&cluster, &["--max-size=1MiB"]);
    let warm = |words: &[&str]| {
        run(d1sync(&[]).args(["cache", "warm", "--url", &cache.url("")]).args(words))
    };

    assert_eq!(cache.get("/dataone/outer/").ok().text(), format!("{odd}\neml\ninner\n"));
    let page = cache.ask("GET", "/dataone/outer/", &[("accept", "text/html")]).text();
    assert_says(page, ">a/&lt;b&gt;&amp;&quot;c&quot;/</a>");
    assert_eq!(cache.get("/dataone/outer").body, objects[0].bytes);
    cache.get("/dataone/eml/").refuses(400, "eml is no resource map");

    let size = objects[0].bytes.len();
    assert_eq!(
        warm(&["outer", "--no-package", "--json"]).json(),
        json!({"objects": [{"pid": "outer", "size": size, "was_cached": true}], "failed": []})
    );
    let warmed = warm(&["outer"]);
    assert_eq!(warmed.stderr, "error: 2 of 6 objects could not be warmed\n");
    for line in [
        "eml  23 bytes, fetched",
        "lost  failed: HTTP 404: the federation has no object lost",
        "huge  failed: it is larger than the cache",
        "[6/6]",
    ] {
        assert_says(&warmed.stdout, line);
    }

    let (before, hits) = (gets(&member), cache.metric(HITS));
    let listing = cache.ask("GET", "/dataone/outer/", &[("accept", "application/json")]).json();
    for entry in listing["entries"].as_array().unwrap() {
        let object = objects.iter().find(|object| entry["name"] == object.pid()).unwrap();
        assert_eq!(cache.get(entry["url"].as_str().unwrap()).ok().body, object.bytes);
    }
    assert_eq!((gets(&member), cache.metric(HITS)), (before, hits + 3));
    run(d1sync(&[]).args(["cache", "warm", "x", "--url", &member.url]))
        .fails_with("no cache answers");
}
