//! One index in one directory, on its way through the feed.
//!
//! An event only says which object to look at: what is indexed is always the current record. So an
//! object may be done twice, as after a crash, and the result is the same.

use std::collections::{BTreeSet, VecDeque};
use std::fs;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use d1sync_node::disk;
use d1sync_node::store::Read;
use d1sync_proto::cluster::IndexMark;
use d1sync_proto::state::{Place, Record};
use d1sync_proto::{Pid, XmlLimits};
use prost::Message;
use tantivy::indexer::IndexWriterOptions;
use tantivy::{IndexReader, IndexWriter, ReloadPolicy, Term};

use super::entry::{Content, Entry};
use super::layout::{self, Documents, OWNER, Salt};
use super::revisits::Revisits;
use super::snapshot::Snapshot;
use super::{Result, words};
use crate::cluster::blobs::Depot;
use crate::state::feed::Reader;
use crate::state::formats;
use crate::state::tables::{COUNTERS, RECORDS};

const WRITER_MEMORY: usize = 48 << 20;
/// A view of the state is held for no longer than this, and one object.
const LONGEST_STEP: Duration = Duration::from_millis(200);
const LONGEST_WAIT_FOR_COMMIT: Duration = Duration::from_secs(5);
/// This bounds the writer's queue, which itself counts only documents.
const MOST_BYTES_UNCOMMITTED: u64 = 128 << 20;
/// A commit syncs a dozen files. Resting after it leaves the disk to the Raft log.
const SHORTEST_REST: Duration = Duration::from_millis(250);
const RESTS_FOR_A_COMMIT: u32 = 4;

/// Where the bytes of objects come from.
pub struct Shelf<'a> {
    pub blobs: &'a Depot,
    pub limits: XmlLimits,
}

pub struct Generation {
    pub directory: PathBuf,
    /// As of the last commit.
    pub snapshot: Arc<Snapshot>,
    writer: IndexWriter,
    reader: IndexReader,
    mark: IndexMark,
    /// The objects to do next, and the place in the feed to which that takes us.
    to_do: VecDeque<Pid>,
    then: Place,
    is_at_end: bool,
    uncommitted: Option<(Instant, u64)>,
    rested_at: Instant,
    revisits: Revisits,
}

impl Generation {
    /// An empty one, which begins with a listing of the catalog.
    pub fn create(directory: PathBuf, store: &dyn Read, rebuilds: u64) -> Result<Self> {
        disk::create_directory(&directory)?;
        let index = tantivy::Index::create_in_dir(&directory, layout::schema())?;
        let seq = COUNTERS.get_or_default(store, ())?.last_event;
        let mark = IndexMark {
            layout: layout::VERSION,
            place: Place { seq, is_listing: true, ..Place::default() },
            rebuilds,
            is_live: false,
            salt: u64::from_le_bytes(d1sync_node::random()?),
        };
        Self::new(directory, index, mark)
    }

    /// Reads every file, so that damage is found here and not by a query. `None` if the index is of
    /// no use. An error says nothing against it: the disk may be full.
    pub fn open(directory: &Path) -> Result<Option<Self>> {
        match Self::check(directory) {
            Ok((index, mark)) => Self::new(directory.to_owned(), index, mark).map(Some),
            Err(error) => {
                tracing::warn!("discarding the search index {}: {error}", directory.display());
                Ok(None)
            }
        }
    }

    fn check(directory: &Path) -> Result<(tantivy::Index, IndexMark)> {
        let index = tantivy::Index::open_in_dir(directory)?;
        let payload = index.load_metas()?.payload.unwrap_or_default();
        let mark = BASE64_STANDARD.decode(payload).ok().and_then(|it| IndexMark::decode(&*it).ok());
        let is_ours = |mark: &IndexMark| mark.layout == layout::VERSION;
        let Some(mark) = mark.filter(is_ours).filter(|_| index.schema() == layout::schema()) else {
            return Err(io::Error::other("it is empty, or from another version").into());
        };
        match index.validate_checksum()?.iter().next() {
            Some(file) => Err(io::Error::other(format!("{} is corrupt", file.display())).into()),
            None => Ok((index, mark)),
        }
    }

    fn new(directory: PathBuf, mut index: tantivy::Index, mark: IndexMark) -> Result<Self> {
        index.set_tokenizers(words::analyzers());
        let options = IndexWriterOptions::builder().memory_budget_per_thread(WRITER_MEMORY);
        let reader: IndexReader =
            index.reader_builder().reload_policy(ReloadPolicy::Manual).try_into()?;
        Ok(Self {
            directory,
            snapshot: Arc::new(Snapshot::new(reader.searcher(), mark.clone())?),
            writer: index.writer_with_options(options.num_merge_threads(1).build())?,
            reader,
            to_do: VecDeque::new(),
            then: mark.place.clone(),
            mark,
            is_at_end: false,
            uncommitted: None,
            rested_at: Instant::now(),
            revisits: Revisits::new(),
        })
    }

    pub fn rebuilds(&self) -> u64 {
        self.mark.rebuilds
    }

    pub fn has_lost_the_feed(&self, store: &dyn Read) -> Result<bool> {
        Ok(self.then.seq < COUNTERS.get_or_default(store, ())?.trimmed_through())
    }

    /// It has reached the end of the feed, and has the bytes that are still arriving.
    pub fn is_ready(&mut self) -> Result<bool> {
        Ok(self.has_caught_up()
            && self.is_committed()
            && self.revisits.has_settled(&self.snapshot)?)
    }

