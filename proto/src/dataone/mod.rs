//! DataONE's types. The structs come from `dataone.proto`, so they are their own disk format;
//! the files beside this one give them their XML.

mod checksum;
mod exception;
mod formats;
mod identity;
mod listing;
mod log;
mod node;
mod query;
mod system_metadata;

pub use checksum::{Algorithm, Hasher, Verifier};
pub use exception::ExceptionKind;
pub use listing::{ListingEntry, ListingReader};

use crate::xml::{Document, Schema};
use crate::{NodeId, Pid, Subject};

include!(concat!(env!("OUT_DIR"), "/d1sync.dataone.rs"));

/// The property of a node document in which a member says how many requests it takes at once.
pub const MAX_REQUESTS_PROPERTY: &str = "d1sync_max_requests";
/// The property by which a member says that it takes tokens that are made out to it alone.
pub const TAKES_TOKENS_PROPERTY: &str = "d1sync_takes_tokens";
/// The property by which a member says that it serves `member.proto`.
pub const BULK_FETCH_PROPERTY: &str = "d1sync_bulk_fetch";
/// The property in which the coordinators publish the key of their tokens: its DER, in base64.
pub const TOKEN_KEY_PROPERTY: &str = "d1sync_token_key";

macro_rules! documents {
    ($($schema:ident: $($type:ty = $root:literal),+;)+) => {$($(
        impl Document for $type {
            const ROOT: &'static str = $root;
            const SCHEMA: Schema = Schema::$schema;
        }
    )+)+};
}

documents! {
    OfVersion: SystemMetadata = "systemMetadata", Node = "node", NodeList = "nodeList",
        ObjectFormat = "objectFormat", ObjectFormatList = "objectFormatList",
        Log = "log", LogEntry = "logEntry";
    V1: Pid = "identifier", NodeId = "nodeReference", Subject = "subject",
        AccessPolicy = "accessPolicy", AccessRule = "accessRule",
        Checksum = "checksum", ChecksumAlgorithmList = "checksumAlgorithmList",
        ObjectInfo = "objectInfo", ObjectList = "objectList",
        ObjectLocationList = "objectLocationList",
        Replica = "replica", ReplicationPolicy = "replicationPolicy",
        NodeReplicationPolicy = "nodeReplicationPolicy",
        Schedule = "schedule", Synchronization = "synchronization",
        Service = "service", Services = "services",
        ServiceMethodRestriction = "serviceMethodRestriction",
        Person = "person", Group = "group", Session = "session",
        SubjectInfo = "subjectInfo", SubjectList = "subjectList";
    V1_1: QueryEngineList = "queryEngineList", QueryEngineDescription = "queryEngineDescription";
    V2: MediaType = "mediaType", OptionList = "optionList", Property = "property";
    None: Exception = "error";
}
