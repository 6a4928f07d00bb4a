//! Members that register themselves.

use d1sync_proto::dataone::{Node, NodeList};

use crate::harness::*;

fn document(member: &ScriptedMember) -> Node {
    let document = get(&format!("{}/v2/node", member.url), None).document();
    member.repository().calls.clear();
    document
}

#[test]
fn a_registration_is_not_called_listed_or_heeded_until_it_is_approved() {
    let cluster = Cluster::start(1);
    let [waiting, other] = ["NEW", "OLD"].map(|id| ScriptedMember::start(id, [Object::data(id)]));
    let (node, token) = (document(&waiting), cluster.token("CN=urn:node:NEW,DC=dataone,DC=org"));
    let register =
        |node: &Node| cluster.call("POST", "node", "", Some(&token), vec![xml("node", node)]);
    register(&node).ok();
    register(&node).is("409 IdentifierNotUnique 4844", "registered already");
    register(&Node { base_url: "file:///etc".into(), ..node.clone() })
        .is("400 InvalidRequest", "baseURL");

    // Another member has been leased and harvested meanwhile.
    cluster.add(&other.url);
    Cluster::push_to(&cluster.origin(1), Some(&token), None, "NEW")
        .is("401 NotAuthorized", "only a member");
    cluster
        .call("PUT", "node", &waiting.id, Some(&token), vec![xml("node", &node)])
        .is("401 NotAuthorized", "once it is approved");
    assert_eq!(cluster.call("GET", "node", "", None, vec![]).document::<NodeList>().nodes.len(), 2);
    assert_eq!(
        [None, Some(&*token)]
            .map(|token| cluster.call("GET", "node", &waiting.id, token, vec![]).status),
        [404, 200]
    );
    assert_says(cluster.cli(&["node", "list"]).text(), &waiting.url);
    assert_eq!(waiting.count(|_| true), 0);

    cluster.json(&["node", "reject", &waiting.id]);
    cluster
        .cli(&["node", "approve", &waiting.id])
        .fails_with("no registration of urn:node:NEW waits");
    register(&node).ok();
    cluster.json(&["node", "approve", &waiting.id]);
    cluster.wait_for_state("NEW", "synced");
    Cluster::push_to(&cluster.origin(1), Some(&token), None, "NEW").ok();
    assert_eq!(cluster.json(&["node", "list"])["applications"], serde_json::json!([]));
}

#[test]
fn a_member_changes_its_own_registration_and_cannot_use_that_against_another() {
    let cluster = Cluster::start(1);
    let [own, victim] =
        ["A", "B"].map(|id| ScriptedMember::start(id, [Object::eml(id).only_for(&[])]));
    [&own, &victim].into_iter().for_each(|member| drop(cluster.add(&member.url)));
    let (node, secret) = (document(&own), cluster.cli(&["node", "token", &own.id]).text());
    let update = |id: &str, node: &Node| {
        cluster.call("PUT", "node", id, Some(secret.trim()), vec![xml("node", node)])
    };

    update(&victim.id, &document(&victim)).is("401 NotAuthorized", "only urn:node:B");
    update(&own.id, &document(&victim)).is("400 InvalidRequest", "not the document of urn:node:A");
    update(&own.id, &Node { base_url: victim.url.clone(), ..node.clone() })
        .is("400 InvalidRequest", "does not answer at");
    for other in ["B", "CN"] {
        let subjects = vec![name(&format!("CN=urn:node:{other},DC=dataone,DC=org"))];
        update(&own.id, &Node { subjects, ..node.clone() })
            .is("409 IdentifierNotUnique", "is the subject of");
    }
    update(&own.id, &Node { subjects: vec![name("CN=Owner")], ..node.clone() }).ok();
    get(&cluster.url(1, "object", "B"), Some(secret.trim()))
        .is("401 NotAuthorized", "may not read");

    // Nor does it get another's subject by way of the document that it serves.
    own.repository().document.subjects = vec![name("CN=urn:node:B,DC=dataone,DC=org")];
    cluster.harvest(&own.id, &[]);
    assert_eq!(
        cluster.call("GET", "node", &own.id, None, vec![]).document::<Node>().subjects,
        ["CN=Owner"]
    );

    let moved = ScriptedMember::start("A", [Object::data("at-the-new-place")]);
    update(&own.id, &document(&moved)).ok();
    assert_eq!(cluster.member(&own.id)["url"], moved.url);
    cluster.harvest(&own.id, &["--full"]);
    assert_eq!(cluster.explain("at-the-new-place")["state"], "synced");
}
