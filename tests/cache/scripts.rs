//! Repositories that scripts reach, and the samples in deploy/cache.

use std::fs;
use std::path::Path;

use crate::harness::*;

const CHECK: &str = "[ \"$3\" = --check ] && exit 0";

/// Each script notes its arguments in `calls`, with a bar between them, and then runs its own body.
fn scripted(bodies: &[(&str, &str)], flags: &[&str]) -> OwnCache {
    let (mut cache, mut toml) = (
        OwnCache::stopped(),
        "[grid]\nremote = 'root://store/top'\nreaders = ['public']\n".to_owned(),
    );
    for (purpose, body) in bodies {
        let note = format!("(IFS='|'; echo \"{purpose}|$*\") >> @/calls");
        cache.write_script(purpose, &format!("{note}\n{CHECK}\n{body}"));
        toml += &format!("{purpose} = ['@/{purpose}']\n");
        toml += if *purpose == "put" { "writers = ['public']\n" } else { "" };
    }
    cache.define(&toml);
    cache.restart(flags);
    cache
}

/// Those since this was last asked, with `LOCAL` for the repository's folder.
fn take_calls(cache: &OwnCache) -> Vec<String> {
    let calls = fs::read_to_string(cache.path("calls")).unwrap_or_default();
    fs::write(cache.path("calls"), "").unwrap();
    let local = cache.path("data/files/grid").canonicalize().unwrap();
    calls.replace(local.to_str().unwrap(), "LOCAL").lines().map(str::to_owned).collect()
}

fn has_ended(process: &str) -> bool {
    let about = fs::read_to_string(format!("/proc/{}/stat", process.trim()));
    !about.is_ok_and(|about| !about.contains(") Z "))
}

#[test]
fn each_script_gets_the_arguments_of_the_design_and_no_name_is_an_option_or_a_command() {
    let bodies = [
        ("download", "printf %s \"$3\" > \"$2$4\""),
        ("delete", ""),
        ("put", "cat > @/received"),
        ("list", "env"),
    ];
    let cache = scripted(&bodies, &["--max-files=1"]);
    let mut checks = take_calls(&cache);
    checks.sort();
    assert_eq!(
        checks,
        ["delete", "download", "list", "put"]
            .map(|it| format!("{it}|root://store/top|LOCAL|--check"))
    );

    assert_eq!(cache.get("/grid/--check").ok().text(), "/--check");
    let [download] = &take_calls(&cache)[..] else { panic!() };
    let local_name = download.strip_prefix("download|root://store/top|LOCAL|/--check|").unwrap();
    assert!(local_name.starts_with('/') && local_name.ends_with("/check"), "{local_name}");

    assert_eq!(cache.get("/grid/$(reboot);%20*/'x'").ok().text(), "/$(reboot); */'x'");
    wait_for(|| cache.stored(), |names| names == &["_x_"]);
    assert_eq!(take_calls(&cache)[1..], [format!("delete|root://store/top|LOCAL|{local_name}")]);

    assert_eq!(cache.put("/grid/-rf", None, "bytes").status, 201);
    assert_eq!(fs::read_to_string(cache.path("received")).unwrap(), "bytes");
    assert_eq!(cache.put("/grid/new/", None, "").status, 201);
    let variables = cache.get("/grid/-l/").ok().text();
    assert!(variables.contains("CACHE_SUBJECT=public") && !variables.contains(CACHE_ADMIN));
    assert_eq!(
        take_calls(&cache),
        [("put", "/-rf"), ("put", "/new/"), ("list", "/-l/")]
            .map(|it| format!("{}|root://store/top|LOCAL|{}", it.0, it.1))
    );

    let broken = "Transfer-Encoding: chunked\r\n\r\n1\r\nx\r\nnonsense\r\n";
    assert_says(cache.raw("PUT /grid/half", broken), "the body broke off");
    assert_says(cache.raw("GET /grid/%252e%252e/x", "\r\n"), "has . or .. in it");
    assert_eq!(take_calls(&cache), [""; 0]);
}

