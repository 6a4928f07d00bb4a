//! The rules for a PID that the catalog has.

use super::*;
use crate::state::rules::{self, Need, Verdict};

type Edit = fn(&mut SystemMetadata);

fn edited(mut meta: SystemMetadata, edit: Edit) -> SystemMetadata {
    edit(&mut meta);
    meta
}

fn with(meta: SystemMetadata) -> TestState {
    let mut state = TestState::new();
    let authority = meta.authoritative_member_node.clone().unwrap();
    state.deliver(authority.as_str(), meta).unwrap();
    state
}

fn with_other_bytes(meta: SystemMetadata) -> SystemMetadata {
    SystemMetadata { checksum: Algorithm::Md5.checksum(b"other"), ..meta }
}

#[test]
fn other_bytes_under_a_known_pid_are_refused_even_from_its_authority() {
    for node in ["dryad", "knb"] {
        let mut state = with(record("a"));
        let before = state.record("a");

        assert_eq!(
            state.deliver(node, with_other_bytes(record("a"))),
            Err(Cause::IdentifierNotUnique)
        );
        assert_eq!(state.record("a"), before);
        assert_eq!(state.told(node), ["failed a IdentifierNotUnique"]);
    }
}

#[test]
fn a_stranger_is_not_told_the_checksum_of_a_private_object() {
    let mut state = with(record("a"));
    let mut reason_for = |node| {
        state
            .deliver_as(node, "a", without_bytes(with_other_bytes(record("a"))))
            .unwrap_err()
            .reason
    };
    assert!(!reason_for("dryad").contains(&record("a").checksum.value));
    assert!(reason_for("knb").contains(&record("a").checksum.value));
}

#[test]
fn bytes_from_a_replica_are_held_against_the_catalogs_record_and_not_its_own() {
    let mut state = with(SystemMetadata { format_id: name("new"), ..record("a") });
    let format =
        ObjectFormat { id: name("new"), format_type: "METADATA".into(), ..ObjectFormat::default() };
    state.run(Action::ImportFormats(ImportFormats { formats: vec![format] }));
    let theirs = SystemMetadata { checksum: Algorithm::Sha1.checksum(b"other"), ..record("a") };
    let claiming_ours =
        Delivery { comparable_checksum: Some(record("a").checksum), ..without_bytes(theirs) };

    let dryad = MEMBERS.get_or_default(&*state.view(), name::<NodeId>("dryad")).unwrap();
    let verdict = rules::judge(&*state.view(), &dryad, &name("a"), &claiming_ours, state.now);
    assert_eq!(verdict.unwrap(), Verdict::Needs(Need::Bytes(Box::new(state.meta("a")))));
}

#[test]
fn checksums_in_different_algorithms_are_compared_by_asking_for_ours() {
    let mut state = with(record("a"));
    let theirs = SystemMetadata { checksum: Algorithm::Sha1.checksum(b"a"), ..record("a") };
    let answering = |checksum| Delivery {
        comparable_checksum: Some(checksum),
        ..without_bytes(theirs.clone())
    };

    let dryad = MEMBERS.get_or_default(&*state.view(), name::<NodeId>("dryad")).unwrap();
    let verdict =
        rules::judge(&*state.view(), &dryad, &name("a"), &without_bytes(theirs.clone()), state.now);
    assert_eq!(verdict.unwrap(), Verdict::Needs(Need::Checksum("MD5".into())));

    for wrong in [Algorithm::Md5.checksum(b"other"), theirs.checksum.clone()] {
        assert_eq!(
            state.deliver_as("dryad", "a", answering(wrong)).unwrap_err().cause(),
            Cause::IdentifierNotUnique
        );
    }
    assert_eq!(state.deliver_as("dryad", "a", answering(Algorithm::Md5.checksum(b"a"))), Ok(()));
    assert_eq!(state.meta("a").checksum, record("a").checksum);
}

#[test]
fn a_member_that_is_not_authoritative_becomes_a_replica_and_changes_nothing_else() {
    let mut state = with(record("a"));
    let takeover = SystemMetadata {
        rights_holder: name("CN=Thief"),
        authoritative_member_node: some("dryad"),
        ..record("a")
    };
    state.deliver("dryad", takeover.clone()).unwrap();
    state.deliver("dryad", takeover).unwrap();

    assert_eq!(state.replicas("a"), ["knb Completed", "dryad Completed"]);
    assert_eq!(
        SystemMetadata { replicas: Vec::new(), serial_version: Some(7), ..state.meta("a") },
        record("a")
    );
    assert_eq!(state.events(), ["1 Created a", "2 Replicated a"]);
}

