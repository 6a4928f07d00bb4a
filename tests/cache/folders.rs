//! A local folder: reading it, staying inside it, and uploads as the server's own user.

use std::fs;
use std::io::Write;
use std::os::unix::fs::symlink;
use std::process::Command;

use serde_json::json;

use crate::harness::*;

const AS_ADMIN: &str = "Authorization: Bearer cache-admin-secret\r\n";

fn with_folder(flags: &[&str]) -> OwnCache {
    let mut cache = OwnCache::stopped();
    cache.make_folder("local");
    cache.define(
        "[local]\nfolder = '@/local'\nreaders = ['public']\nwriters = ['CN=Writer']\n\
         [closed]\nfolder = '@/local'\nreaders = ['authenticatedUser']",
    );
    cache.never_as_root();
    cache.restart(flags);
    cache
}

fn names_in(cache: &OwnCache, folder: &str) -> Vec<String> {
    let files = fs::read_dir(cache.path(folder)).unwrap().flatten();
    let mut names = Vec::from_iter(files.map(|it| it.file_name().into_string().unwrap()));
    names.sort();
    names
}

#[test]
fn a_file_is_served_whole_in_part_or_not_at_all_if_the_reader_has_it() {
    let (cache, bytes) = (with_folder(&[]), noise(700_000));
    fs::write(cache.path("local/a"), &bytes).unwrap();
    assert_eq!(cache.get("/").ok().text(), "d1sync cache\n");
    assert!(cache.get("/local/a").ok().body == bytes);
    let head = cache.ask("HEAD", "/local/a", &[]).ok();
    assert_eq!((head.header("content-length"), head.body.len()), ("700000", 0));

    let (tag, weak) = (head.header("etag"), format!("\"x\", W/{}", head.header("etag")));
    for (headers, status, range) in [
        (&[("range", "bytes=5-299999")][..], 206, 5..300_000),
        (&[("range", "bytes=-3"), ("if-range", tag)], 206, 699_997..700_000),
        (&[("range", "bytes=5-"), ("if-range", "\"old\"")], 200, 0..700_000),
        (&[("range", "bytes=700000-")], 416, 0..0),
        (&[("if-none-match", &weak)], 304, 0..0),
        (&[("if-match", &weak)], 412, 0..0),
        (&[("if-match", tag), ("if-none-match", "\"old\"")], 200, 0..700_000),
    ] {
        let reply = cache.ask("GET", "/local/a", headers);
        assert!(reply.status == status && reply.body == bytes[range], "{headers:?}");
    }
    fs::write(cache.path("local/b"), &bytes).unwrap();
    fs::rename(cache.path("local/b"), cache.path("local/a")).unwrap();
    assert_eq!(cache.ask("GET", "/local/a", &[("if-none-match", tag)]).status, 200);

    cache.get("/closed/a").refuses(401, "the public may not read /closed/a");
    cache.get("/closed/absent").refuses(401, "the public may not read");
    get(&cache.url("/closed/a"), Some("guess")).refuses(401, "not one that this node knows");
    get(&cache.url("/closed/a"), Some(CACHE_ADMIN)).ok();
    cache.get("/local/absent").refuses(404, "there is no /absent");
    cache.get("/other/a").refuses(404, "there is no repository \"other\"");
    cache.ask("DELETE", "/local/a", &[]).refuses(405, "only GET, HEAD and PUT");
}

#[test]
fn a_listing_has_what_can_be_fetched_and_its_names_stay_text() {
    let cache = with_folder(&[]);
    cache.make_folder("local/a b/c");
    for name in ["a b/<img src=\"x\">#?", "a b/two\nlines"] {
        fs::write(cache.path("local").join(name), "12").unwrap();
    }
    for path in ["/local", "/local/"] {
        assert_eq!(cache.get(path).ok().text(), "a b/\n");
    }
    let url = "/local/a%20b/%3Cimg%20src=%22x%22%3E%23%3F";
    assert_eq!(
        cache.ask("GET", "/local/a%20b", &[("accept", "application/json")]).json()["entries"],
        json!([
            {"name": "<img src=\"x\">#?", "url": url, "size": 2},
            {"name": "c/", "url": "/local/a%20b/c/"},
        ])
    );
    assert_eq!(cache.get(url).ok().text(), "12");
    let page = cache.ask("GET", "/local/a%20b/", &[("accept", "text/html")]).text();
    assert_says(&page, &format!("<a href=\"{url}\">&lt;img src=&quot;x&quot;&gt;#?</a>"));
}

