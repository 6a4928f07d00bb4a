//! Staying within the cache's size.

use std::io::Read;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::*;

fn fetch(cache: &OwnCache, names: &str) {
    names.split(' ').for_each(|name| _ = cache.get(&format!("/web/{name}")).ok());
}

#[track_caller]
fn wait_for_files(cache: &OwnCache, names: &str) {
    wait_for(|| cache.stored().join(" "), |stored| stored == names);
}

#[test]
fn the_file_that_was_used_longest_ago_goes_first_also_after_a_restart() {
    let mut cache = OwnCache::before(&Web::of_noise(), &["--max-size=3000"]);
    fetch(&cache, "a.1000 b.1000 c.1000 a.1000 d.1000");
    wait_for_files(&cache, "a.1000 c.1000 d.1000");
    fetch(&cache, "c.1000");

    cache.restart(&["--max-size=3000"]);
    fetch(&cache, "e.1500");
    wait_for_files(&cache, "c.1000 e.1500");
    assert_eq!(
        [cache.metric("size_bytes"), cache.metric(r#"evictions_total{cause="room"}"#)],
        [2500, 2]
    );

    cache.restart(&["--max-files=1"]);
    assert_eq!(cache.stored(), ["e.1500"]);
    fetch(&cache, "empty.0");
    wait_for_files(&cache, "empty.0");
}

#[test]
fn a_file_that_nobody_asks_for_expires() {
    let cache = OwnCache::before(&Web::of_noise(), &["--expire-after=300ms"]);
    fetch(&cache, "a.10");
    wait_for_files(&cache, "");
    assert_eq!(cache.metric(r#"evictions_total{cause="idle"}"#), 1);
}

#[test]
fn an_eviction_does_not_break_a_running_read() {
    // More than the sockets between us can hold.
    let cache = OwnCache::before(&Web::of_noise(), &["--max-size=40000000"]);
    let mut reader = cache.begin("GET /web/a.40000000", "\r\n");
    let mut reply = vec![0; 1000];
    reader.read_exact(&mut reply).unwrap();

    fetch(&cache, "b.1");
    assert_eq!([cache.metric("files"), cache.metric("size_bytes")], [1, 1]);
    assert_eq!(cache.stored(), ["a.40000000", "b.1"]);

    reader.read_to_end(&mut reply).unwrap();
    assert!(reply.ends_with(&noise(40_000_000)));
    wait_for_files(&cache, "b.1");
}

#[test]
fn a_file_larger_than_the_cache_is_passed_through() {
    let web = Web::start(|it| match &*it.path {
        _ if it.head.contains("range: bytes=1-2") => {
            it.send("206 Partial Content\r\nContent-Range: bytes 1-2/5000", &noise(5000)[1..3]);
        }
        _ if it.head.contains("if-match: \"old\"") => it.send("412 Precondition Failed", b""),
        "/v2/chunked" => {
            it.begin("200 OK\r\nTransfer-Encoding: chunked");
            it.write(&[b"1388\r\n", &noise(5000)[..], b"\r\n0\r\n\r\n"].concat());
        }
        _ => it.send_noise(),
    });
    let cache = OwnCache::before(&web, &["--max-size=1000"]);
    fetch(&cache, "small.10");

    for name in ["big.5000", "chunked"].repeat(2) {
        let reply = cache.get(&format!("/web/{name}")).ok();
        assert!(reply.body == noise(5000) && reply.header("cache-status") == "d1sync; fwd=bypass");
    }
    let part = cache.ask("GET", "/web/big.5000", &[("range", "bytes=1-2")]);
    assert_eq!((part.status, part.header("content-range")), (206, "bytes 1-2/5000"));
    assert_eq!(cache.ask("GET", "/web/big.5000", &[("if-match", "\"old\"")]).status, 412);
    assert_eq!(cache.ask("HEAD", "/web/big.5000", &[]).header("content-length"), "5000");
    assert_eq!(cache.stored(), ["small.10"]);
}

#[test]
fn downloads_that_do_not_fit_together_take_turns_and_hold_up_no_small_one() {
    let goes_on = Arc::<AtomicBool>::default();
    let flag = goes_on.clone();
    let web = Web::start(move |it| {
        if it.path.contains('.') {
            return it.send_noise();
        }
        it.begin("200 OK\r\nContent-Length: 60000");
        wait_until(|| it.path != "/v2/first" || flag.load(Ordering::Relaxed));
        it.write(&noise(60_000));
    });
    let cache =
        OwnCache::before(&web, &["--max-size=100000", "--max-downloads=2", "--request-timeout=1h"]);
    let state = |name: &str| cache.get(&format!("/web/{name}?warm")).json();
    for name in ["first", "second"] {
        assert_eq!(wait_for(|| state(name), |it| it["size"] == 60_000)["state"], "downloading");
    }
    fetch(&cache, "small.10");

    goes_on.store(true, Ordering::Relaxed);
    wait_for_files(&cache, "second");
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn a_small_disk_lowers_the_limit_and_a_full_one_is_an_error_that_leaves_nothing() {
    let (web, mut cache) = (Web::of_noise(), OwnCache::stopped());
    let disk = cache.make_folder("data");
    run(Command::new("mount").args(["-t", "tmpfs", "-o", "size=8m", "tmpfs"]).arg(&disk)).text();
    let _unmount = Finally(|| _ = run(Command::new("umount").arg("--lazy").arg(&disk)));
    cache.define(&format!("[web]\norigin = '{}'\nreaders = ['public']", web.url));
    cache.restart(&["--error-max-age=0s"]);
    assert_says(cache.process().log(), "the disk has no room for --max-size");

    fetch(&cache, "a.3000000 b.3000000 c.3000000");
    wait_for_files(&cache, "b.3000000 c.3000000");

    std::fs::write(disk.join("stranger"), vec![0; 2_000_000]).unwrap();
    cache.get("/web/d.1000000").refuses(507, "no storage space");
    assert_eq!(cache.stored(), ["b.3000000", "c.3000000"]);
    std::fs::remove_file(disk.join("stranger")).unwrap();
    assert!(cache.get("/web/d.1000000").ok().body == noise(1_000_000));
}
