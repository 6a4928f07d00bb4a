//! Lists a member, again and again if need be, until a pass can be trusted.

use std::time::Duration;

use d1sync_node::client::{CallError, PageRequest};
use d1sync_node::config::Limits;
use d1sync_node::{backoff, blocking};
use d1sync_proto::dataone::{ListingEntry, ListingReader};
use d1sync_proto::state::{Fingerprint, HarvestResult, Listed, Settings};
use d1sync_proto::{Pid, Timestamp, excerpt};
use prost::Message;
use tokio::time::sleep;

use super::DataOne;
use super::paging::{Ending, Page, Pass};
use crate::cluster;
use crate::sync::source::{Fault, Listing, Sink};

const MOST_PASSES: u32 = 4;
const TRIES_FOR_A_PAGE: u32 = 5;
const LONGEST_PAUSE: Duration = Duration::from_mins(5);
const ENTRIES_AT_A_TIME: usize = 1000;
/// Far above any honest entry, and low enough that a thousand of them make a modest command.
const LARGEST_ENTRY_BYTES: usize = 8 << 10;

pub async fn list(
    source: &DataOne,
    from: Option<Timestamp>,
    settings: &Settings,
    sink: &mut dyn Sink,
) -> cluster::Result<Listing> {
    let mut lister =
        Lister { source, settings, sink, listing: Listing::default(), has_added: false };
    let (result, reason) = match lister.until_trusted(from).await {
        Ok(None) => (HarvestResult::Complete, None),
        Ok(doubt) => (HarvestResult::Incomplete, doubt),
        Err(Fault::Member(setback)) => (HarvestResult::Failed, Some(setback.failure.reason)),
        Err(Fault::Ours(error)) => return Err(error),
    };
    Ok(Listing { result, reason, ..lister.listing })
}

struct Lister<'a> {
    source: &'a DataOne,
    settings: &'a Settings,
    sink: &'a mut dyn Sink,
    listing: Listing,
    /// The current pass has shown an entry that no earlier one did.
    has_added: bool,
}

enum Trouble {
    Call(CallError),
    Ours(cluster::Error),
}

impl<E: Into<CallError>> From<E> for Trouble {
    fn from(error: E) -> Self {
        Self::Call(error.into())
    }
}

