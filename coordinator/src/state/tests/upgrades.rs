//! What a coordinator does with a log written by a newer one.

use prost::Message;

use super::*;
use crate::state::VERSION;

#[test]
fn a_command_from_a_newer_version_stops_the_state_machine_and_is_not_skipped() {
    let mut state = TestState::new();
    let mut bytes = Command { action: None, ..state.command(Action::Checkpoint(Checkpoint {})) }
        .encode_to_vec();
    prost::encoding::message::encode(999, &Nothing {}, &mut bytes);

    let error = state.apply(Command::decode(&*bytes).unwrap()).unwrap_err();
    assert!(error.to_string().starts_with("this d1sync is too old for its cluster"), "{error}");
}

#[test]
fn a_version_that_this_binary_does_not_know_stops_it_before_any_new_field_is_used() {
    let mut state = TestState::new();
    let raise = state.command(Action::RaiseVersion(RaiseVersion { version: VERSION + 1 }));

    let error = state.apply(raise).unwrap_err().to_string();
    assert!(error.contains(&format!("the cluster is at version {}", VERSION + 1)), "{error}");
    assert_eq!(FEDERATION.get_or_default(&*state.view(), ()).unwrap().version, VERSION);
}
