//! Our member's revisions, ranges and large or broken uploads.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;

use d1sync_node::disk::files_below;
use d1sync_proto::dataone::{ObjectList, Permission, SystemMetadata};

use crate::harness::*;

fn meta(member: &OwnMember, id: &str) -> SystemMetadata {
    member.get("meta", id, Some(ADMIN)).document()
}

#[test]
fn revisions_edits_and_deletions_reach_the_coordinators_and_outlive_the_index() {
    let cluster = Cluster::start(1);
    let mut member = OwnMember::of(&cluster, "A", &[]);
    let revision = |pid| Object::eml(pid).with(|meta| meta.series_id = some("series"));
    let update =
        |old, new: Object| member.call("PUT", "object", old, Some(ADMIN), new.fields("newPid"));
    member.create(&revision("v1"));
    member.create(&Object::data("doomed").with(|meta| meta.series_id = some("other")));
    update("series", revision("v2")).ok();

    update("v1", revision("fork")).is("400 InvalidRequest 1202", "obsoleted by v2 already");
    update("v2", revision("v1")).is("409 IdentifierNotUnique 1220", "v1 is in use");
    update("v2", revision("v3").with(|meta| meta.series_id = some("other")))
        .is("409 IdentifierNotUnique", "other is in use");
    update("v2", revision("v3").with(|meta| meta.obsoletes = some("v1")))
        .is("400 InvalidSystemMetadata", "must obsolete v2");
    update("absent", revision("v3")).is("404 NotFound 1280", "no object");
    member.call("PUT", "archive", "series", Some(ADMIN), vec![]).ok();
    update("v2", revision("v3")).is("400 InvalidRequest", "archived");
    wait_until(|| cluster.get(1, "meta", "v2").text().contains("<archived>true"));
    wait_until(|| cluster.get(1, "meta", "v1").text().contains("<obsoletedBy>v2"));
    member.call("DELETE", "object", "other", Some(ADMIN), vec![]).ok();

    member.kill();
    fs::remove_dir_all(member.data_dir().join("sled")).unwrap();
    member.restart(&[]);
    let (old, new) = (meta(&member, "v1"), meta(&member, "series"));
    assert_eq!(
        (old.obsoleted_by, new.obsoletes.clone(), new.archived()),
        (some("v2"), some("v1"), true)
    );
    assert!(old.date_modified > old.date_uploaded);
    assert_eq!(member.get("object", "", None).document::<ObjectList>().total, 2);
    member.try_create(&Object::data("doomed"), Some(ADMIN)).is("409 IdentifierNotUnique", "in use");
    assert_eq!(files_below(&member.data_dir().join("store/objects")).count(), 2);
}

#[test]
fn a_writer_changes_neither_rights_nor_what_is_fixed_nor_anothers_objects() {
    let cluster = Cluster::start(1);
    let member = OwnMember::of(&cluster, "A", &["--writer", "authenticatedUser"]);
    let (writer, shared) = (
        cluster.token("CN=Writer"),
        Object::data("a").only_for(&[("CN=Writer", Permission::Write)]),
    );
    member.try_create(&shared, None).is("401 NotAuthorized", "--writer");
    member.try_create(&shared, Some(&writer)).ok();
    member.create(&Object::data("theirs").with(|meta| meta.series_id = some("their-series")));
    assert_eq!(meta(&member, "a").submitter, some("CN=Writer"), "and not the one that it named");
    let edit = |change: fn(&mut SystemMetadata)| {
        let mut meta = meta(&member, "a");
        change(&mut meta);
        member.call("PUT", "meta", "", Some(&writer), vec![text("pid", "a"), xml("sysmeta", &meta)])
    };

    edit(|meta| meta.rights_holder = name("CN=Writer"))
        .is("401 NotAuthorized", "change the permissions");
    edit(|meta| meta.access_policy = Some(policy(&[("public", Permission::Write)])))
        .is("401 NotAuthorized", "change the permissions");
    edit(|meta| meta.archived = Some(true)).is("401 NotAuthorized", "change the permissions");
    edit(|meta| meta.obsoletes = some("theirs")).is("401 NotAuthorized", "may not write theirs");
    edit(|meta| meta.series_id = some("their-series")).is("409 IdentifierNotUnique", "in use");
    edit(|meta| meta.obsoleted_by = some("a")).is("400 InvalidSystemMetadata", "obsolete itself");
    edit(|meta| meta.size = 1).is("400 InvalidRequest", "size went from");
    edit(|meta| meta.checksum.value = "00".into())
        .is("400 InvalidRequest", "checksum never changes");
    edit(|meta| meta.date_modified = some("2020-01-01"))
        .is("400 InvalidRequest", "read the record again");
    member
        .call("PUT", "object", "a", Some(&writer), Object::data("public").fields("newPid"))
        .is("401 NotAuthorized", "change the permissions");
    edit(|meta| meta.file_name = some("a.csv")).ok();
    assert_eq!(meta(&member, "a").file_name, some("a.csv"));
}