#[test]
fn a_script_that_fails_hangs_or_leaves_no_file_is_an_error_that_leaves_nothing() {
    let download = "case $3 in
        /fails) echo half > \"$2$4\"; seq 100000 >&2; echo no tape >&2; exit 3 ;;
        /absent) exit 66 ;;
        /link) ln -s /etc/passwd \"$2$4\" ;;
        /pipe) mkfifo \"$2$4\" ;;
        /crashes) echo half > \"$2$4\"; kill -9 $$ ;;
        /hangs) echo half > \"$2$4\"; sleep 1000 & echo $! > @/child; wait ;;
    esac";
    let bodies = [("download", download), ("list", "yes"), ("put", "echo over quota >&2; exit 1")];
    let cache = scripted(&bodies, &["--script-timeout=5s", "--error-max-age=1h"]);
    for (name, status, cause) in [
        ("fails", 502, "100000 no tape"),
        ("absent", 404, "the download script exited with 66"),
        ("link", 502, "left no plain file"),
        ("pipe", 502, "left no plain file"),
        ("nothing", 502, "left no plain file"),
        ("crashes", 502, "died of signal 9"),
        ("hangs", 504, "was stopped at its limit of 5s"),
    ] {
        take_calls(&cache);
        (0..2).for_each(|_| cache.get(&format!("/grid/{name}")).refuses(status, cause));
        assert_eq!((take_calls(&cache).len(), cache.stored().len()), (1, 0), "{name}");
    }
    wait_until(|| has_ended(&fs::read_to_string(cache.path("child")).unwrap()));
    cache.get("/grid/").refuses(502, "the list script wrote past the limit");
    cache.put("/grid/x", None, "x").refuses(502, "the put script exited with 1: over quota");
}

#[test]
fn a_script_that_outlives_a_kill_cannot_spoil_the_next_download() {
    let download = "[ -e @/first ] && { echo good > \"$2$4\"; exit; }
        echo half > \"$2$4\"; echo $$ > @/first
        for _ in $(seq 3000); do [ -e @/go ] && break; sleep 0.1; done; echo bad > \"$2$4\"";
    let mut cache = scripted(&[("download", download), ("delete", "")], &["--max-wait=0s"]);
    cache.get("/grid/a").refuses(503, "please wait");
    let first = wait_for(
        || fs::read_to_string(cache.path("first")).unwrap_or_default(),
        |it| it.ends_with('\n'),
    );

    cache.restart(&[]);
    wait_until(|| cache.stored().is_empty());
    assert!(
        take_calls(&cache).pop().is_some_and(|it| it.starts_with("delete") && it.ends_with("/a"))
    );
    assert_eq!(cache.get("/grid/a").ok().text(), "good\n");
    fs::write(cache.path("go"), "").unwrap();
    wait_until(|| has_ended(&first));
    assert_eq!((cache.get("/grid/a").text(), cache.stored().len()), ("good\n".to_owned(), 1));
}

#[test]
fn no_reader_waits_for_a_delete_script_or_for_a_daemon_that_a_script_has_left() {
    let wait = "for _ in $(seq 3000); do [ -e @/calls ] || break; sleep 0.1; done";
    let download = format!(
        "setsid sh -c 'touch @/detached; {wait}' & until rm @/detached; do sleep 0.1; done; echo > \"$2$4\""
    );
    let cache = scripted(
        &[("download", &download), ("delete", wait)],
        &["--max-size=1", "--request-timeout=1h"],
    );
    for name in ["a", "b", "c"] {
        cache.get(&format!("/grid/{name}")).ok();
        wait_until(|| {
            name == "a"
                || fs::read_to_string(cache.path("calls")).unwrap().matches("delete|").count() > 1
        });
    }
    assert_eq!(cache.stored(), ["a", "b", "c"]);
}

