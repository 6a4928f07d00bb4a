//! Downloads from a web server: what is kept of them, and what is not.

use std::fs;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::harness::*;

const SIZE: usize = 4 << 20;

/// It sends the first half of each file, and the rest once the flag is set.
fn halting() -> (Web, Arc<AtomicBool>) {
    let goes_on = Arc::<AtomicBool>::default();
    let flag = goes_on.clone();
    let web = Web::start(move |it| {
        it.begin(&format!("200 OK\r\nContent-Length: {SIZE}"));
        it.write(&noise(SIZE)[..SIZE / 2]);
        wait_until(|| flag.load(Ordering::Relaxed));
        it.write(&noise(SIZE)[SIZE / 2..]);
    });
    (web, goes_on)
}

fn wait_for_a_part(cache: &OwnCache) {
    wait_until(|| {
        cache.stored() == ["file"] && fs::metadata(cache.file_of("file")).unwrap().len() > 0
    });
}

#[test]
fn a_download_goes_on_when_its_reader_has_left() {
    let (web, goes_on) = halting();
    let cache = OwnCache::before(&web, &[]);
    let reader = cache.begin("GET /web/file", "\r\n");
    wait_for_a_part(&cache);
    drop(reader);
    let progress = cache.get("/web/file?warm").json();
    assert_eq!((&progress["state"], &progress["size"]), (&"downloading".into(), &SIZE.into()));

    goes_on.store(true, Ordering::Relaxed);
    wait_until(|| cache.metric("files") == 1);
    let reply = cache.get("/web/file").ok();
    assert!(reply.is_hit() && reply.body == noise(SIZE));
    assert_eq!(web.count("/v2/file"), 1);
}

#[test]
fn a_kill_in_mid_download_leaves_nothing_partial() {
    let (web, goes_on) = halting();
    let mut cache = OwnCache::before(&web, &["--max-wait=0s"]);
    cache.get("/web/file").refuses(503, "please wait");
    wait_for_a_part(&cache);

    cache.restart(&[]);
    assert_eq!(d1sync_node::disk::files_below(&cache.path("data/files")).count(), 0);
    goes_on.store(true, Ordering::Relaxed);
    assert!(cache.get("/web/file").ok().body == noise(SIZE));
}

#[test]
fn a_file_outlives_a_restart_unless_it_has_been_damaged() {
    let web = Web::of_noise();
    let mut cache = OwnCache::before(&web, &[]);
    let is_hit = |cache: &OwnCache| {
        let reply = cache.get("/web/a.1000").ok();
        assert!(reply.body == noise(1000) && reply.header("content-type") == "text/csv");
        reply.is_hit()
    };
    let file = |cache: &OwnCache| {
        wait_for(|| cache.stored(), |names| names.len() == 1);
        fs::File::options().write(true).open(cache.file_of("a.1000")).unwrap()
    };
    assert!(!is_hit(&cache));
    cache.restart(&[]);
    assert!(is_hit(&cache));

    file(&cache).write_at(b"rot", 500).unwrap();
    assert!(!is_hit(&cache));
    file(&cache).set_len(999).unwrap();
    assert!(!is_hit(&cache));

    // A disk that rots changes no date.
    let (rotting, date) = (file(&cache), file(&cache).metadata().unwrap().modified().unwrap());
    rotting.write_at(b"rot", 500).unwrap();
    rotting.set_modified(date).unwrap();
    cache.restart(&[]);
    assert!(!is_hit(&cache));

    fs::remove_dir_all(cache.path("data/files/web")).unwrap();
    assert!(!is_hit(&cache) && is_hit(&cache));
}