#[test]
fn a_v1_authority_changes_only_obsoleted_by_and_archived() {
    let original = SystemMetadata { authoritative_member_node: some("old"), ..record("a") };
    let mut state = with(original.clone());
    let before = state.meta("a");
    let changed = SystemMetadata {
        obsoleted_by: some("b"),
        archived: Some(true),
        rights_holder: name("CN=New"),
        size: 9,
        ..original.clone()
    };

    state.deliver("old", changed.clone()).unwrap();
    state.deliver("old", original).unwrap();

    let expected = SystemMetadata {
        obsoleted_by: some("b"),
        archived: Some(true),
        serial_version: Some(2),
        ..before
    };
    assert_eq!(state.meta("a"), expected);
    assert_eq!(
        state.deliver("old", SystemMetadata { obsoleted_by: some("c"), ..changed }),
        Err(Cause::IllegalChange)
    );
}

#[test]
fn a_v2_authority_may_make_each_of_these_changes_without_moving_date_or_version() {
    let edits: [Edit; 11] = [
        |meta| meta.rights_holder = name("CN=New"),
        |meta| meta.access_policy = Some(AccessPolicy::allowing(name("public"), Permission::Read)),
        |meta| meta.replication_policy = Some(ReplicationPolicy::default()),
        |meta| meta.format_id = name("other"),
        |meta| meta.media_type = Some(MediaType::default()),
        |meta| meta.file_name = some("a.csv"),
        |meta| meta.date_modified = some("1999-01-01"),
        |meta| meta.obsoletes = some("older"),
        |meta| meta.obsoleted_by = some("newer"),
        |meta| meta.series_id = some("series"),
        |meta| meta.archived = Some(true),
    ];
    for edit in edits {
        let (mut state, changed) = (with(record("a")), edited(record("a"), edit));
        state.deliver("knb", changed.clone()).unwrap();

        let kind = if changed.archived() { "Archived" } else { "Updated" };
        assert_eq!(state.events(), ["1 Created a".to_owned(), format!("2 {kind} a")]);
        assert_eq!(
            SystemMetadata { replicas: Vec::new(), ..state.meta("a") },
            SystemMetadata { serial_version: Some(2), ..changed }
        );
    }
}

#[test]
fn an_illegal_change_names_its_field_and_takes_nothing() {
    let settled = SystemMetadata {
        obsoletes: some("o"),
        obsoleted_by: some("n"),
        series_id: some("s"),
        archived: Some(true),
        ..record("a")
    };
    let edits: [(&str, Edit); 10] = [
        ("size went from 3 to 4", |meta| meta.size = 4),
        ("submitter", |meta| meta.submitter = some("CN=New")),
        ("dateUploaded", |meta| meta.date_uploaded = some("1999-01-01")),
        ("originMemberNode", |meta| meta.origin_member_node = some("dryad")),
        ("authoritativeMemberNode", |meta| meta.authoritative_member_node = some("dryad")),
        ("obsoletes", |meta| meta.obsoletes = some("x")),
        ("obsoletedBy went from n to nothing", |meta| meta.obsoleted_by = None),
        ("seriesId", |meta| meta.series_id = some("x")),
        ("archived", |meta| meta.archived = Some(false)),
        ("archived", |meta| meta.archived = None),
    ];
    for (named, edit) in edits {
        let mut state = with(settled.clone());
        let changed =
            SystemMetadata { file_name: some("legal.csv"), ..edited(settled.clone(), edit) };

        let failure = state.deliver_as("knb", "a", without_bytes(changed)).unwrap_err();
        assert!(
            failure.cause() == Cause::IllegalChange && failure.reason.contains(named),
            "{failure:?}"
        );
        assert_eq!(state.meta("a").file_name, None);
    }
}

#[test]
fn what_is_the_coordinators_own_or_only_spelt_differently_is_no_change() {
    let mut state = with(record("a"));
    let Checksum { algorithm, value } = record("a").checksum;
    let respelt = SystemMetadata {
        serial_version: Some(99),
        replicas: vec![Replica::default()],
        archived: Some(false),
        checksum: Checksum { algorithm: algorithm.to_lowercase(), value: value.to_uppercase() },
        ..record("a")
    };
    state.deliver("knb", respelt).unwrap();
    assert_eq!(state.events(), ["1 Created a"]);
}

