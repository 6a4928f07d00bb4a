//! Reading through a layer of changes: a transaction's pending writes, or a view's old values.

use std::io::Result;
use std::iter::Peekable;
use std::ops::{Bound, Deref};

use super::{Batch, Read, Row, Rows};

/// A batch in the making. Dropping it discards the writes.
pub struct Transaction<'a> {
    base: &'a dyn Read,
    writes: Batch,
}

impl<'a> Transaction<'a> {
    pub fn new(base: &'a dyn Read) -> Self {
        Self { base, writes: Batch::new() }
    }

    pub(super) fn set(&mut self, key: Vec<u8>, value: Option<Vec<u8>>) {
        self.writes.insert(key, value);
    }

    /// Takes on the writes of a transaction that was nested in this one.
    pub fn absorb(&mut self, batch: Batch) {
        self.writes.extend(batch);
    }

    pub fn into_batch(self) -> Batch {
        self.writes
    }
}

impl Read for Transaction<'_> {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        self.writes.get(key).map_or_else(|| self.base.get(key), |value| Ok(value.clone()))
    }

    fn scan(&self, from: &[u8], before: &[u8]) -> Rows<'_> {
        overlay(self.base.scan(from, before), || &self.writes, from, before)
    }
}

/// The rows of `base` as `changes` alter them. The changes are consulted at each step, after the
/// base, because those of a view grow while it is being read.
pub(super) fn overlay<'a, Changes: Deref<Target = Batch>>(
    base: Rows<'a>,
    changes: impl Fn() -> Changes + 'a,
    from: &[u8],
    before: &[u8],
) -> Rows<'a> {
    let mut base = base.peekable();
    let (mut cursor, before) = (Bound::Included(from.to_vec()), before.to_vec());
    Box::new(std::iter::from_fn(move || {
        loop {
            base.peek();
            let change = changes()
                .range((cursor.clone(), Bound::Unbounded))
                .next()
                .filter(|(key, _)| **key < before)
                .map(|(key, value)| (key.clone(), value.clone()));
            let (key, value) = match earlier(&mut base, change)? {
                Ok(next) => next,
                Err(error) => return Some(Err(error)),
            };
            cursor = Bound::Excluded(key.clone());
            if let Some(value) = value {
                return Some(Ok((key, value)));
            }
        }
    }))
}

type Change = (Vec<u8>, Option<Vec<u8>>);

/// Whichever comes first, the base's next row or the change. On one key, the change wins.
fn earlier(base: &mut Peekable<Rows>, change: Option<Change>) -> Option<Result<Change>> {
    let as_change = |row: Result<Row>| row.map(|(key, value)| (key, Some(value)));
    let Some(change) = change else {
        return base.next().map(as_change);
    };
    match base.next_if(|row| row.as_ref().map_or(true, |(key, _)| *key <= change.0)) {
        Some(Ok((key, _))) if key == change.0 => Some(Ok(change)),
        Some(row) => Some(as_change(row)),
        None => Some(Ok(change)),
    }
}