#[test]
fn what_may_not_be_whole_is_not_served_and_its_error_shields_the_origin() {
    let elsewhere = Web::of_noise();
    let other = elsewhere.url.clone();
    let web = Web::start(move |it| match it.path.trim_start_matches("/v2/") {
        "short" => it.begin("200 OK\r\nContent-Length: 10"),
        "chunks" => it.write(b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nab\r\n"),
        "unmarked" => it.write(b"HTTP/1.0 200 OK\r\n\r\nab"),
        "part" => it.send("206 Partial Content\r\nContent-Range: bytes 0-1/10", b"ab"),
        "resolve/x" => it.send("303 See Other\r\nLocation: /v2/a.1", b"ab"),
        "away" => it.send(&format!("302 Found\r\nLocation: {other}/v2/a.1"), b""),
        "up" => it.send("302 Found\r\nLocation: /v2-secret/a.1", b""),
        "closed" => it.send("401 Unauthorized", b""),
        "broken" => it.send("500 Oops", b""),
        _ => it.send_noise(),
    });
    let cache = OwnCache::before(&web, &["--error-max-age=1h"]);
    for (name, status, cause) in [
        ("short", 502, "the reply broke off"),
        ("chunks", 502, "the reply broke off"),
        ("unmarked", 502, "would pass for whole"),
        ("part", 502, "and not with the file"),
        ("away", 502, "a redirect that is not followed"),
        ("up", 502, "a redirect that is not followed"),
        ("closed", 403, "does not let the public read"),
        ("broken", 502, "HTTP 500"),
        ("absent", 404, "the origin has no such file"),
    ] {
        (0..3).for_each(|_| cache.get(&format!("/web/{name}")).refuses(status, cause));
        assert_eq!(web.count(&format!("/v2/{name}")), 1);
    }
    assert_eq!((cache.stored().len(), elsewhere.heads().len()), (0, 0));
    assert_eq!(cache.get("/web/resolve/x").ok().body, noise(1));

    let forgetful = OwnCache::before(&web, &["--error-max-age=200ms"]);
    wait_until(|| forgetful.get("/web/broken").status == 502 && web.count("/v2/broken") > 2);
}

#[test]
fn an_origin_that_falls_silent_runs_out_of_time() {
    let (web, goes_on) = halting();
    let cache = OwnCache::before(&web, &["--request-timeout=300ms"]);
    cache.get("/web/file").refuses(504, "timed out");
    goes_on.store(true, Ordering::Relaxed);
    assert_eq!(cache.stored(), [""; 0]);
}

#[test]
fn an_origin_gets_one_spelling_of_a_path_and_nothing_of_the_readers() {
    let web = Web::start(|it| match &*it.path {
        "/v2/folder" => it.send("301 Moved\r\nLocation: /v2/folder/", b""),
        "/v2/folder/" => it.send("200 OK\r\nContent-Type: text/html", b"<a href=x>x</a>"),
        _ => it.send_noise(),
    });
    let cache = OwnCache::before(&web, &[]);
    let bearer = format!("Bearer {CACHE_ADMIN}");
    let headers = [("authorization", &*bearer), ("cookie", "secret"), ("range", "bytes=1-2")];
    assert_eq!(cache.ask("GET", "/web/a%3Fb/c%20%23.9?secret", &headers).body, noise(9)[1..3]);
    assert!(cache.get("/web/%61%3fb%2Fc%20%23.9").is_hit());
    let [head] = &web.heads()[..] else { panic!() };
    assert!(head.starts_with("GET /v2/a%3Fb/c%20%23.9 ") && !head.contains("secret"), "{head}");

    for path in ["/web/folder", "/web/folder/"] {
        let listing = cache.get(path).ok();
        assert_eq!(listing.text(), "<a href=x>x</a>");
        assert_eq!(listing.header("content-security-policy"), "sandbox");
    }
    let in_browser = cache.ask("GET", "/web/folder", &[("accept", "text/html")]);
    assert_eq!(in_browser.header("location"), "/web/folder/");
}

#[test]
fn a_file_is_fetched_again_once_it_is_too_old_or_its_repository_has_moved() {
    let (web, moved) = (Web::of_noise(), Web::of_noise());
    let mut cache = OwnCache::before(&web, &[]);
    cache.get("/web/a.5").ok();
    cache.define(&format!(
        "[web]\norigin = '{}'\nreaders = ['public']\nmax_age = '300ms'",
        moved.url
    ));
    cache.restart(&[]);

    assert!(!cache.get("/web/a.5").ok().is_hit());
    wait_until(|| cache.get("/web/a.5").status == 200 && moved.count("/a.5") == 2);
    wait_for(|| cache.stored(), |names| names == &["a.5"]);
}

#[test]
fn clients_at_the_right_address_who_ask_for_it_get_other_urls() {
    let (web, mut cache) = (Web::of_noise(), OwnCache::stopped());
    let rule = |clients: &str, option: &str| {
        let urls = "['file://{file}', 'gsiftp://site.invalid/{name}']";
        format!("[[web.transfer]]\nclients = ['{clients}']\noption = '{option}'\nurls = {urls}\n")
    };
    let rules = rule("127.0.0.0/8", "via=grid") + &rule("192.0.2.0/24", "nfs");
    cache.define(&format!("[web]\norigin = '{}'\nreaders = ['public']\n{rules}", web.url));
    cache.restart(&[]);

    let urls = cache.get("/web/my%20data/a.7?x&via=grid").ok();
    let file = cache.file_of("a.7");
    assert_eq!(urls.header("content-type"), "text/uri-list");
    assert_eq!(
        urls.text(),
        format!("file://{}\r\ngsiftp://site.invalid/my%20data/a.7\r\n", file.display())
    );
    assert_eq!(fs::read(file).unwrap(), noise(7));
    for query in ["", "?nfs", "?via"] {
        assert_eq!(cache.get(&format!("/web/my%20data/a.7{query}")).body, noise(7));
    }
}
