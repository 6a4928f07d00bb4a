//! Every route and RPC, crossed with every kind of caller. The tables are held against the
//! product's own lists, so a method that has no row fails.

mod coordinator;
mod grpc;
mod member;

use std::cell::Cell as Counter;
use std::collections::BTreeSet;

use d1sync_node::http::{Route, Since};
use d1sync_proto::dataone::{Log, ObjectList, Permission};
use d1sync_proto::url::encode_path_segment;

use crate::harness::*;

const TEAM: &str = "CN=team,DC=dataone,DC=org";

/// Each caller's letter in the tables, and its subject. `A` is the objects' authoritative member.
const CALLERS: [(char, &str); 9] = [
    ('p', "public"),
    ('s', "CN=Stranger"),
    ('r', "CN=Reader"),
    ('w', "CN=Writer"),
    ('g', "CN=Group member"),
    ('o', "CN=Owner"),
    ('n', "CN=urn:node:B,DC=dataone,DC=org"),
    ('m', "CN=urn:node:A,DC=dataone,DC=org"),
    ('a', "CN=urn:node:CN,DC=dataone,DC=org"),
];

const ANYONE: &str = "psrwgonma";
const KNOWN: &str = "srwgonma";
const READERS: &str = "rwgoma";
const WRITERS: &str = "wgoma";
const OWNERS: &str = "oma";
const ADMINS: &str = "a";

/// What every row is tried on.
fn private(pid: &str) -> Object {
    let rules = [
        ("CN=Reader", Permission::Read),
        ("CN=Writer", Permission::Write),
        (TEAM, Permission::Write),
    ];
    Object::eml(pid).only_for(&rules)
}

/// A request, the letters of those for whom it succeeds, and how to make one that would.
struct Row(&'static str, &'static str, fn(&Cell) -> Call);

/// What stands for `ID` in the path, with any query, and the body.
#[derive(Default)]
struct Call(String, Vec<Field>);

fn bare(_: &Cell) -> Call {
    Call::default()
}

fn on(id: &str, fields: Vec<Field>) -> Call {
    Call(encode_path_segment(id), fields)
}

fn with(fields: Vec<Field>) -> Call {
    Call(String::new(), fields)
}

/// One row and one caller.
struct Cell<'a> {
    world: &'a World<'a>,
    subject: &'static str,
}

struct World<'a> {
    cluster: &'a Cluster,
    /// With the version.
    base: String,
    /// Makes a [`private`] object on the node, and returns once it is there.
    publish: &'a dyn Fn(&Object),
    names: Counter<u32>,
}

impl Cell<'_> {
    fn unused_name(&self) -> String {
        format!("unused.{}", self.world.names.replace(self.world.names.get() + 1))
    }

    /// For a call that spoils its object.
    fn fresh_object(&self) -> String {
        let pid = self.unused_name();
        (self.world.publish)(&private(&pid));
        pid
    }

    #[track_caller]
    fn prepare(&self, method: &str, path: &str, token: &str, fields: Vec<Field>) -> Reply {
        send(method, &format!("{}/{path}", self.world.base), Some(token), fields).ok()
    }
}

/// The token of each of the [`CALLERS`], who include a member of the [`TEAM`].
fn tokens(cluster: &Cluster) -> Vec<Option<String>> {
    let team = group(TEAM, "CN=Owner", &["CN=Group member"]);
    cluster.call("POST", "groups", "", Some(ADMIN), vec![xml("group", &team)]).ok();
    let token = |(letter, subject)| match letter {
        'p' => None,
        'a' => Some(ADMIN.to_owned()),
        _ => Some(cluster.token(subject)),
    };
    CALLERS.map(token).into()
}

/// The methods that both kinds of node have.
#[rustfmt::skip]
const COMMON: [Row; 9] = [
    Row("GET /", ANYONE, bare),
    Row("GET /monitor/ping", ANYONE, bare),
    Row("GET /object", ANYONE, bare),
    Row("GET /log", ANYONE, bare),
    Row("GET /object/ID", READERS, |_| on("shared", vec![])),
    Row("HEAD /object/ID", READERS, |_| on("shared", vec![])),
    Row("GET /meta/ID", READERS, |_| on("shared", vec![])),
    Row("GET /checksum/ID", READERS, |_| on("shared", vec![])),
    Row("GET /isAuthorized/ID", WRITERS, |_| Call("shared?action=write".into(), vec![])),
];

fn check(world: &World, own_rows: &[Row], routes: &[Route]) {
    let rows: Vec<_> = COMMON.iter().chain(own_rows).collect();
    assert_eq!(
        BTreeSet::from_iter(rows.iter().map(|row| row.0)),
        BTreeSet::from_iter(routes.iter().map(|route| route.request)),
        "the table must have a row for each route"
    );
    let manual = include_str!("../../docs/api.md");
    for Route { name, request, .. } in routes {
        let is_its_row = |line: &str| {
            line.contains(&format!(" {name} ")) && line.contains(&format!("`{request}`"))
        };
        assert!(manual.lines().any(is_its_row), "the manual lacks {name}: {request}");
    }
    let (tokens, mut wrong) = (tokens(world.cluster), Vec::new());
    (world.publish)(&private("shared"));

    for &Row(request, allowed, make) in rows {
        let route = routes.iter().find(|route| route.request == request).unwrap();
        let exists = route.since == Since::V1 || world.base.ends_with("v2");
        let (method, path) = request.split_once(' ').unwrap();
        for ((letter, subject), token) in CALLERS.into_iter().zip(&tokens) {
            let Call(id, fields) =
                if exists { make(&Cell { world, subject }) } else { Call::default() };
            let reply = send(
                method,
                &format!("{}{}", world.base, path.replace("ID", &id)),
                token.as_deref(),
                fields,
            );
            let expected = match allowed.contains(letter) {
                _ if !exists => 501,
                true if route.name == "resolve" => 303,
                true => 200,
                false => 401,
            };
            if reply.status != expected {
                wrong.push(format!(
                    "{request} as {subject}: {} and not {expected}: {}",
                    reply.status,
                    reply.text()
                ));
            }
        }
    }
    assert!(wrong.is_empty(), "{wrong:#?}");
    check_what_is_listed(world, &tokens);
}

/// `shared` has been read by now, so it is in the log.
fn check_what_is_listed(world: &World, tokens: &[Option<String>]) {
    for ((letter, subject), token) in CALLERS.into_iter().zip(tokens) {
        let ask = |path: &str| get(&format!("{}/{path}", world.base), token.as_deref());
        let may_read = READERS.contains(letter);
        for path in ["object", "object?identifier=shared", "object?count=0"] {
            let list: ObjectList = ask(path).document();
            let has_it = list.objects.iter().any(|info| info.identifier == "shared");
            assert_eq!(list.total > 0, may_read, "{path} as {subject}");
            assert_eq!(has_it, may_read && !path.ends_with("count=0"), "{path} as {subject}");
        }
        let log: Log = ask("log?event=read&idFilter=shared").document();
        assert_eq!(log.total, if may_read { READERS.len() as u64 } else { 0 }, "as {subject}");
        assert_eq!(ask("log").document::<Log>().total > 0, may_read, "as {subject}");
        let sees_who = log.entries.iter().any(|entry| entry.subject == "CN=Reader");
        assert_eq!(sees_who, WRITERS.contains(letter), "as {subject}");
    }
}
