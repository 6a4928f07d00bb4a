//! The tables from which DataONE's read API is answered, on a coordinator and on a member alike:
//! the current records, an index by date and an index by series. Plain functions over a store.

use std::collections::HashSet;
use std::io::Result;

use d1sync_proto::dataone::{ObjectList, Permission, SystemMetadata};
use d1sync_proto::state::{DateEntry, Record, Revision};
use d1sync_proto::{FormatId, NodeId, Pid, Timestamp};

use crate::access::Caller;
use crate::store::{Read, Table, Transaction};

/// By PID.
pub const RECORDS: Table<Record> = Table::new(b'r');
/// By date of modification and PID.
pub const BY_DATE: Table<DateEntry> = Table::new(b'd');
/// By series id and PID.
pub const SERIES: Table<Revision> = Table::new(b's');

/// Makes `record` current, in place of `replaced`.
pub fn put(txn: &mut Transaction, record: &Record, replaced: Option<&Record>) {
    if let Some(Record { meta: old, .. }) = replaced {
        BY_DATE.delete(txn, (modified(old), &old.identifier));
        if let Some(series) = &old.series_id {
            SERIES.delete(txn, (series, &old.identifier));
        }
    }
    let (meta, pid) = (&record.meta, &record.meta.identifier);
    RECORDS.put(txn, pid, record);
    let entry = DateEntry {
        pid: pid.clone(),
        format_id: meta.format_id.clone(),
        authority: meta.authoritative_member_node.clone(),
        public: Caller::Anonymous.may(Permission::Read, meta),
    };
    BY_DATE.put(txn, (modified(meta), pid), &entry);
    if let Some(series) = &meta.series_id {
        let revision = Revision {
            pid: pid.clone(),
            date_uploaded: meta.date_uploaded.unwrap_or_default(),
            obsoletes: meta.obsoletes.clone(),
            obsoleted_by: meta.obsoleted_by.clone(),
        };
        SERIES.put(txn, (series, pid), &revision);
    }
}

fn modified(meta: &SystemMetadata) -> Timestamp {
    meta.date_modified.unwrap_or_default()
}

pub fn is_series(store: &dyn Read, id: &Pid) -> Result<bool> {
    Ok(SERIES.first(store, id)?.is_some())
}

/// The newest upload among the revisions that no other revision of the series supersedes. It
/// depends on the set of records alone, and so not on the order in which they came.
pub fn head_of_series(store: &dyn Read, series: &Pid) -> Result<Option<Record>> {
    let revisions: Vec<Revision> = SERIES.scan(store, series).collect::<Result<_>>()?;
    let present: HashSet<_> = revisions.iter().map(|revision| &revision.pid).collect();
    let obsoleted: HashSet<_> = revisions.iter().flat_map(|revision| &revision.obsoletes).collect();
    let is_superseded = |revision: &Revision| {
        obsoleted.contains(&revision.pid)
            || revision.obsoleted_by.as_ref().is_some_and(|successor| present.contains(successor))
    };
    let head = revisions
        .iter()
        .max_by_key(|revision| (!is_superseded(revision), revision.date_uploaded, &revision.pid));
    head.map_or(Ok(None), |head| RECORDS.get(store, &head.pid))
}

/// The record of a PID, or of the head of a series.
pub fn find(store: &dyn Read, id: &Pid) -> Result<Option<Record>> {
    match RECORDS.get(store, id)? {
        Some(record) => Ok(Some(record)),
        None => head_of_series(store, id),
    }
}

/// The parameters of `listObjects`.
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

impl Query {
    fn takes(&self, format: &FormatId, authority: &Option<NodeId>) -> bool {
        self.format.as_ref().is_none_or(|wanted| wanted == format)
            && (self.authority.is_none() || self.authority == *authority)
    }
}

/// One page of the objects that the caller may read, oldest first. The total counts only those.
pub fn list(store: &dyn Read, query: &Query, caller: &Caller) -> Result<ObjectList> {
    let from = query.from.unwrap_or(Timestamp::MIN);
    let mut page = ObjectList { start: query.start, total: 0, objects: Vec::new() };
    let mut count = |pid: &Pid| {
        if page.total >= query.start && page.objects.len() < query.count {
            page.objects.extend(RECORDS.get(store, pid)?.map(|record| record.meta.object_info()));
        }
        page.total += 1;
        Result::Ok(())
    };

    if let Some(id) = &query.identifier {
        for meta in records_named(store, id)? {
            let date = modified(&meta);
            if from <= date
                && query.before.is_none_or(|before| date < before)
                && query.takes(&meta.format_id, &meta.authoritative_member_node)
                && caller.may(Permission::Read, &meta)
            {
                count(&meta.identifier)?;
            }
        }
        return Ok(page);
    }
    for entry in BY_DATE.between(store, from, query.before) {
        let entry = entry?;
        if query.takes(&entry.format_id, &entry.authority) && may_read(store, &entry, caller)? {
            count(&entry.pid)?;
        }
    }
    Ok(page)
}

fn may_read(store: &dyn Read, entry: &DateEntry, caller: &Caller) -> Result<bool> {
    Ok(match caller {
        _ if entry.public => true,
        Caller::Admin => true,
        Caller::Anonymous => false,
        Caller::Member(_) => {
            let record = RECORDS.get(store, &entry.pid)?;
            record.is_some_and(|record| caller.may(Permission::Read, &record.meta))
        }
    })
}

fn records_named(store: &dyn Read, id: &Pid) -> Result<Vec<SystemMetadata>> {
    let mut records = Vec::from_iter(RECORDS.get(store, id)?);
    for revision in SERIES.scan(store, id) {
        records.extend(RECORDS.get(store, &revision?.pid)?);
    }
    records.sort_by_key(|record| modified(&record.meta));
    Ok(records.into_iter().map(|record| record.meta).collect())
}
