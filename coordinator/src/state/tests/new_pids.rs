//! The rules for a PID that the catalog does not have.

use super::*;

fn in_series(pid: &str) -> SystemMetadata {
    SystemMetadata { series_id: some("series"), ..record(pid) }
}

/// A revision from another member, with another owner and submitter.
fn strangers(pid: &str) -> SystemMetadata {
    SystemMetadata {
        authoritative_member_node: some("dryad"),
        rights_holder: name("CN=Stranger"),
        submitter: some("CN=Stranger's clerk"),
        ..in_series(pid)
    }
}

fn linked(pid: &str, obsoletes: Option<&str>, obsoleted_by: Option<&str>) -> SystemMetadata {
    SystemMetadata {
        obsoletes: obsoletes.map(name),
        obsoleted_by: obsoleted_by.map(name),
        ..in_series(pid)
    }
}

#[test]
fn a_new_record_starts_at_version_one_with_only_the_copies_that_we_know_of() {
    let mut state = TestState::new();
    let claimed = vec![Replica {
        node: name("elsewhere"),
        status: ReplicationStatus::Completed.into(),
        verified: state.now,
    }];
    state.deliver("knb", SystemMetadata { replicas: claimed, ..record("data") }).unwrap();
    state.deliver("knb", eml("eml")).unwrap();

    assert_eq!(state.meta("data").serial_version, Some(1));
    assert_eq!(state.replicas("data"), ["knb Completed"]);
    assert_eq!(state.replicas("eml"), ["knb Completed", "cn Completed"]);
    assert_eq!(state.events(), ["1 Created data", "2 Created eml"]);
    assert_eq!(state.task("knb", "eml"), None);
}

#[test]
fn science_metadata_is_not_taken_without_its_bytes() {
    let mut state = TestState::new();
    state.deliver_as("knb", "eml", without_bytes(eml("eml"))).unwrap();

    assert_eq!(state.record("eml"), None);
    assert_eq!(state.line("knb", Stage::Pushed), ["eml"]);
}

#[test]
fn a_record_for_another_pid_is_refused() {
    let mut state = TestState::new();
    let failure = state.deliver_as("knb", "a", without_bytes(record("b"))).unwrap_err();
    assert_eq!(failure.reason, "knb was asked for a, but sent the record of b");
    assert_eq!(state.events(), NOTHING);
}

#[test]
fn each_missing_field_is_named() {
    let bare = SystemMetadata {
        submitter: None,
        date_uploaded: None,
        date_modified: None,
        origin_member_node: None,
        authoritative_member_node: None,
        ..record("a")
    };
    assert_eq!(
        TestState::new().deliver_as("knb", "a", without_bytes(bare)).unwrap_err().reason,
        "the record of a on knb is missing submitter, dateUploaded, dateSysMetadataModified, \
         originMemberNode, authoritativeMemberNode"
    );
}

#[test]
fn pids_and_series_ids_share_one_namespace() {
    let mut state = TestState::new();
    state.deliver("knb", in_series("a")).unwrap();

    assert_eq!(state.deliver("knb", record("series")), Err(Cause::IdentifierNotUnique));
    for taken in ["a", "b"] {
        assert_eq!(
            state.deliver("knb", SystemMetadata { series_id: some(taken), ..record("b") }),
            Err(Cause::SeriesTaken)
        );
    }
}

#[test]
fn a_series_is_open_to_its_member_its_people_and_those_who_may_change_its_head() {
    let joins = |granted: Option<(&str, Permission)>, node: &str, revision: SystemMetadata| {
        let mut state = TestState::new();
        let access_policy =
            granted.map(|(subject, permission)| AccessPolicy::allowing(name(subject), permission));
        state.deliver("knb", SystemMetadata { access_policy, ..in_series("head") }).unwrap();
        state.deliver(node, revision)
    };
    let change = Permission::ChangePermission;

    assert_eq!(joins(None, "dryad", strangers("b")), Err(Cause::SeriesTaken));
    assert_eq!(
        joins(Some(("CN=Stranger", Permission::Write)), "dryad", strangers("b")),
        Err(Cause::SeriesTaken)
    );
    assert_eq!(joins(None, "knb", strangers("b")), Ok(()));
    assert_eq!(
        joins(None, "dryad", SystemMetadata { rights_holder: name("CN=Owner"), ..strangers("b") }),
        Ok(())
    );
    assert_eq!(
        joins(None, "dryad", SystemMetadata { submitter: some("CN=Submitter"), ..strangers("b") }),
        Ok(())
    );
    assert_eq!(joins(Some(("CN=Stranger", change)), "dryad", strangers("b")), Ok(()));
    assert_eq!(joins(Some(("CN=Stranger's clerk", change)), "dryad", strangers("b")), Ok(()));
}

