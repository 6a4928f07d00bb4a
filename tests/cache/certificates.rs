//! Grid users: proxy certificates, the grid-mapfile, and uploads in their names.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::process::Command;

use d1sync_proto::dataone::Permission;

use super::openssl::{Grid, Order, PROXY};
use crate::harness::*;

const ALICE: &str = "/O=Grid/CN=Alice Example";
const JOB: &str = "/O=Grid/CN=Alice Example/CN=1";

/// It has the repository `local`, for those in its grid-mapfile.
fn for_grid(grid: &Grid, mapfile: &str, more: &str) -> OwnCache {
    let mut cache = OwnCache::stopped();
    fs::write(cache.make_folder("local").join("file"), "bytes").unwrap();
    fs::write(cache.path("grid-mapfile"), mapfile).unwrap();
    cache.define(&format!("[local]\nfolder = '@/local'\nreaders = ['mappedUser']\n{more}"));
    cache.variables.extend(grid.0.variables("coordinator"));
    cache.variables.push(("D1SYNC_GRID_MAPFILE", cache.path("grid-mapfile").display().to_string()));
    cache
}

#[test]
#[ignore = "needs curl and openssl"]
fn curl_is_let_in_with_a_proxy_and_not_with_an_expired_or_forged_one() {
    let grid = Grid::new();
    grid.user("alice", ALICE);
    grid.user("mallory", "/O=Grid/CN=Mallory");
    let mut cache = for_grid(&grid, &format!("\"{ALICE}\" alice"), "auth = ['@/auth']");
    cache.write_script(
        "auth",
        "[ \"$3|$CACHE_USER|$CACHE_SUBJECT\" = 'Alice Example|alice|CN=Alice Example,O=Grid' ]",
    );
    cache.restart(&[]);
    let read = |name: &str| {
        let [new, old] =
            ["1.3", "1.2"].map(|it| grid.curl(&cache, name, "/local/file", &["--tls-max", it]));
        assert_eq!(new, old, "{name}");
        new
    };

    let (second, more) = (format!("{JOB}/CN=2"), |extension: &str| format!("{PROXY}\n{extension}"));
    let limited = "proxyCertInfo=critical,language:1.3.6.1.4.1.3536.1.1.1.9,pathlen:0";
    for order in [
        Order { is_rsa: true, ..Order::proxy("job", "alice", JOB) },
        Order::proxy("delegated", "job", &second),
        Order { extensions: limited, ..Order::proxy("limited", "alice", JOB) },
    ] {
        let name = order.name;
        grid.issue(order);
        assert_eq!(read(name), "200 bytes", "{name}");
    }
    assert_eq!(read("alice"), "200 bytes");
    assert_eq!(read("mallory"), "403 CN=Mallory,O=Grid may not read /local/file");

    // Mallory can sign, and so can make herself a certificate in any name.
    let plain = "basicConstraints=CA:FALSE";
    let odd =
        ["basicConstraints=CA:TRUE", "subjectAltName=DNS:a.invalid", "1.2.3=critical,DER:0500"]
            .map(more);
    let bad = |name, extensions| Order { extensions, ..Order::proxy(name, "alice", JOB) };
    for order in [
        Order { days: -1, ..Order::proxy("expired", "alice", JOB) },
        Order::proxy("of-expired", "expired", &second),
        Order { days: -1, extensions: plain, ..Order::proxy("retired", "ca", ALICE) },
        Order::proxy("of-retired", "retired", JOB),
        Order::proxy("misnamed", "mallory", JOB),
        Order { extensions: plain, is_rsa: true, ..Order::proxy("impostor", "mallory", ALICE) },
        Order::proxy("of-impostor", "impostor", JOB),
        Order::proxy("of-authority", "ca", ALICE),
        Order::proxy("same-name", "alice", ALICE),
        Order::proxy("two-more", "alice", &second),
        Order::proxy("not-a-cn", "alice", &format!("{ALICE}/OU=1")),
        Order::proxy("too-deep", "limited", &second),
        bad("no-proxy", plain),
        bad("not-critical", "proxyCertInfo=language:id-ppl-inheritAll"),
        bad("independent", "proxyCertInfo=critical,language:id-ppl-independent"),
        bad("authority", &odd[0]),
        bad("other-name", &odd[1]),
        bad("unknown", &odd[2]),
    ] {
        let name = order.name;
        grid.issue(order);
        assert_eq!(read(name), "000", "{name}");
    }
    // The right names and Alice's real certificate, but not her signature; and a proxy on its own.
    for (name, files) in [
        ("forged", &["of-impostor.pem", "of-impostor.key", "alice.pem"][..]),
        ("alone", &["job.pem", "job.key"]),
    ] {
        let chain = String::from_iter(files.iter().map(|file| grid.0.read(file)));
        fs::write(grid.0.path(&format!("{name}.chain")), chain).unwrap();
        assert_eq!(read(name), "000", "{name}");
    }
}