#[test]
fn no_path_encoded_path_or_link_leads_out() {
    let cache = with_folder(&[]);
    let (local, outside) = (cache.path("local"), cache.make_folder("outside"));
    fs::write(outside.join("file"), "classified").unwrap();
    fs::write(local.join("plain"), "open").unwrap();
    cache.make_folder("local/sub");
    for (link, target) in [
        ("absolute", outside.join("file")),
        ("relative", "../outside/file".into()),
        ("folder", "../outside".into()),
        ("chain", "relative".into()),
        ("dangling", "../outside/new".into()),
        ("loop", "loop".into()),
        ("sub/inside", "../plain".into()),
    ] {
        symlink(target, local.join(link)).unwrap();
    }
    run(Command::new("mkfifo").arg(local.join("pipe"))).text();

    let whole = outside.join("file").display().to_string();
    let escaped = whole.replace('/', "%2F");
    let ups = [
        "..",
        "%2e%2e",
        ".%2E",
        "%252e%252e",
        "sub/../..",
        "sub%2f..%2f..",
        "..%5c",
        "..;",
        "%c0%ae%c0%ae",
    ];
    let paths = ups.map(|up| format!("{up}/outside/file")).into_iter().chain(
        [&whole, &escaped, "plain%00", "absolute", "relative", "chain", "dangling"]
            .into_iter()
            .chain([
                "loop",
                "pipe",
                "folder",
                "folder/",
                "folder/file",
                "folder/new/",
                "folder/a/b",
            ])
            .map(str::to_owned),
    );
    for path in paths {
        let body = if path.ends_with('/') { "\r\n" } else { "Content-Length: 1\r\n\r\nx" };
        for (method, rest) in [("GET", "\r\n".to_owned()), ("PUT", format!("{AS_ADMIN}{body}"))] {
            let reply = cache.raw(&format!("{method} /local/{path}"), &rest);
            assert!(reply.starts_with("HTTP/1.1 40"), "{method} {path}: {reply}");
        }
    }
    assert_eq!(names_in(&cache, "outside"), ["file"]);
    assert_eq!(fs::read_to_string(outside.join("file")).unwrap(), "classified");
    assert_eq!(cache.get("/local/sub/inside").ok().text(), "open");
    assert_eq!(cache.get("/local/").text(), "plain\nsub/\n");
}

#[test]
fn an_upload_is_whole_or_absent() {
    let mut cache = with_folder(&["--max-object-size=3MiB", "--request-timeout=5s"]);
    let (admin, bytes) = (Some(CACHE_ADMIN), noise(3 << 20));
    assert_eq!(cache.put("/local/a/b/", admin, "").status, 201);
    assert_eq!(cache.put("/local/a/b/", admin, "").status, 204);
    assert_eq!(cache.put("/local/a/c/empty", admin, "").status, 201);
    assert_eq!(cache.put("/local/file", admin, "first").status, 201);
    assert_eq!(cache.put("/local/file", admin, bytes.clone()).status, 204);
    assert_eq!(cache.get("/local/a/").text(), "b/\nc/\n");

    cache.put("/local/new", None, "x").refuses(401, "the public may not write");
    cache.put("/closed/new", admin, "x").refuses(405, "takes no uploads");
    cache.put("/local/a", admin, "x").refuses(409, "/a is a folder");
    cache.put("/local/file/x", admin, "x").refuses(409, "something of another kind");
    cache.put("/local/new/", admin, "x").refuses(400, "takes no body");
    cache.put("/local/file", admin, noise(4 << 20)).refuses(413, "past the limit of 3145728 bytes");
    for (rest, cause) in [
        ("Content-Range: bytes 0-0/9\r\nContent-Length: 1\r\n\r\nx", "can only be put whole"),
        ("Transfer-Encoding: chunked\r\n\r\n1\r\nx\r\nnonsense\r\n", "the body broke off"),
        ("Content-Length: 9\r\n\r\nhalf", "comes too slowly"),
    ] {
        assert_says(cache.raw("PUT /local/file", &format!("{AS_ADMIN}{rest}")), cause);
    }

    cache.restart(&["--request-timeout=1h"]);
    let mut upload =
        cache.begin("PUT /local/file", &format!("{AS_ADMIN}Content-Length: 3000000\r\n\r\n"));
    upload.write_all(&noise(2_000_000)).unwrap();
    let descriptors = format!("/proc/{}/fd", cache.process().id());
    wait_until(|| {
        let open = fs::read_dir(&descriptors).unwrap().flatten().map(|it| it.path());
        let mut sizes = open.filter_map(|it| Some(fs::metadata(it).ok()?.len()));
        sizes.any(|size| size == 2_000_000)
    });
    cache.restart(&[]);
    assert_eq!(names_in(&cache, "local"), ["a", "file"]);
    assert!(cache.get("/local/file").ok().body == bytes);
}

#[test]
fn the_federations_tokens_and_groups_count_but_its_admins_are_none_here() {
    let (cluster, lab) = (Cluster::start(1), "CN=lab,DC=dataone,DC=org");
    let fields = vec![xml("group", &group(lab, "CN=Head", &["CN=Member"]))];
    cluster.call("POST", "groups", "", Some(ADMIN), fields).ok();
    let mut cache = OwnCache::of(&cluster, &[]);
    cache.make_folder("local");
    cache.define(&format!("[local]\nfolder = '@/local'\nreaders = ['{lab}']"));
    cache.restart(&["--admin-subject=CN=Stranger"]);

    let statuses = ["CN=Member", "CN=Stranger", "CN=urn:node:CN,DC=dataone,DC=org"]
        .map(|subject| get(&cache.url("/local/"), Some(&cluster.token(subject))).status);
    assert_eq!(statuses, [200, 403, 403]);
}