#[test]
fn a_format_that_becomes_metadata_brings_its_bytes() {
    let mut state = with(record("a"));
    state.deliver_as("knb", "a", without_bytes(eml("a"))).unwrap();
    assert_eq!(state.meta("a").format_id, "text/csv");

    state.deliver("knb", eml("a")).unwrap();
    assert_eq!(state.record("a").unwrap().blob, with_bytes(eml("a")).blob);
}

#[test]
fn a_change_closes_one_version_opens_the_next_and_is_told_to_the_other_holders() {
    let mut state = with(eml("a"));
    state.deliver("dryad", eml("a")).unwrap();
    state.told("knb");
    let before = state.record("a").unwrap();

    state.deliver("knb", SystemMetadata { file_name: some("a.xml"), ..eml("a") }).unwrap();

    let date_off = Some(state.record("a").unwrap().date_on);
    assert_eq!(HISTORY.all(&*state.view(), ()).unwrap().pop(), Some(Record { date_off, ..before }));
    assert_eq!(state.told("dryad"), ["changed a 3"]);
    assert_eq!(state.told("knb"), NOTHING);
    assert_eq!(state.notices("cn"), []);
}

#[test]
fn a_new_link_queues_its_other_end_if_that_lacks_the_link_back() {
    let mut state = with(record("a"));
    state.deliver("knb", record("c")).unwrap();
    state.deliver("knb", SystemMetadata { obsoleted_by: some("e"), ..record("d") }).unwrap();

    state
        .deliver(
            "knb",
            SystemMetadata { obsoletes: some("a"), obsoleted_by: some("c"), ..record("b") },
        )
        .unwrap();
    state.deliver("knb", SystemMetadata { obsoletes: some("d"), ..record("e") }).unwrap();

    assert_eq!(state.line("knb", Stage::Harvested), ["a", "c"]);
}

#[test]
fn a_provisional_record_gives_way_to_its_authoritys() {
    let mut state = TestState::new();
    let stale = SystemMetadata {
        submitter: some("CN=Wrong"),
        series_id: some("wrong"),
        obsoletes: some("b"),
        ..eml("a")
    };
    state.deliver("dryad", stale).unwrap();
    assert!(state.record("a").unwrap().provisional);

    state.deliver_as("knb", "a", without_bytes(eml("a"))).unwrap();

    assert!(!state.record("a").unwrap().provisional);
    assert_eq!(state.meta("a").submitter, eml("a").submitter);
    assert_eq!(state.replicas("a"), ["knb Completed", "cn Completed", "dryad Completed"]);
    assert_eq!(state.record("wrong"), None);
    assert_eq!(
        state.deliver("knb", SystemMetadata { obsoletes: some("a"), ..record("b") }),
        Ok(()),
        "its link is gone too"
    );
}

#[test]
fn a_provisional_copy_with_other_bytes_is_invalidated() {
    let mut state = TestState::new();
    state.deliver("dryad", with_other_bytes(eml("a"))).unwrap();

    state.deliver("knb", eml("a")).unwrap();

    assert_eq!(state.record("a").unwrap().blob, with_bytes(eml("a")).blob);
    assert_eq!(state.replicas("a"), ["knb Completed", "cn Completed", "dryad Invalidated"]);
    assert_eq!(state.events(), ["1 Created a", "2 Updated a"]);
    assert_eq!(state.told("dryad"), ["changed a 2"]);
}

#[test]
fn an_admin_can_move_authority_and_a_members_outdated_value_is_then_ignored() {
    let mut state = with(record("a"));
    let to_dryad = Action::MoveAuthority(MoveAuthority { pid: name("a"), to: name("dryad") });
    assert_eq!(state.try_run(to_dryad.clone()), Err(RefusalKind::Invalid), "it has no copy");
    state.deliver("dryad", record("a")).unwrap();
    state.run(to_dryad);
    assert_eq!([state.told("knb"), state.told("dryad")], [["changed a 3"], ["changed a 3"]]);

    state.deliver("dryad", SystemMetadata { file_name: some("taken"), ..record("a") }).unwrap();
    state.deliver("knb", SystemMetadata { file_name: some("ignored"), ..record("a") }).unwrap();

    assert_eq!(state.meta("a").file_name, some("taken"));
    assert_eq!(state.meta("a").authoritative_member_node, some("dryad"));
}
