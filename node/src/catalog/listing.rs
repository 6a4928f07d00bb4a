//! `listObjects`.

use std::io::Result;

use d1sync_proto::dataone::{ObjectList, SystemMetadata};
use d1sync_proto::state::{Caller, DateClass, DateEntry};
use d1sync_proto::{FormatId, NodeId, Pid, Timestamp};

use super::blocks::{self, BLOCKS, class_of, class_of_entry};
use super::{BY_DATE, RECORDS, SERIES, modified};
use crate::store::{Read, Table};

#[derive(Debug, Default)]
pub struct Query {
    pub from: Option<Timestamp>,
    pub before: Option<Timestamp>,
    pub format: Option<FormatId>,
    /// A PID or a series id.
    pub identifier: Option<Pid>,
    pub authority: Option<NodeId>,
    pub start: u64,
    pub count: usize,
}

/// One page of the objects that the caller may read, oldest first. The total counts only those.
pub fn list(store: &dyn Read, query: &Query, caller: &Caller) -> Result<ObjectList> {
    let page = ObjectList { start: query.start, total: 0, objects: Vec::new() };
    let mut listing = Listing { store, query, caller, page };
    match &query.identifier {
        Some(id) => listing.take_named(id)?,
        None => listing.take_by_date()?,
    }
    Ok(listing.page)
}

struct Listing<'a> {
    store: &'a dyn Read,
    query: &'a Query,
    caller: &'a Caller,
    page: ObjectList,
}

impl Listing<'_> {
    fn take_named(&mut self, id: &Pid) -> Result<()> {
        let mut records = Vec::from_iter(RECORDS.get(self.store, id)?);
        for revision in SERIES.scan(self.store, id) {
            records.extend(RECORDS.get(self.store, &revision?.pid)?);
        }
        let mut metas: Vec<SystemMetadata> =
            records.into_iter().map(|record| record.meta).collect();
        metas.sort_by_key(modified);
        for meta in metas {
            let date = modified(&meta);
            if self.query.from.is_none_or(|from| from <= date)
                && self.query.before.is_none_or(|before| date < before)
                && self.has(&class_of(&meta))
            {
                self.take(&meta.identifier)?;
            }
        }
        Ok(())
    }

    /// Reads the rows of the blocks that hold the page or straddle a date, and counts the others.
    fn take_by_date(&mut self) -> Result<()> {
        // Without dates, the bounds take in the first and the last block whole.
        let from = self.query.from.map_or(BY_DATE.key(()), |date| BY_DATE.key(date));
        let past_all = [blocks::end_of_index(), vec![0]].concat();
        let before = self.query.before.map_or(past_all, |date| BY_DATE.key(date));
        if BLOCKS.first(self.store, ())?.is_none() {
            return self.take_rows(&from, &before);
        }
        for block in BLOCKS.between(self.store, &from, None) {
            let block = block?;
            if block.first >= before {
                break;
            }
            let classes = block.classes.iter().filter(|class| self.has(class));
            let matches: u64 = classes.map(|class| class.count).sum();
            let is_inside = from <= block.first && block.last < before;
            if matches == 0 || is_inside && !self.wants_any_of_next(matches) {
                self.page.total += matches;
            } else {
                let (first, past_last) = blocks::bounds(&block);
                self.take_rows((&from).max(&first), (&before).min(&past_last))?;
            }
        }
        Ok(())
    }

    fn take_rows(&mut self, from: &[u8], before: &[u8]) -> Result<()> {
        if from >= before {
            return Ok(());
        }
        for row in self.store.scan(from, before) {
            let entry: DateEntry = Table::decode(&row?.1)?;
            let pid = entry.pid.clone();
            if self.has(&class_of_entry(self.store, entry)?) {
                self.take(&pid)?;
            }
        }
        Ok(())
    }

    fn has(&self, class: &DateClass) -> bool {
        let Query { format, authority, .. } = self.query;
        format.as_ref().is_none_or(|wanted| *wanted == class.format_id)
            && (authority.is_none() || *authority == class.authority)
            && (self.caller.speaks_for(class.authority.as_ref())
                || class.readers.iter().any(|reader| self.caller.is(reader)))
    }

    fn wants_any_of_next(&self, matches: u64) -> bool {
        self.page.objects.len() < self.query.count && self.page.total + matches > self.query.start
    }

    fn take(&mut self, pid: &Pid) -> Result<()> {
        if self.wants_any_of_next(1) {
            let record = RECORDS.get(self.store, pid)?;
            self.page.objects.extend(record.map(|record| record.meta.object_info()));
        }
        self.page.total += 1;
        Ok(())
    }
}
