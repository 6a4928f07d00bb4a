//! What a cache says about settings that it cannot work with.

use std::fs;

use crate::harness::*;

#[test]
fn a_mistake_in_the_repositories_is_named_by_a_start_and_by_config_check() {
    let mut cache = OwnCache::stopped();
    cache.make_folder("local");
    let local = "folder = '@/local'\nreaders = []";
    let origin = "origin = 'http://127.0.0.1:1'\nreaders = []";
    for (toml, cause) in [
        (format!("[a]\n{local}\nwriter = []"), "line 4: unknown field `writer`"),
        (format!("[a]\n{local}\n[a]"), "line 4: duplicate key"),
        ("a = 1".to_owned(), "expected a table like [NAME]"),
        ("[a]\nfolder = '@/local'".to_owned(), "say who may read it"),
        ("[a]\nreaders = []".to_owned(), "it needs one of folder, origin and remote"),
        (format!("[a]\n{local}\nremote = 'x'"), "and only one"),
        ("[a]\nfolder = 'local'".to_owned(), "line 2: \"local\" is not an absolute path"),
        ("[a]\nfolder = '@/absent'".to_owned(), "cannot use the folder"),
        ("[a]\nfolder = '@'".to_owned(), "overlaps the data directory"),
        ("[a]\norigin = 'ftp://a.invalid'".to_owned(), "line 2: \"ftp://a.invalid\" is not a URL"),
        (format!("[a]\n{origin}\nmax_age = '1'"), "line 4: expected a time with its unit"),
        (format!("[a]\n{origin}\nwriters = ['public']"), "writers need a folder or a put script"),
        (format!("[a]\n{local}\nlist = ['/bin/ls']"), "list has no meaning for this kind"),
        (format!("[a]\n{local}\nwriters = ['Public']"), "line 4: \"Public\" would be nobody"),
        (format!("[a]\n{local}\nauth = 1"), "line 4: expected a path, or a list"),
        (format!("[a]\n{local}\nauth = []"), "a script needs a program"),
        (format!("[a]\n{local}\nauth = '@/absent'"), "cannot run the auth script"),
        (format!("[a]\n{local}\nwriters = ['mappedUser']"), "mappedUser needs --grid-mapfile"),
        ("[a]\nremote = 'x'".to_owned(), "remote needs a download script"),
        (format!("['..']\n{local}"), "repository \"..\": a name has"),
        (format!("[metrics]\n{local}"), "that name is the server's own"),
        ("[dataone]".to_owned(), "it needs --coordinator"),
        (format!("[dataone]\n{local}"), "it is built in"),
        (
            format!(
                "[a]\n{local}\n[[a.transfer]]\nclients = []\noption = 'x'\nurls = ['a:{{path}}']"
            ),
            "line 7: \"a:{path}\" is not a URL with {file} or {name}",
        ),
    ] {
        cache.define(&toml);
        run(&mut cache.command(&[])).fails_with(cause);
        let mut check = d1sync(&[]);
        check.args(["config", "check", "cache", "--data-dir"]).arg(cache.path("data"));
        run(check.envs(cache.variables.clone())).fails_with(cause);
    }
    assert!(!cache.path("data").exists());
}

#[test]
fn other_settings_that_cannot_work_are_named_and_nobodys_files_are_taken_for_ours() {
    let cache = OwnCache::stopped();
    let start = |flags: &[&str]| run(cache.command(flags).arg("--log-level=error"));
    let mapfile = cache.path("grid-mapfile");
    fs::write(&mapfile, "\"/CN=A\" a\n\"/CN=B b").unwrap();
    start(&["--grid-mapfile", mapfile.to_str().unwrap()])
        .fails_with("line 2: the closing quote is missing");
    start(&["--coordinator=http://cn.invalid"])
        .fails_with("plain HTTP, which is for loopback only");
    start(&["--user=no-such-user"]).fails_with("there is no user \"no-such-user\"");
    assert_says(run(d1sync(&[]).arg("cache")).stderr, "--data-dir");

    cache.make_folder("data/files/a/b/c");
    start(&[]).fails_with("it has a files folder, but no format file");
}

#[test]
fn the_manual_has_each_metric() {
    let cache = OwnCache::before(&Web::of_noise(), &[]);
    let (page, manual) = (cache.get("/metrics").text(), include_str!("../../docs/cache.md"));
    let served = page
        .lines()
        .filter_map(|line| line.strip_prefix("# TYPE d1sync_cache_")?.split(' ').next());
    let named =
        manual.split("`d1sync_cache_").skip(1).filter_map(|rest| rest.split(['`', '{']).next());
    let [served, named] =
        [Vec::from_iter(served), Vec::from_iter(named)].map(std::collections::BTreeSet::from_iter);
    assert!(served.contains("saved_bytes_total"));
    assert_eq!(served, named);
}
