//! One coordinator's part in `verify`: a digest of each table at a checkpoint, and a check of its
//! snapshot and its blobs.

use std::collections::BTreeMap;
use std::io;
use std::time::Duration;

use d1sync_node::blocking;
use d1sync_node::store::Read;
use d1sync_proto::cluster::{Inspection, TableDigest};
use d1sync_proto::dataone::Algorithm;
use tokio::time::timeout;

use super::{Cluster, Error, Result};

const TIME_TO_CATCH_UP: Duration = Duration::from_secs(20);

impl Cluster {
    pub async fn inspect(&self, checkpoint: u64) -> Result<Inspection> {
        timeout(TIME_TO_CATCH_UP, self.store.wait_until_applied(checkpoint)).await.ok();
        let Some(view) = self.store.take_checkpoint(checkpoint) else {
            return Err(Error::Unavailable("it was catching up; run verify again".to_owned()));
        };
        let tables = blocking(move || digests(&*view)).await?;

        let mut problems = Vec::from_iter(self.store.mend_snapshot().await?);
        let findings = self.scrub().await?;
        problems.extend(findings.problems);
        Ok(Inspection {
            done: true,
            tables,
            blobs: findings.blobs,
            bad_blobs: findings.bad,
            problems,
        })
    }
}

pub fn digests(store: &dyn Read) -> io::Result<Vec<TableDigest>> {
    let mut tables = BTreeMap::new();
    for row in store.scan_all() {
        let (key, value) = row?;
        let letter = key.first().copied().unwrap_or(0);
        let (rows, hasher) =
            tables.entry(letter).or_insert_with(|| (0, Algorithm::Sha256.hasher()));
        *rows += 1;
        for part in [key, value] {
            hasher.update(&(part.len() as u64).to_be_bytes());
            hasher.update(&part);
        }
    }
    let digests = tables.into_iter().map(|(letter, (rows, hasher))| TableDigest {
        table: letter.into(),
        rows,
        digest: hasher.finish().value,
    });
    Ok(digests.collect())
}
