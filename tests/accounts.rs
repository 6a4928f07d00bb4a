//! Accounts, groups and reservations, and what they mean for access and for synchronization.

use d1sync_proto::dataone::{Permission, Person, SubjectInfo};
use d1sync_proto::url::encode_query_value;

use crate::harness::*;

const LAB: &str = "CN=lab,DC=dataone,DC=org";
const ORCID: &str = "https://orcid.org/0000-0000-0000-0000";

fn register(cluster: &Cluster, subject: &str) -> String {
    let token = cluster.token(subject);
    cluster.call("POST", "accounts", "", Some(&token), vec![xml("person", &person(subject))]).ok();
    token
}

#[test]
fn groups_equivalent_identities_and_verification_open_objects_on_coordinator_and_member() {
    let cluster = Cluster::start(1);
    let member = OwnMember::of(&cluster, "A", &[]);
    let [head, first, second] =
        ["CN=Head", "CN=First", ORCID].map(|subject| register(&cluster, subject));
    let call = |method, resource, id, token: &str, fields| {
        cluster.call(method, resource, id, Some(token), fields)
    };
    let inner = "CN=inner,DC=groups,DC=dataone,DC=org";
    for (method, subject, members) in
        [("POST", inner, &[][..]), ("POST", LAB, &[inner]), ("PUT", inner, &["CN=First", LAB])]
    {
        call(method, "groups", "", &head, vec![xml("group", &group(subject, "CN=Head", members))])
            .ok();
    }
    for (pid, reader) in [("lab", LAB), ("verified", "verifiedUser")] {
        member.create(&Object::eml(pid).only_for(&[(reader, Permission::Read)]));
        cluster.wait_for_state(pid, "synced");
    }
    let reads = |token: &str, pid| {
        let status = get(&cluster.url(1, "object", pid), Some(token)).status;
        assert_eq!(member.get("object", pid, Some(token)).status, status);
        status == 200
    };
    assert_eq!([&head, &first, &second].map(|token| reads(token, "lab")), [false, true, false]);

    call("POST", "accounts/pendingmap", "", &second, vec![text("subject", "CN=First")]).ok();
    call("PUT", "accounts/pendingmap", "CN=First", &second, vec![])
        .is("404 NotFound", "has not asked");
    assert!(!reads(&second, "lab"), "both must agree");
    call("PUT", "accounts/pendingmap", ORCID, &first, vec![]).ok();
    assert!(reads(&second, "lab") && !reads(&second, "verified"));
    call("PUT", "accounts/verification", "CN=First", ADMIN, vec![]).ok();
    assert!(reads(&second, "verified") && !reads(&head, "verified"));

    let renamed =
        Person { family_name: "Other".into(), verified: Some(true), ..person("CN=First") };
    call("PUT", "accounts", "CN=First", &first, vec![xml("person", &renamed)]).ok();
    assert!(!reads(&first, "verified"), "it was the old name that was verified");
    call("DELETE", "accounts/map", ORCID, &first, vec![]).ok();
    assert!(!reads(&second, "lab"));
    call("PUT", "groups", "", &head, vec![xml("group", &group(inner, "CN=Head", &[]))]).ok();
    assert!(!reads(&first, "lab"));

    let emails = |token| {
        cluster.call("GET", "accounts", "CN=Head", token, vec![]).document::<SubjectInfo>().persons
            [0]
        .emails
        .len()
    };
    assert_eq!([None, Some(&*first), Some(&*head), Some(ADMIN)].map(emails), [0, 0, 1, 1]);
}

#[test]
fn nobody_gets_anothers_rights_by_way_of_a_group_or_an_account() {
    let (cluster, legacy) = (Cluster::start(1), "CN=legacy,DC=dataone,DC=org");
    let member =
        ScriptedMember::start("A", [Object::eml("secret").only_for(&[(legacy, Permission::Read)])]);
    cluster.add(&member.url);
    let thief = cluster.token("CN=Thief");
    let post = |resource, field| cluster.call("POST", resource, "", Some(&thief), vec![field]);
    let found = |subject| post("groups", xml("group", &group(subject, "CN=Thief", &["CN=Thief"])));

    found("CN=Owner").is("401 NotAuthorized", "not like CN=NAME");
    found("CN=urn:node:LATER,DC=dataone,DC=org").is("401 NotAuthorized", "not like CN=NAME");
    found(legacy).is("401 NotAuthorized", "has been given rights already");
    let awaited = "CN=students,DC=dataone,DC=org";
    cluster
        .call(
            "POST",
            "groups",
            "",
            Some(ADMIN),
            vec![xml("group", &group(LAB, "CN=Head", &[awaited]))],
        )
        .ok();
    found(awaited).is("401 NotAuthorized", "has been given rights already");
    for taken in
        ["verifiedUser", "CN=urn:node:A,DC=dataone,DC=org", "CN=urn:node:CN,DC=dataone,DC=org"]
    {
        found(taken).is("409 IdentifierNotUnique", "is taken");
    }
    post("accounts", xml("person", &person("CN=Owner"))).is("401 NotAuthorized", "is not CN=Owner");
    let boastful = Person {
        member_of: vec![name(legacy)],
        equivalent_identities: vec![name("CN=Owner")],
        ..person("CN=Thief")
    };
    post("accounts", xml("person", &boastful)).ok();

    // Even an admin's word that two identities are one makes no admin.
    let coordinator = "CN=urn:node:CN,DC=dataone,DC=org";
    cluster
        .call("POST", "accounts", "", Some(ADMIN), vec![xml("person", &person(coordinator))])
        .ok();
    let pair = vec![text("primarySubject", coordinator), text("secondarySubject", "CN=Thief")];
    cluster.call("POST", "accounts/map", "", Some(ADMIN), pair).ok();
    get(&cluster.url(1, "object", "secret"), Some(&thief)).is("401 NotAuthorized", "may not read");
}

