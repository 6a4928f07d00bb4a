//! Which fields of a record may change, and how. Contents are compared, because
//! members change records without moving the date or the serial version.

use std::fmt::Display;

use d1sync_proto::dataone::SystemMetadata;
use d1sync_proto::state::Record;
use d1sync_proto::{Pid, excerpt};

/// The updated record, or each change that is not allowed.
pub type Changed = Result<SystemMetadata, Vec<String>>;

/// In v1 the coordinator owns the record, and a member's copy may simply be behind.
pub fn from_v1(known: &SystemMetadata, fetched: &SystemMetadata) -> Changed {
    let mut illegal = Illegal::default();
    let mut meta = known.clone();
    if fetched.obsoleted_by.is_some() {
        illegal.unless_first("obsoletedBy", &known.obsoleted_by, &fetched.obsoleted_by);
        meta.obsoleted_by.clone_from(&fetched.obsoleted_by);
    }
    if fetched.archived() {
        meta.archived = Some(true);
    }
    illegal.or(meta)
}

pub fn from_v2(record: &Record, fetched: &SystemMetadata) -> Changed {
    let known = &record.meta;
    let mut illegal = Illegal::default();
    illegal.unless_same("size", &Some(known.size), &Some(fetched.size));
    illegal.unless_same("submitter", &known.submitter, &fetched.submitter);
    illegal.unless_same("dateUploaded", &known.date_uploaded, &fetched.date_uploaded);
    illegal.unless_same("originMemberNode", &known.origin_member_node, &fetched.origin_member_node);
    let claimed = &fetched.authoritative_member_node;
    if !claimed.as_ref().is_some_and(|node| record.former_authorities.contains(node)) {
        illegal.unless_same("authoritativeMemberNode", &known.authoritative_member_node, claimed);
    }
    illegal.unless_first("obsoletes", &known.obsoletes, &fetched.obsoletes);
    illegal.unless_first("obsoletedBy", &known.obsoleted_by, &fetched.obsoleted_by);
    illegal.unless_first("seriesId", &known.series_id, &fetched.series_id);
    if known.archived() && !fetched.archived() {
        illegal.0.push("archived went from true to false, but archiving is final".to_owned());
    }

    illegal.or(SystemMetadata {
        serial_version: known.serial_version,
        replicas: known.replicas.clone(),
        checksum: known.checksum.clone(),
        authoritative_member_node: known.authoritative_member_node.clone(),
        // "false" and nothing mean the same, and a change of spelling is no change.
        archived: if fetched.archived() { Some(true) } else { known.archived },
        ..fetched.clone()
    })
}

/// For a caller who sends a whole record. A member may spell its checksum in another algorithm, but
/// a caller who does has asked for a change.
pub fn by_request(record: &Record, sent: &SystemMetadata) -> Result<SystemMetadata, String> {
    if !record.meta.checksum.matches(&sent.checksum) {
        return Err("the checksum never changes".to_owned());
    }
    from_v2(record, sent).map_err(|illegal| illegal.join("; "))
}

/// Adds to `fetched` what can never be taken back, for a sender who may not have heard of it.
pub fn keep_what_is_final(known: &SystemMetadata, fetched: &mut SystemMetadata) {
    fetched.obsoletes = fetched.obsoletes.take().or(known.obsoletes.clone());
    fetched.obsoleted_by = fetched.obsoleted_by.take().or(known.obsoleted_by.clone());
    fetched.series_id = fetched.series_id.take().or(known.series_id.clone());
    if known.archived() {
        fetched.archived = Some(true);
    }
}

#[derive(Default)]
struct Illegal(Vec<String>);

impl Illegal {
    fn unless_same<T: PartialEq + Display>(
        &mut self,
        field: &str,
        old: &Option<T>,
        new: &Option<T>,
    ) {
        if old != new {
            self.note(field, old, new, "never changes");
        }
    }

    fn unless_first(&mut self, field: &str, old: &Option<Pid>, new: &Option<Pid>) {
        if old.is_some() && old != new {
            self.note(field, old, new, "is set only once");
        }
    }

    fn note<T: Display>(&mut self, field: &str, old: &Option<T>, new: &Option<T>, rule: &str) {
        let [old, new] = [old, new].map(|value| match value {
            Some(value) => excerpt(&value.to_string(), 100),
            None => "nothing".to_owned(),
        });
        self.0.push(format!("{field} went from {old} to {new}, but {rule}"));
    }

    fn or(self, meta: SystemMetadata) -> Changed {
        if self.0.is_empty() { Ok(meta) } else { Err(self.0) }
    }
}