#[test]
fn a_stranger_cannot_join_a_series_by_an_update_either() {
    let mut state = TestState::new();
    state.deliver("knb", in_series("head")).unwrap();
    state.deliver("dryad", SystemMetadata { series_id: None, ..strangers("b") }).unwrap();
    assert_eq!(state.deliver("dryad", strangers("b")), Err(Cause::SeriesTaken));
}

#[test]
fn the_head_is_the_newest_upload_that_nothing_in_the_series_supersedes() {
    let head = |revisions: &[(SystemMetadata, &str)]| {
        let mut state = TestState::new();
        for (meta, uploaded) in revisions {
            state
                .deliver("knb", SystemMetadata { date_uploaded: some(uploaded), ..meta.clone() })
                .unwrap();
        }
        state.meta("series").identifier
    };
    let (early, late) = ("2020-01-01", "2021-01-01");

    assert_eq!(head(&[(linked("b", None, None), early), (linked("a", None, None), late)]), "a");
    assert_eq!(
        head(&[(linked("a", None, Some("b")), late), (linked("b", None, None), early)]),
        "b"
    );
    assert_eq!(
        head(&[(linked("a", None, None), late), (linked("b", Some("a"), None), early)]),
        "b"
    );
    assert_eq!(
        head(&[(linked("a", None, Some("unseen")), late), (linked("b", None, None), early)]),
        "a"
    );
    assert_eq!(
        head(&[
            (linked("a", None, None), early),
            (SystemMetadata { archived: Some(true), ..in_series("b") }, late)
        ]),
        "b"
    );
}

#[test]
fn no_record_may_close_a_cycle_whichever_end_states_the_links() {
    for (earlier, last) in [
        (vec![], linked("a", Some("a"), None)),
        (vec![], linked("a", None, Some("a"))),
        (vec![], linked("a", Some("b"), Some("b"))),
        (vec![linked("a", Some("b"), None)], linked("b", Some("a"), None)),
        (
            vec![linked("a", None, Some("b")), linked("b", None, Some("c"))],
            linked("c", None, Some("a")),
        ),
        // Through "x" and "y", which have not arrived.
        (vec![linked("a", Some("y"), Some("x"))], linked("b", Some("x"), Some("y"))),
        // By an update.
        (vec![linked("a", None, None), linked("b", Some("a"), None)], linked("a", Some("b"), None)),
    ] {
        let mut state = TestState::new();
        earlier.into_iter().for_each(|meta| state.deliver("knb", meta).unwrap());
        assert_eq!(state.deliver("knb", last.clone()), Err(Cause::ObsolescenceCycle), "{last:?}");
    }
}

fn register(state: &mut TestState, id: &str) {
    let format =
        ObjectFormat { id: name(id), format_type: "METADATA".into(), ..ObjectFormat::default() };
    state.run(Action::ImportFormats(ImportFormats { formats: vec![format] }));
    state.run(Action::RequeueFormats(RequeueFormats {}));
    assert_eq!(NEW_FORMATS.all(&*state.view(), ()).unwrap().len(), 0);
}

#[test]
fn an_unknown_format_is_taken_as_data_and_fetched_again_once_it_is_registered() {
    let (mut state, meta) =
        (TestState::new(), SystemMetadata { format_id: name("new"), ..record("a") });
    state.deliver("knb", meta.clone()).unwrap();
    assert_eq!(state.record("a").unwrap().blob, None);

    register(&mut state, "new");
    assert_eq!(state.line("knb", Stage::Harvested), ["a"]);
    state.deliver_as("knb", "a", with_bytes(meta)).unwrap();
    assert_eq!(state.replicas("a"), ["knb Completed", "cn Completed"]);
    assert_eq!(state.events(), ["1 Created a", "2 Updated a"]);
}

#[test]
fn a_setting_refuses_an_unknown_format_until_it_is_registered() {
    let mut state = TestState::new();
    state.run(Action::ChangeSettings(Settings {
        refuse_unknown_formats: Some(true),
        ..Settings::default()
    }));
    assert_eq!(
        state.deliver("knb", SystemMetadata { format_id: name("new"), ..record("a") }),
        Err(Cause::UnknownFormat)
    );

    register(&mut state, "new");
    assert_eq!(state.line("knb", Stage::Harvested), ["a"]);
}