#[test]
#[ignore = "needs curl and openssl"]
fn a_proxy_is_no_good_without_its_key() {
    use std::io::{Read, Write};
    use std::sync::Arc;

    use rustls::pki_types::pem::PemObject;
    use rustls::pki_types::{CertificateDer, PrivateKeyDer};
    use rustls::sign::{CertifiedKey, SingleCertAndKey};

    let grid = Grid::new();
    grid.user("alice", ALICE);
    ["job", "other"].into_iter().for_each(|name| grid.issue(Order::proxy(name, "alice", JOB)));
    let mut cache = for_grid(&grid, &format!("\"{ALICE}\" alice"), "");
    cache.restart(&[]);
    let provider = no_tls().client_config(false).unwrap().crypto_provider().clone();

    let certificates =
        |file: &str| CertificateDer::pem_file_iter(grid.0.path(file)).unwrap().flatten();
    for version in [&rustls::version::TLS12, &rustls::version::TLS13] {
        // curl would notice that the key is not the certificate's.
        let is_served = ["job.key", "other.key"].map(|key| {
            let builder = rustls::ClientConfig::builder_with_provider(provider.clone());
            let builder = builder.with_protocol_versions(&[version]).unwrap();
            let key = PrivateKeyDer::from_pem_file(grid.0.path(key)).unwrap();
            let key = provider.key_provider.load_private_key(key).unwrap();
            let shown =
                SingleCertAndKey::from(CertifiedKey::new(certificates("job.chain").collect(), key));
            let mut roots = rustls::RootCertStore::empty();
            roots.add_parsable_certificates(certificates("ca.pem"));
            let config =
                builder.with_root_certificates(roots).with_client_cert_resolver(Arc::new(shown));
            let connection =
                rustls::ClientConnection::new(config.into(), "localhost".try_into().unwrap());
            let socket = std::net::TcpStream::connect(&cache.address).unwrap();
            let (mut stream, mut reply) =
                (rustls::StreamOwned::new(connection.unwrap(), socket), String::new());
            stream.write_all(b"GET /local/file HTTP/1.0\r\n\r\n").ok();
            stream.read_to_string(&mut reply).ok();
            reply.ends_with("\r\n\r\nbytes")
        });
        assert_eq!(is_served, [true, false], "{version:?}");
    }
}

#[test]
#[ignore = "needs curl and openssl"]
fn what_follows_a_certificate_that_calls_itself_a_proxy_is_nobodys_name_on_any_server() {
    let grid = Grid::new();
    let extensions = "proxyCertInfo=language:id-ppl-inheritAll";
    grid.issue(Order { extensions, ..Order::proxy("mallory", "ca", "/CN=Mallory") });
    grid.user("alice", ALICE);
    let chain = grid.0.read("mallory.chain") + &grid.0.read("alice.pem");
    fs::write(grid.0.path("mallory.chain"), chain).unwrap();
    let mut cache = for_grid(&grid, &format!("\"{ALICE}\" alice"), "");
    cache.restart(&[]);
    assert_eq!(grid.curl(&cache, "mallory", "/local/file", &[]), "000");

    let mut member = OwnMember::stopped("A");
    member.variables = grid.0.variables("coordinator");
    member.restart(&["--admin-subject=CN=Alice Example,O=Grid"]);
    cache.address = member.address.clone();
    let status = |name| {
        grid.curl(&cache, name, "/mn/v2/dirtySystemMetadata", &["-F", "pid=a"])[..3].to_owned()
    };
    assert_eq!([status("alice"), status("mallory")], ["404", "401"], "only an admin is told");
}

#[test]
#[ignore = "needs curl and openssl"]
fn curl_gets_to_see_why_a_large_upload_is_refused() {
    let grid = Grid::new();
    grid.user("alice", ALICE);
    let mut cache = for_grid(&grid, "", "");
    cache.restart(&[]);
    let file = cache.path("large").display().to_string();
    fs::write(&file, vec![0; 8 << 20]).unwrap();
    for version in ["--http1.1", "--http2"].repeat(3) {
        let said = grid.curl(&cache, "alice", "/local/", &[version, "--upload-file", &file]);
        assert_eq!(said, "405 this repository takes no uploads", "{version}");
    }
}

#[test]
#[ignore = "needs curl and openssl"]
fn the_grid_mapfile_and_the_authorities_are_read_again_when_they_change() {
    let (grid, other) = (Grid::new(), Grid::new());
    grid.user("alice", ALICE);
    other.user("alice", ALICE);
    fs::copy(other.0.path("alice.chain"), grid.0.path("foreign.chain")).unwrap();
    let mut cache = for_grid(&grid, "", "");
    cache.restart(&[]);
    let status = |name| grid.curl(&cache, name, "/local/file", &[])[..3].to_owned();
    assert_eq!([status("alice"), status("foreign")], ["403", "000"]);

    fs::write(cache.path("grid-mapfile"), format!("\"{ALICE}\" alice")).unwrap();
    fs::write(grid.0.path("ca.pem"), grid.0.read("ca.pem") + &other.0.read("ca.pem")).unwrap();
    wait_until(|| status("alice") == "200" && status("foreign") == "200");
    fs::write(cache.path("grid-mapfile"), "# nobody").unwrap();
    wait_until(|| status("alice") == "403");
}