#[test]
fn a_put_ends_the_cached_copy_and_one_that_is_on_its_way() {
    let download =
        "cp @/remote \"$2$4\"; for _ in $(seq 3000); do [ -e @/go ] && break; sleep 0.1; done";
    let cache = scripted(&[("download", download), ("put", "cat > @/remote")], &[]);
    fs::write(cache.path("remote"), "first").unwrap();
    wait_for(|| cache.get("/grid/a?warm").json(), |it| it["received"] == 5);

    cache.put("/grid/a", None, "second");
    fs::write(cache.path("go"), "").unwrap();
    wait_until(|| cache.metric(r#"downloads_total{repository="grid",result="whole"}"#) == 1);
    assert_eq!(cache.get("/grid/a").ok().text(), "second");
    cache.put("/grid/a", None, "third");
    assert_eq!(cache.get("/grid/a").ok().text(), "third");
}

#[test]
fn a_scripts_file_that_is_larger_than_the_cache_reaches_its_reader_and_is_not_kept() {
    let cache =
        scripted(&[("download", "head -c \"${3#/}\" /dev/zero > \"$2$4\"")], &["--max-size=100"]);
    cache.get("/grid/50").ok();
    assert_eq!(cache.get("/grid/5000").ok().body, [0; 5000]);
    wait_for(|| cache.stored(), |names| names == &["50"]);
}

#[test]
fn the_auth_script_is_asked_about_each_request_in_one_spelling() {
    let auth = "case $4 in /grid/open*) exit 0 ;; /grid/slow) sleep 1000 ;; *) exit 1 ;; esac";
    let cache =
        scripted(&[("download", ": > \"$2$4\""), ("auth", auth)], &["--request-timeout=3s"]);
    cache.get("/grid/open").ok();
    take_calls(&cache);

    let mut socket = cache.begin("GET /%67rid%2Fopen?query", "\r\n");
    assert_says(std::io::read_to_string(&mut socket).unwrap(), "d1sync; hit");
    let port = socket.local_addr().unwrap().port();
    assert_eq!(take_calls(&cache), [format!("auth|127.0.0.1|{port}||/grid/open")]);
    cache.get("/grid/closed").refuses(401, "the auth script says: the public may not read");
    cache.get("/grid/slow").refuses(504, "the auth script was stopped");
}

#[test]
fn a_script_that_fails_its_check_stops_the_start() {
    let mut cache = OwnCache::stopped();
    cache.write_script("download", "echo \"$1: no proxy\" >&2; exit 4");
    cache.define("[grid]\nremote = 'x'\nreaders = []\ndownload = ['@/download', '--first']");
    run(&mut cache.command(&["--log-level=error"])).fails_with("exited with 4: --first: no proxy");
}

#[test]
fn the_samples_work_together() {
    let samples = Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy/cache");
    let mut cache = OwnCache::stopped();
    for name in ["download", "delete", "put", "list", "auth"] {
        cache.write_script(name, &fs::read_to_string(samples.join(name)).unwrap());
    }
    let (web, tape) = (Web::of_noise(), cache.make_folder("tape"));
    cache.make_folder("scratch/home");
    fs::write(cache.path("grid-mapfile"), "").unwrap();
    std::os::unix::fs::symlink("/etc", tape.join("out")).unwrap();
    let toml = fs::read_to_string(samples.join("repositories.toml")).unwrap();
    let toml = toml.replace("/etc/d1sync/cache", "@").replace("/srv", "@");
    cache.define(&toml.replace("https://data.example.org", &web.url));
    cache.never_as_root();
    let mapfile = cache.path("grid-mapfile").display().to_string();
    cache.restart(&[
        "--grid-mapfile",
        &mapfile,
        "--coordinator",
        &web.url,
        "--max-files=1",
        "--max-size=1MiB",
    ]);

    let admin = Some(CACHE_ADMIN);
    for (path, body) in [("a/%3Cb%3E", "one"), ("a/c/", ""), ("-f", "two")] {
        assert_eq!(cache.put(&format!("/tape/{path}"), admin, body).status, 201);
    }
    assert_eq!(cache.get("/tape/a").ok().text(), "<pre>\n&lt;b&gt;\nc/\n</pre>\n");
    assert_eq!(cache.get("/tape/a/%3Cb%3E").ok().text(), "one");
    assert_eq!(cache.get("/tape/-f").ok().text(), "two");
    wait_for(|| cache.stored(), |names| names == &["f"]);
    cache.get("/tape/absent").refuses(404, "there is no /absent");
    for reply in [
        cache.get("/tape/out/passwd"),
        cache.get("/tape/out/"),
        cache.put("/tape/out/x", admin, "x"),
    ] {
        reply.refuses(403, "leads out of the repository");
    }

    assert_eq!(cache.get("/mirror/a.3").ok().body, noise(3));
    assert_eq!(
        ["/scratch/", "/scratch/home", "/scratch/home/x/y"].map(|it| cache.get(it).status),
        [200, 401, 401]
    );
    assert!(!cache.process().log().contains("WARN"), "{}", cache.process().log());
}
