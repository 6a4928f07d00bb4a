//! The engine for fast tests, and the model against which the others are checked.

use std::collections::BTreeMap;
use std::io::Result;
use std::sync::{Arc, Mutex};

use super::{Batch, Engine, Read, Rows, View};
use crate::lock;

#[derive(Default)]
pub struct MemoryEngine {
    /// Copied on a write, if a view is open.
    rows: Mutex<Arc<BTreeMap<Vec<u8>, Vec<u8>>>>,
}

struct MemoryView(Arc<BTreeMap<Vec<u8>, Vec<u8>>>);

impl Engine for MemoryEngine {
    fn view(&self) -> Result<View> {
        Ok(Box::new(MemoryView(lock(&self.rows).clone())))
    }

    fn write(&self, batch: Batch) -> Result<()> {
        let mut shared = lock(&self.rows);
        let rows = Arc::make_mut(&mut shared);
        for (key, value) in batch {
            match value {
                Some(value) => rows.insert(key, value),
                None => rows.remove(&key),
            };
        }
        Ok(())
    }

    fn replace_all(&self, rows: Rows<'_>) -> Result<()> {
        *lock(&self.rows) = Arc::new(rows.collect::<Result<_>>()?);
        Ok(())
    }

    fn flush(&self) -> Result<()> {
        Ok(())
    }
}

impl Read for MemoryView {
    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        Ok(self.0.get(key).cloned())
    }

    fn scan(&self, from: &[u8], before: &[u8]) -> Rows<'_> {
        let rows = self.0.range(from.to_vec()..before.max(from).to_vec());
        Box::new(rows.map(|(key, value)| Ok((key.clone(), value.clone()))))
    }
}
