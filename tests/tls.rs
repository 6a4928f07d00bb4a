//! Certificates: on every listener, between coordinators, towards members, and by way of a proxy.

use std::fs;

use d1sync_proto::dataone::{Log, Node, Permission, SubjectInfo};
use d1sync_proto::url::encode_strictly;
use reqwest::blocking::Client;
use reqwest::tls::TlsInfo;

use crate::harness::*;

const READER: &str = "CN=Reader\\, A.,O=Example,DC=example,DC=org";

fn served_certificate(client: &Client, url: &str) -> Option<Vec<u8>> {
    let reply = client.get(url).send().ok()?;
    reply.extensions().get::<TlsInfo>()?.peer_certificate().map(Vec::from)
}

fn origin(cluster: &Cluster, seat: u64) -> String {
    cluster.origin(seat).replace("http:", "https:")
}

fn wait_until_ready(cluster: &Cluster, client: &Client, seat: u64) {
    wait_until(|| reply_to(client.get(format!("{}/readyz", origin(cluster, seat)))).status == 200);
}

/// A command with the certificate of this name, and no token.
fn cli(certificates: &Certificates, name: &str, url: &str, arguments: &[&str]) -> Run {
    run(d1sync(&[]).args(arguments).env("D1SYNC_URL", url).envs(certificates.variables(name)))
}

#[test]
fn a_cluster_and_a_member_run_on_certificates_alone_and_take_new_ones_without_a_restart() {
    let (certificates, mut cluster) =
        (Certificates::new(), Cluster::stopped(3, Options::default()));
    certificates.certs(&["issue", "member", "--node-id", "urn:node:A"]);
    assert_eq!(certificates.certs(&["issue", "reader", "--subject", READER])["subject"], READER);
    for seat in 1..=3 {
        cluster.seat(seat).variables = certificates.variables("coordinator");
        cluster.spawn(seat);
    }
    let (anonymous, reader) =
        (certificates.client(None), certificates.client(Some(certificates.identity("reader"))));
    (1..=3).for_each(|seat| wait_until_ready(&cluster, &anonymous, seat));
    let (mut member, url) = (OwnMember::stopped("A"), origin(&cluster, 1));
    member.variables = certificates.variables("member");
    member.restart(&["--coordinator", &url]);
    member.url = member.url.replace("http:", "https:");
    let admin = |arguments: &[&str]| cli(&certificates, "coordinator", &url, arguments);
    admin(&["node", "add", &member.url]).text();

    // The member publishes and pushes as itself, and the coordinators read as themselves.
    let publish_and_read = |cluster: &Cluster, title: &str| {
        let folder = tempfile::tempdir().unwrap();
        fs::write(folder.path().join("eml.xml"), format!("<eml xmlns='{EML}'>{title}</eml>"))
            .unwrap();
        let arguments = ["publish", folder.path().to_str().unwrap(), "--reader", READER, "--json"];
        let pid = cli(&certificates, "member", &member.url, &arguments).json()["objects"][0]["pid"]
            .take();
        for seat in 1..=3 {
            let url = format!("{}/cn/v2/object/{}", origin(cluster, seat), pid.as_str().unwrap());
            wait_until(|| reply_to(reader.get(&url)).text().contains(title));
            reply_to(anonymous.get(&url)).is("401 NotAuthorized", "may not read");
        }
    };
    publish_and_read(&cluster, "before");
    cli(&certificates, "reader", &url, &["status"]).fails_with("is for admins");
    cli(&certificates, "member", &url, &["status"]).fails_with("is for admins");

    let urls = [origin(&cluster, 1), origin(&cluster, 2), origin(&cluster, 3), member.url.clone()];
    let before = urls.each_ref().map(|url| served_certificate(&anonymous, url).unwrap());
    certificates.certs(&["issue", "coordinator", "--node-id", "urn:node:CN"]);
    certificates.certs(&["issue", "member", "--node-id", "urn:node:A"]);
    for (url, before) in urls.iter().zip(before) {
        wait_until(|| served_certificate(&anonymous, url).unwrap() != before);
    }
    // One that starts now must be let in by the two that have not restarted.
    cluster.kill(3);
    cluster.spawn(3);
    wait_until_ready(&cluster, &anonymous, 3);
    publish_and_read(&cluster, "after");
    wait_until(|| admin(&["verify"]).succeeded);

    fs::write(certificates.path("member.pem"), "half written").unwrap();
    wait_until(|| member.process().log().contains("holds no certificate"));
    assert_eq!(reply_to(anonymous.get(&member.url)).document::<Node>().base_url, member.url);
}

#[test]
fn a_certificate_from_another_authority_is_refused_in_either_direction() {
    let (ours, theirs) = (Certificates::new(), Certificates::new());
    let mut cluster = Cluster::stopped(1, Options::default());
    cluster.seat(1).variables = ours.variables("coordinator");
    cluster.spawn(1);
    wait_until_ready(&cluster, &ours.client(None), 1);
    let (url, echo) = (origin(&cluster, 1), format!("{}/cn/v2/diag/subject", origin(&cluster, 1)));

    let known: SubjectInfo =
        reply_to(ours.client(Some(ours.identity("coordinator"))).get(&echo)).document();
    assert_eq!(known.persons[0].subject, "CN=urn:node:CN,DC=dataone,DC=org");
    assert_eq!(reply_to(ours.client(Some(theirs.identity("coordinator"))).get(&echo)).status, 0);
    ours.certs(&["issue", "brief", "--subject", "CN=Brief", "--lifetime", "0s"]);
    wait_until(|| reply_to(ours.client(Some(ours.identity("brief"))).get(&echo)).status == 0);
    assert_eq!(get(&cluster.url(1, "monitor", "ping"), None).status, 0, "plain HTTP");

    cli(&theirs, "coordinator", &url, &["status"]).fails_with("invalid peer certificate");
    let mut member = OwnMember::stopped("A");
    member.variables = theirs.variables("coordinator");
    member.restart(&[]);
    let member_url = member.url.replace("http:", "https:");
    cli(&ours, "coordinator", &url, &["node", "add", &member_url])
        .fails_with("invalid peer certificate");
}