    pub fn is_committed(&self) -> bool {
        self.uncommitted.is_none()
    }

    fn has_caught_up(&self) -> bool {
        self.is_at_end && self.to_do.is_empty()
    }

    /// Does a little work. Returns whether there is more to do right now.
    pub fn advance(&mut self, store: &dyn Read, shelf: &Shelf) -> Result<bool> {
        // After a crash the state is replayed, and must not take the index back with it.
        if COUNTERS.get_or_default(store, ())?.last_event < self.then.seq {
            return Ok(false);
        }
        if self.to_do.is_empty() {
            self.find_work(store, shelf)?;
        }
        let started = Instant::now();
        while started.elapsed() < LONGEST_STEP
            && !self.is_full()
            && let Some(pid) = self.to_do.pop_front()
        {
            self.index(store, shelf, &pid)?;
        }
        if self.to_do.is_empty() && self.mark.place != self.then {
            self.mark.place = self.then.clone();
            self.count_uncommitted(0);
        }
        Ok(!self.has_caught_up())
    }

    fn find_work(&mut self, store: &dyn Read, shelf: &Shelf) -> Result<()> {
        let Ok(page) = Reader::of_everything().page(store, self.then.clone())? else {
            return Ok(());
        };
        let mut pids: BTreeSet<_> = page.entries.iter().map(|it| it.0.pid().clone()).collect();
        if self.is_committed() {
            pids.extend(self.revisits.due(&self.snapshot, store, shelf.blobs)?);
        }
        self.is_at_end = page.is_at_end();
        (self.to_do, self.then) = (pids.into_iter().collect(), page.end);
        Ok(())
    }

    fn index(&mut self, store: &dyn Read, shelf: &Shelf, pid: &Pid) -> Result<()> {
        let schema = self.writer.index().schema();
        self.writer.delete_term(Term::from_field_text(schema.get_field(OWNER)?, pid.as_str()));
        self.count_uncommitted(0);
        let Some(record) = RECORDS.get(store, pid)? else { return Ok(()) };

        let format_type = formats::type_of(store, &record.meta.format_id)?;
        let content = shelf.content_of(&record, &format_type);
        let entry = Entry::new(&record.meta, &format_type, &content, shelf.limits);
        let documents = Documents::new(&schema, Salt(self.mark.salt), &record);
        self.writer.add_document(documents.object(&entry)?)?;
        for (member, values) in entry.links() {
            self.writer.add_document(documents.link(member, &values)?)?;
        }
        let read = if let Content::Bytes(bytes) = &content { bytes.len() } else { 0 };
        self.count_uncommitted((record.encoded_len() + read) as u64);
        Ok(())
    }

    fn count_uncommitted(&mut self, bytes: u64) {
        self.uncommitted.get_or_insert((Instant::now(), 0)).1 += bytes;
    }

    fn is_full(&self) -> bool {
        self.uncommitted.is_some_and(|(_, bytes)| bytes >= MOST_BYTES_UNCOMMITTED)
    }

    /// Returns whether there is a new snapshot.
    pub fn commit_if_due(&mut self) -> Result<bool> {
        let Some((since, _)) = self.uncommitted else { return Ok(false) };
        let is_wanted = self.has_caught_up() || since.elapsed() >= LONGEST_WAIT_FOR_COMMIT;
        let is_due = self.is_full() || is_wanted && Instant::now() >= self.rested_at;
        if is_due {
            self.commit()?;
        }
        Ok(is_due)
    }

    pub fn go_live(&mut self) -> Result<()> {
        self.mark.is_live = true;
        self.commit()
    }

    fn commit(&mut self) -> Result<()> {
        let started = Instant::now();
        let mut commit = self.writer.prepare_commit()?;
        commit.set_payload(&BASE64_STANDARD.encode(self.mark.encode_to_vec()));
        commit.commit()?;
        self.reader.reload()?;
        self.snapshot = Arc::new(Snapshot::new(self.reader.searcher(), self.mark.clone())?);
        self.uncommitted = None;
        self.rested_at = Instant::now()
            + (started.elapsed() * RESTS_FOR_A_COMMIT)
                .clamp(SHORTEST_REST, LONGEST_WAIT_FOR_COMMIT);
        Ok(())
    }

    pub fn remove(self) {
        let directory = self.directory.clone();
        drop(self);
        remove_directory(&directory);
    }
}

/// What is left behind is removed at the next start.
pub fn remove_directory(directory: &Path) {
    if let Err(error) = fs::remove_dir_all(directory) {
        tracing::warn!("cannot remove {}: {error}", directory.display());
    }
}

impl Shelf<'_> {
    fn content_of(&self, record: &Record, format_type: &str) -> Content {
        let skipped =
            |why: &str| Content::None(Some(format!("its content is not searched: {why}")));
        let limit = self.limits.max_bytes;
        match &record.blob {
            _ if format_type == "DATA" => Content::None(None),
            None => skipped("the coordinators keep no copy of it"),
            Some(_) if record.meta.size > limit => {
                skipped(&format!("it is past --max-indexed-size, which is {limit} bytes"))
            }
            Some(blob) => {
                let contents = self.blobs.open_verified(blob).ok().flatten();
                match contents.map(|contents| contents.read_up_to(limit)) {
                    Some(Ok(bytes)) => Content::Bytes(bytes.into()),
                    // A copy that cannot be read is replaced by the scrub, like one that is missing.
                    _ => Content::Awaited,
                }
            }
        }
    }
}