#[test]
fn a_writer_cannot_take_over_a_series_that_is_on_another_member() {
    let in_series = |pid, series| Object::data(pid).with(|meta| meta.series_id = some(series));
    let (cluster, theirs) =
        (Cluster::start(1), [in_series("1", "open"), in_series("2", "closed").only_for(&[])]);
    let elsewhere = ScriptedMember::start("B", theirs);
    cluster.add(&elsewhere.url);
    let member = OwnMember::of(&cluster, "A", &["--writer", "authenticatedUser"]);

    let stranger = cluster.token("CN=Stranger");
    for series in ["open", "closed"] {
        member
            .try_create(&in_series("3", series), Some(&stranger))
            .is("409 IdentifierNotUnique", "on another member");
    }
    member.try_create(&in_series("3", "open"), Some(&cluster.token("CN=Owner"))).ok();
    wait_until(|| cluster.meta("open").identifier == "3");
}

#[test]
fn a_member_gives_up_authority_to_an_admins_word_and_not_to_another_members_claim() {
    let cluster = Cluster::start(1);
    let (member, other) =
        (OwnMember::of(&cluster, "A", &[]), ScriptedMember::start("B", [Object::data("claimed")]));
    member.create(&Object::data("moved").only_for(&[]));
    cluster.wait_for_state("moved", "synced");
    other.repository().put(Object::data("moved"));
    cluster.add(&other.url);
    member.create(&Object::data("claimed"));
    cluster.harvest(&member.id, &[]);

    other.repository().put(Object {
        meta: SystemMetadata { file_name: some("theirs"), ..cluster.meta("claimed") },
        ..Object::data("claimed")
    });
    cluster.harvest(&other.id, &["--refetch"]);
    cluster.json(&["move-authority", "moved", "--to", &other.id]);
    wait_until(|| cluster.member(&member.id)["outbox"] == 0);

    assert_eq!(
        [cluster.meta("claimed").file_name, meta(&member, "claimed").file_name],
        [some("theirs"), None]
    );
    let authorities =
        ["claimed", "moved"].map(|pid| meta(&member, pid).authoritative_member_node.unwrap());
    assert_eq!(authorities, ["urn:node:A", "urn:node:B"]);
    member
        .call("PUT", "archive", "moved", Some(ADMIN), vec![])
        .is("401 NotAuthorized", "authoritative member, urn:node:B");
}

#[test]
fn one_range_of_bytes_is_served_by_member_and_coordinator() {
    let cluster = Cluster::start(1);
    let member = OwnMember::of(&cluster, "A", &[]);
    member.create(&Object::new("digits", EML, "0123456789"));
    cluster.wait_for_state("digits", "synced");

    for url in [format!("{}/v2/object/digits", member.url), cluster.url(1, "object", "digits")] {
        let tag = get(&url, None).header("etag").to_owned();
        for (range, if_range, expected) in [
            ("bytes=2-4", &*tag, "206 bytes 2-4/10 234"),
            ("bytes=7-", &tag, "206 bytes 7-9/10 789"),
            ("bytes=-2", &tag, "206 bytes 8-9/10 89"),
            ("bytes=8-18446744073709551615", &tag, "206 bytes 8-9/10 89"),
            ("bytes=10-", &tag, "416 bytes */10 "),
            ("bytes=-0", &tag, "416 bytes */10 "),
            ("bytes=4-2", &tag, "200 - 0123456789"),
            ("bytes=0-1,4-5", &tag, "200 - 0123456789"),
            ("bytes=2-4", "\"another\"", "200 - 0123456789"),
        ] {
            let reply = request("GET", &url, None, |request| {
                request.header("range", range).header("if-range", if_range)
            });
            let part =
                reply.headers.get("content-range").map_or("-", |part| part.to_str().unwrap());
            assert_eq!(format!("{} {part} {}", reply.status, reply.text()), expected, "{range}");
        }
    }
}