#[test]
#[ignore = "needs curl and openssl"]
fn a_certificate_reads_a_private_object_only_if_both_it_and_the_cache_may() {
    let (grid, cluster) = (Grid::new(), Cluster::start(1));
    grid.user("alice", ALICE);
    grid.user("mallory", "/O=Grid/CN=Mallory");
    grid.issue(Order::proxy("job", "alice", JOB));
    let member = OwnMember::of(&cluster, "A", &[]);
    let readers = [("CN=Alice Example,O=Grid", Permission::Read), ("CN=Site", Permission::Read)];
    member.create(&Object::new("shared", "text/csv", "secret").only_for(&readers));
    member.create(&Object::data("hers").only_for(&readers[..1]));
    ["shared", "hers"].into_iter().for_each(|pid| _ = cluster.wait_for_state(pid, "synced"));
    let mut cache = OwnCache::of(&cluster, &[]);
    cache.variables.extend(grid.0.variables("coordinator"));
    cache.restart(&["--token", &cluster.token("CN=Site")]);

    assert_eq!(grid.curl(&cache, "job", "/dataone/shared", &[]), "200 secret");
    assert_eq!(
        grid.curl(&cache, "mallory", "/dataone/shared", &[]),
        "403 CN=Mallory,O=Grid may not read shared"
    );
    assert_says(
        grid.curl(&cache, "job", "/dataone/hers", &[]),
        "403 the coordinators do not let this cache read",
    );
}

#[test]
#[ignore = "needs root, curl and openssl"]
fn an_upload_is_written_as_the_mapped_user_by_the_one_process_that_is_still_root() {
    let grid = Grid::new();
    // Every Debian has these users, with the ids 1, 2 and 0.
    let users = ["daemon", "bin", "root", "no-such-user"];
    users.iter().chain(&["unmapped"]).for_each(|name| grid.user(name, &format!("/CN={name}")));
    grid.issue(Order::proxy("job", "daemon", "/CN=daemon/CN=1"));
    let mapfile = String::from_iter(users.map(|name| format!("/CN={name} {name}\n")));
    let mut cache = for_grid(&grid, &mapfile, "writers = ['authenticatedUser']");
    run(&mut cache.command(&[])).fails_with("does not run as root; give --user");
    // Only root can bind this port, or read the key.
    cache.address = format!(
        "127.0.0.1:{}",
        (600..1024).find(|&it| std::net::TcpListener::bind(("127.0.0.1", it)).is_ok()).unwrap()
    );
    cache.restart(&["--user=nobody"]);

    let server = cache.process().id();
    let ids = |task: &std::path::Path| {
        let status = fs::read_to_string(task.join("status")).unwrap_or_default();
        let wanted =
            |line: &&str| ["Uid", "Gid", "Groups", "CapPrm"].iter().any(|it| line.starts_with(it));
        Vec::from_iter(status.lines().filter(wanted).flat_map(str::split_whitespace)).join(" ")
    };
    let nobody = "65534 65534 65534 65534";
    for thread in fs::read_dir(format!("/proc/{server}/task")).unwrap().flatten() {
        let expected =
            format!("Uid: {nobody} Gid: {nobody} Groups: 65534 CapPrm: 0000000000000000");
        assert!(
            [expected, String::new()].contains(&ids(&thread.path())),
            "{}",
            ids(&thread.path())
        );
    }
    let writer = run(Command::new("pgrep").args(["-P", &server.to_string()])).text();
    let writer = std::path::Path::new("/proc").join(writer.trim());
    assert_eq!(fs::read(writer.join("environ")).unwrap(), b"");

    let put = |name, path: &str| {
        grid.curl(&cache, name, &format!("/local/{path}"), &["-X", "PUT", "-d", name])
    };
    let owner = |path: &str| {
        fs::metadata(cache.path("local").join(path)).map(|it| (it.uid(), it.gid())).unwrap()
    };
    assert_eq!(
        [put("job", "home/a"), put("bin", "b"), put("daemon", "home/a")],
        ["201", "201", "204"]
    );
    assert_eq!(["home", "home/a", "b"].map(owner), [(1, 1), (1, 1), (2, 2)]);
    assert_eq!(grid.curl(&cache, "bin", "/local/home/a", &[]), "200 daemon");
    for (name, path, cause) in [
        ("bin", "home/b", "403 the file system refuses access"),
        ("daemon", "b", "403 the file system refuses access"),
        ("root", "c", "403 cannot write as the mapped user: the user \"root\" is root"),
        ("no-such-user", "c", "there is no user"),
        ("unmapped", "c", "403 an upload needs a certificate whose DN is in the grid-mapfile"),
    ] {
        assert_says(put(name, path), cause);
    }
    assert_says(ids(&writer), "Uid: 0 0 0 0");

    cache.kill();
    wait_until(|| !fs::read_to_string(writer.join("stat")).is_ok_and(|it| !it.contains(") Z ")));
}
