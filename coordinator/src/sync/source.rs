//! What synchronization needs from a member, whatever protocol that speaks.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, HashSet};
use std::hash::{BuildHasher, RandomState};

use async_trait::async_trait;
use d1sync_node::disk::Blob;
use d1sync_proto::commands::{RegisterMember, Setback};
use d1sync_proto::dataone::{Checksum, SystemMetadata};
use d1sync_proto::state::{HarvestResult, Listed, Notice, Settings};
use d1sync_proto::{Pid, Timestamp};
use prost::Message;

use crate::cluster;

#[async_trait]
pub trait Source: Send + Sync {
    /// Hands `sink` each entry that has changed since `from`, once, and says whether that can be
    /// trusted to be all of them. Only trouble on our own side is an error.
    async fn list(
        &self,
        from: Option<Timestamp>,
        settings: &Settings,
        sink: &mut dyn Sink,
    ) -> cluster::Result<Listing>;

    async fn record(&self, pid: &Pid) -> Result<SystemMetadata, Fault>;

    /// The object's bytes, verified against this record.
    async fn bytes(&self, meta: &SystemMetadata) -> Result<Blob, Fault>;

    async fn checksum(&self, pid: &Pid, algorithm: &str) -> Result<Checksum, Fault>;

    /// A fault that is not transient means that the member has declined it for good.
    async fn notify(&self, notice: &Notice) -> Result<(), Fault>;

    /// What the member says about itself now, or why that cannot be had.
    async fn describe(&self) -> Result<RegisterMember, String>;

    /// An error means that the whole member is down.
    async fn probe(&self) -> Result<(), Fault>;
}

#[async_trait]
pub trait Sink: Send {
    /// The listing waits while this does.
    async fn take(&mut self, entries: Vec<Listed>) -> cluster::Result<()>;
}

#[derive(Debug)]
pub enum Fault {
    Member(Setback),
    /// No reason to count an attempt, or to blame the member.
    Ours(cluster::Error),
}

impl<E: Into<cluster::Error>> From<E> for Fault {
    fn from(error: E) -> Self {
        Self::Ours(error.into())
    }
}

#[derive(Default)]
pub struct Listing {
    pub result: HarvestResult,
    pub reason: Option<String>,
    pub passes: u32,
    pub malformed: u64,
    pub seen: Seen,
    pub newest: Option<Timestamp>,
    /// The member's own clock when the listing began.
    pub present: Option<Timestamp>,
}

/// What a listing has shown so far, as hashes: a few dozen bytes for each entry.
#[derive(Default)]
pub struct Seen {
    /// The last pass in which each PID was listed.
    pids: HashMap<[u64; 2], u32>,
    entries: HashSet<u64>,
    keys: [RandomState; 2],
}

pub struct Novelty {
    pub pid_in_this_pass: bool,
    pub entry_in_any_pass: bool,
}

impl Seen {
    pub fn note(&mut self, entry: &Listed, pass: u32) -> Novelty {
        let entry_in_any_pass = self.entries.insert(self.keys[0].hash_one(entry.encode_to_vec()));
        let pid_in_this_pass = match self.pids.entry(self.hash(&entry.pid)) {
            Entry::Occupied(mut last) => last.insert(pass) != pass,
            Entry::Vacant(first) => {
                first.insert(pass);
                true
            }
        };
        Novelty { pid_in_this_pass, entry_in_any_pass }
    }

    pub fn contains(&self, pid: &Pid) -> bool {
        self.pids.contains_key(&self.hash(pid))
    }

    pub fn pids(&self) -> u64 {
        self.pids.len() as u64
    }

    /// A PID counts once for each way in which it has been listed.
    pub fn entries(&self) -> u64 {
        self.entries.len() as u64
    }

    fn hash(&self, pid: &Pid) -> [u64; 2] {
        self.keys.each_ref().map(|key| key.hash_one(pid))
    }
}