#[test]
fn the_cluster_port_is_for_coordinators_and_not_for_all_whom_their_authority_has_signed() {
    let (certificates, mut cluster) =
        (Certificates::new(), Cluster::stopped(2, Options::default()));
    certificates.certs(&["issue", "member", "--node-id", "urn:node:A"]);
    cluster.seat(1).variables = certificates.variables("coordinator");
    cluster.seat(2).variables = certificates.variables("member");
    (1..=2).for_each(|seat| cluster.spawn(seat));
    wait_until(|| cluster.process(1).log().contains("is not the subject of a coordinator"));

    let port = format!("https://{}/", cluster.seats[&1].cluster_listen);
    let status = |name: Option<&str>| {
        reply_to(certificates.client(name.map(|name| certificates.identity(name))).get(&port))
            .status
    };
    assert_eq!([None, Some("member"), Some("coordinator")].map(status), [0, 0, 404]);

    cluster.kill_all();
    for (seat, other) in [(1, "urn:node:A"), (2, "urn:node:CN")] {
        cluster
            .seat(seat)
            .variables
            .push(("D1SYNC_CLUSTER_SUBJECT", format!("CN={other},DC=dataone,DC=org")));
        cluster.spawn(seat);
    }
    wait_until_ready(&cluster, &certificates.client(None), 2);
}

#[test]
fn a_certificate_in_a_header_counts_only_from_a_named_proxy_and_a_trusted_authority() {
    let (ours, theirs) = (Certificates::new(), Certificates::new());
    let [genuine, untrusted] = [&ours, &theirs].map(|authority| {
        authority.certs(&["issue", "reader", "--subject", READER]);
        encode_strictly(&authority.read("reader.pem"))
    });
    let flags = ["--trusted-proxy", "127.0.0.2", "--proxy-cert-header", "ssl-client-cert"];
    let member = OwnMember::start("A", &[&flags[..], &["--tls-ca", &ours.path("ca.pem")]].concat());
    member.create(&Object::data("secret").only_for(&[(READER, Permission::Read)]));
    let from = |address: &str, headers: &[&str]| {
        let client =
            client_builder().local_address(Some(name(address))).tls_certs_only([]).build().unwrap();
        let request = client
            .get(format!("{}/v2/object/secret", member.url))
            .header("x-forwarded-for", "10.9.9.9, 192.0.2.7");
        reply_to(
            headers.iter().fold(request, |request, pem| request.header("ssl-client-cert", *pem)),
        )
    };

    from("127.0.0.2", &[&genuine]).ok();
    from("127.0.0.1", &[&genuine]).is("401 InvalidToken", "127.0.0.1 is no trusted proxy");
    from("127.0.0.2", &[&untrusted]).is("401 InvalidToken", "not trusted");
    from("127.0.0.2", &["CN=Reader"]).is("401 InvalidToken", "no certificate");
    from("127.0.0.2", &[&genuine, &genuine]).is("401 InvalidToken", "more than one");
    from("127.0.0.2", &[]).is("401 NotAuthorized", "may not read");

    let reads =
        get(&format!("{}/v2/log?event=read", member.url), Some(ADMIN)).document::<Log>().entries;
    assert_eq!(
        Vec::from_iter(reads.iter().map(|read| (read.subject.as_str(), &*read.ip_address))),
        [(READER, "192.0.2.7")]
    );
}

#[test]
fn mistakes_with_certificates_are_named_before_anything_is_written() {
    let (certificates, folder) = (Certificates::new(), tempfile::tempdir().unwrap());
    let [cert, key, ca, ca_key] = ["coordinator.pem", "coordinator.key", "ca.pem", "ca.key"]
        .map(|file| certificates.path(file));
    for (flags, cause) in [
        (&["--tls-cert", &cert, "--tls-key", &ca_key][..], "is not the key of"),
        (&["--tls-cert", &cert], "holds no private key"),
        (&["--tls-cert", &key, "--tls-key", &key], "holds no certificate"),
        (&["--tls-key", &key], "without its certificate"),
        (&["--tls-ca", "absent.pem"], "cannot read absent.pem"),
        (&["--proxy-cert-header", "x-cert", "--tls-ca", &ca], "needs --trusted-proxy"),
        (&["--cluster-ca", &ca], "needs both"),
    ] {
        let arguments = ["coordinator", "--listen", "127.0.0.1:0", "--data-dir", "data"];
        run(d1sync(&[]).args(arguments).args(flags).current_dir(&folder)).fails_with(cause);
    }
    assert!(!folder.path().join("data").exists());

    let certs = |arguments: &[&str]| {
        run(d1sync(&[]).arg("certs").args(arguments).args(["--dir", &certificates.path("")]))
    };
    certs(&["init"]).fails_with("ca.key exists");
    certs(&["issue", "ca", "--subject", "CN=x"]).fails_with("the name must be");
    certs(&["issue", "x", "--subject", "Jo"]).fails_with("not a distinguished name");
    certs(&["issue", "x", "--subject", "CN=x", "--host", "a b"])
        .fails_with("neither a host name nor an address");
}
