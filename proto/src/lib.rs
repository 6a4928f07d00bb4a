//! Every wire and disk contract of d1sync. Nothing here opens a file or a socket.
//!
//! This crate is a part of the `d1sync` binary, and its Rust items are no interface of their own.
//! Programs build on the `.proto` files, the REST API and the command line.

#![doc(hidden)]

mod caller;
pub mod dataone;
pub mod gocdb;
mod health;
pub mod package;
pub mod science;
pub mod solr;
pub mod url;
mod values;
mod xml;

pub use values::{BlobId, FormatId, InvalidValue, NodeId, Pid, Subject, Timestamp, excerpt};
pub use xml::{Document, Error as XmlError, Limits as XmlLimits, Version};

/// The public gRPC API.
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/d1sync.v1.rs"));
}

/// The rows of the replicated tables.
pub mod state {
    include!(concat!(env!("OUT_DIR"), "/d1sync.state.rs"));

    impl Record {
        /// Whether that member has, has had, or has been asked to make a copy.
        pub fn has_been_on(&self, node: &crate::NodeId) -> bool {
            self.meta.replica_on(node).is_some() || self.former_holders.contains(node)
        }
    }

    impl Cause {
        /// Like `wrong_size`.
        pub fn name(self) -> String {
            self.as_str_name().trim_start_matches("CAUSE_").to_lowercase()
        }
    }

    impl Edit {
        /// Whether a member's record of this date is older than the edit.
        pub fn has_overtaken(&self, date: Option<crate::Timestamp>) -> bool {
            date.is_some_and(|date| {
                self.overtaken.contains(&date) || Some(date) < self.imported_date
            })
        }
    }
}

/// The site cache's records, and the calls to its writer.
pub mod cache {
    include!(concat!(env!("OUT_DIR"), "/d1sync.cache.rs"));
}

/// The commands in the Raft log.
#[expect(clippy::large_enum_variant, reason = "generated, and moved only a few times each")]
pub mod commands {
    include!(concat!(env!("OUT_DIR"), "/d1sync.commands.rs"));
}

/// Calls between coordinators, and Raft's records on disk.
#[expect(clippy::large_enum_variant, reason = "generated, and moved only a few times each")]
pub mod cluster {
    include!(concat!(env!("OUT_DIR"), "/d1sync.cluster.rs"));
}

#[cfg(test)]
mod tests {
    mod corpus;
    mod gocdb;
    mod packages;
    mod reading;
    mod samples;
    mod science;
}