impl Lister<'_> {
    /// Why no pass could be trusted, if none could.
    async fn until_trusted(&mut self, from: Option<Timestamp>) -> Result<Option<String>, Fault> {
        let (node, most_entries) = (&self.source.node, self.settings.max_listing_entries());
        let mut doubt = "";
        while self.listing.passes < MOST_PASSES {
            self.listing.passes += 1;
            self.has_added = false;
            let mut pass = Pass::new(from, self.settings.page_size());
            let ending = loop {
                if let Some(ending) = self.step(&mut pass).await? {
                    break ending;
                }
                if self.listing.seen.entries() > most_entries {
                    return Ok(Some(format!(
                        "{node} lists more than max-listing-entries, {most_entries}"
                    )));
                }
            };
            doubt = match ending {
                Ending::Consistent => return Ok(None),
                Ending::Doubtful(_) if self.listing.passes > 1 && !self.has_added => {
                    return Ok(None);
                }
                Ending::Doubtful(doubt) => doubt,
                Ending::Stalled => "its pages do not advance",
            };
        }
        Ok(Some(format!("none of {MOST_PASSES} listings of {node} could be trusted: {doubt}")))
    }

    /// Reads the pass's next page, with retries.
    async fn step(&mut self, pass: &mut Pass) -> Result<Option<Ending>, Fault> {
        // A page that breaks off has had some of its PIDs noted, which the next try must count.
        let (mut new_pids, mut failures) = (0, 0);
        loop {
            let error = match self.read_page(pass.request(), &mut new_pids).await {
                Ok(page) => return Ok(pass.on_page(Page { new_pids, ..page })),
                Err(Trouble::Call(CallError::Local(error))) => return Err(error.into()),
                Err(Trouble::Ours(error)) => return Err(error.into()),
                Err(Trouble::Call(error)) => error,
            };
            let is_refusal = matches!(error.status(), Some(400 | 413 | 416 | 501));
            if is_refusal && pass.has_begun() {
                return Ok(pass.on_refusal());
            }
            if is_refusal && pass.try_fewer_parameters() {
                continue;
            }
            failures += 1;
            if failures == TRIES_FOR_A_PAGE || matches!(error, CallError::PastLimit(_)) {
                return Err(self.source.fault("listObjects", error));
            }
            let first = Duration::from_millis(self.settings.retry_first_ms());
            let asked_for = error.retry_after().unwrap_or_default().min(LONGEST_PAUSE);
            sleep(backoff(first, LONGEST_PAUSE, failures).max(asked_for)).await;
        }
    }

    /// The page is on our side before any of it is read. So a sink that waits for the queue to
    /// drain holds no request open, and leaves the member's whole limit to the workers.
    async fn read_page(
        &mut self,
        request: PageRequest,
        new_pids: &mut u64,
    ) -> Result<Page, Trouble> {
        let DataOne { client, scratch, limits, .. } = self.source;
        let download = self.source.call(client.list_objects(request, scratch)).await?;
        self.listing.present = self.listing.present.or(download.peer_time);
        let limits = *limits;
        let open = move || Ok(ListingReader::open(download.bytes.reader()?, limits.xml())?);
        let mut reader = blocking::<_, CallError>(open).await?;

        let mut page = Page { total: reader.total(), ..Page::default() };
        loop {
            let entries;
            (reader, entries) = blocking::<_, CallError>(move || {
                let entries =
                    std::iter::from_fn(|| reader.next_entry().transpose()).take(ENTRIES_AT_A_TIME);
                let entries = entries.map(|entry| Ok(listed(entry?, limits)));
                let entries = entries.collect::<Result<Vec<_>, CallError>>()?;
                Ok((reader, entries))
            })
            .await?;
            let is_last = entries.len() < ENTRIES_AT_A_TIME;
            let news = self.note(entries, &mut page, new_pids);
            self.sink.take(news).await.map_err(Trouble::Ours)?;
            if is_last {
                return Ok(page);
            }
        }
    }

    /// Adds entries to the facts of their page, and returns those that no pass has shown before.
    fn note(
        &mut self,
        mut entries: Vec<Listed>,
        page: &mut Page,
        new_pids: &mut u64,
    ) -> Vec<Listed> {
        entries.retain(|entry| {
            let date = entry.fingerprint.as_ref().map(|fingerprint| fingerprint.date_modified);
            page.entries += 1;
            page.first.get_or_insert_with(|| entry.pid.clone());
            page.last = Some(entry.pid.clone());
            page.is_unsorted |= date.is_some() && date < page.newest;
            page.oldest = page.oldest.into_iter().chain(date).min();
            page.newest = page.newest.max(date);

            let novelty = self.listing.seen.note(entry, self.listing.passes);
            *new_pids += u64::from(novelty.pid_in_this_pass);
            novelty.entry_in_any_pass
        });
        self.listing.newest = self.listing.newest.max(page.newest);
        self.listing.malformed +=
            entries.iter().filter(|entry| entry.fault.is_some()).count() as u64;
        self.has_added |= !entries.is_empty();
        entries
    }
}

/// A malformed entry with a legal identifier is fetched all the same: its record may be sound.
fn listed(entry: ListingEntry, limits: Limits) -> Listed {
    let (identifier, fingerprint, fault) = match entry {
        ListingEntry::Valid(info) => {
            let (date_modified, size) = (info.date_modified, info.size);
            let fingerprint = Fingerprint {
                date_modified,
                size,
                checksum: info.checksum,
                format_id: info.format_id,
            };
            let is_modest = fingerprint.encoded_len() <= LARGEST_ENTRY_BYTES;
            let fault = (!is_modest)
                .then(|| format!("it is past the limit of {LARGEST_ENTRY_BYTES} bytes"));
            (info.identifier.to_string(), is_modest.then_some(fingerprint), fault)
        }
        ListingEntry::Malformed { identifier, fault } => {
            (identifier.unwrap_or_default(), None, Some(fault))
        }
    };
    match limits.identifier(&identifier) {
        Ok(pid) => Listed { pid, fingerprint, fault, illegal_identifier: None },
        Err(illegal) => Listed {
            pid: Pid::or_stand_in(&identifier),
            fingerprint,
            fault: Some(illegal),
            illegal_identifier: Some(excerpt(&identifier, 2000)),
        },
    }
}