/// Starts a `create` whose body is to have a GiB.
fn begin_upload(member: &OwnMember, start: &str) -> TcpStream {
    let mut socket = TcpStream::connect(&member.address).unwrap();
    let head = format!(
        "POST /mn/v2/object HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {ADMIN}\r\nContent-Length: {}\r\n\
         Content-Type: multipart/form-data; boundary=B\r\n\r\n{start}",
        1 << 30
    );
    socket.write_all(head.as_bytes()).unwrap();
    socket
}

#[test]
fn an_upload_that_breaks_off_stalls_or_meets_a_kill_leaves_nothing_behind() {
    let mut member = OwnMember::start("A", &["--request-timeout", "6s"]);
    let scratch = member.data_dir().join("scratch");
    for ending in ["the client leaves", "the client stalls", "the member is killed"] {
        let mut socket =
            begin_upload(&member, "--B\r\nContent-Disposition: form-data; name=\"object\"\r\n\r\n");
        socket.write_all(&vec![7; 8 << 20]).unwrap();
        wait_until(|| files_below(&scratch).count() == 1);
        match ending {
            "the client leaves" => drop(socket),
            "the client stalls" => {
                let mut reply = String::new();
                socket.read_to_string(&mut reply).ok();
                assert_says(reply, "did not arrive in time");
            }
            _ => member.restart(&[]),
        }
        wait_until(|| files_below(&scratch).count() == 0);
    }
    assert_eq!(files_below(&member.data_dir().join("store")).count(), 1, "hashstore.yaml");
}

#[test]
fn a_body_that_never_reaches_a_part_is_not_held_in_memory() {
    let member = OwnMember::start("A", &[]);
    let (mut socket, block) = (begin_upload(&member, ""), vec![7; 1 << 20]);
    let taken = (0..1024).take_while(|_| socket.write_all(&block).is_ok()).count();
    assert!(taken < 100, "it took {taken} MiB");
}

#[test]
fn headers_are_spelt_as_the_java_client_wants_them_and_keep_a_browser_from_running_an_object() {
    let cluster = Cluster::start(1);
    let member = OwnMember::of(&cluster, "A", &[]);
    let page = Object::new("page", EML, "<script>alert(1)</script>")
        .with(|meta| meta.file_name = some("a\"\nX-Evil: 1.html"));
    member.create(&page);
    cluster.wait_for_state("page", "synced");

    for (address, base) in [(&member.address, "mn"), (&cluster.seats[&1].listen, "cn")] {
        let raw = |method: &str, path: &str| {
            let (mut socket, mut reply) = (TcpStream::connect(address).unwrap(), String::new());
            write!(
                socket,
                "{method} /{base}/v2/{path} HTTP/1.1\r\nHost: x\r\nConnection: close\r\n\r\n"
            )
            .unwrap();
            socket.read_to_string(&mut reply).unwrap();
            reply
        };
        for reply in [raw("HEAD", "object/page"), raw("GET", "object/page")] {
            for line in [
                "DataONE-Checksum: SHA-1,",
                "DataONE-SerialVersion: ",
                "DataONE-ObjectFormat: https:",
                "DataONE-FormatId: https:",
                "Content-Length: 25\r",
                "Content-Type: ",
                "Last-Modified: ",
                "Content-Security-Policy: sandbox\r",
                "X-Content-Type-Options: nosniff\r",
                "Content-Disposition: attachment; filename*=UTF-8''a%22%0AX-Evil%3A%201.html\r",
            ] {
                assert_says(&reply, &format!("\r\n{line}"));
            }
        }
        for field in
            ["Name: NotFound", "DetailCode: ", "Description: ", "PID: absent", "Identifier: absent"]
        {
            assert_says(raw("HEAD", "object/absent"), &format!("\r\nDataONE-Exception-{field}"));
        }
        assert_says(raw("GET", "monitor/ping"), "\r\nDate: ");
    }
}