#[test]
fn groups_are_few_and_small_and_crowding_someone_into_them_costs_that_one_no_right() {
    let cluster = Cluster::start(1);
    let member = OwnMember::of(&cluster, "A", &["--max-document-size", "64KiB"]);
    cluster
        .call(
            "POST",
            "groups",
            "",
            Some(ADMIN),
            vec![xml("group", &group(LAB, "CN=Head", &["CN=Victim"]))],
        )
        .ok();
    member.create(&Object::data("lab").only_for(&[(LAB, Permission::Read)]));
    let pest = cluster.token("CN=Pest");
    let found = |name: &str, size: usize| {
        let others = Vec::from_iter((1..size).map(|number| format!("CN={number}")));
        let members = Vec::from_iter(others.iter().map(String::as_str).chain(["CN=Victim"]));
        let group = group(&format!("CN={name},DC=dataone,DC=org"), "CN=Pest", &members);
        cluster.call("POST", "groups", "", Some(&pest), vec![xml("group", &group)])
    };

    found(&"x".repeat(600), 1).is("413 InsufficientResources", "512 bytes for the subject");
    found("crowd", 10_000).is("413 InsufficientResources", "10000 members");
    (0..100).for_each(|number| drop(found(&number.to_string(), 40).ok()));
    found("more", 1).is("413 InsufficientResources", "100 groups");
    member.get("object", "lab", Some(&cluster.token("CN=Victim"))).ok();
}

#[test]
fn a_reserved_identifier_is_synchronized_only_from_whoever_reserved_it() {
    let (cluster, member) = (Cluster::start(1), ScriptedMember::start("A", []));
    cluster.add(&member.url);
    let (submitter, other) = (cluster.token("CN=Submitter"), cluster.token("CN=Other"));
    let reserve = |token: &str, pid: &str| {
        cluster.call("POST", "reserve", "", Some(token), vec![text("pid", pid)])
    };
    let asks = |pid, subject| {
        get(
            &format!("{}?subject={}", cluster.url(1, "reserve", pid), encode_query_value(subject)),
            None,
        )
        .status
    };
    reserve(&submitter, "ours").ok();
    reserve(&other, "ours").is("409 IdentifierNotUnique 4210", "reserved already");
    ["theirs", "their-series"].into_iter().for_each(|pid| drop(reserve(&other, pid).ok()));
    assert_eq!(
        [asks("ours", "CN=Submitter"), asks("ours", "CN=Other"), asks("free", "CN=Other")],
        [200, 401, 404]
    );
    assert_says(&cluster.explain("theirs")["reason"], "reserved for CN=Other");

    let in_series = Object::data("revision").with(|meta| meta.series_id = some("their-series"));
    [Object::data("ours"), Object::data("theirs"), in_series]
        .into_iter()
        .for_each(|object| member.repository().put(object));
    cluster.harvest(&member.id, &[]);
    assert_eq!(cluster.explain("ours")["state"], "synced");
    for pid in ["theirs", "revision"] {
        assert_eq!(cluster.explain(pid)["tasks"][0]["attempts"][0]["cause"], "reserved");
    }
    assert_eq!(asks("ours", "CN=Submitter"), 404);
    reserve(&submitter, "ours").is("409 IdentifierNotUnique", "in use");

    cluster.call("DELETE", "object", "theirs", Some(ADMIN), vec![]).ok();
    cluster.json(&["retry", "theirs"]);
    cluster.wait_for_state("theirs", "synced");

    cluster.json(&["settings", "max-reservations=2"]);
    reserve(&other, "second").ok();
    reserve(&other, "third").is("413 InsufficientResources", "limit of 2");
}
