//! What the cache has done since it started.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use d1sync_node::metrics::Page;

use super::repositories::Repository;
use super::store::Store;

#[derive(Default)]
pub struct Count(AtomicU64);

impl Count {
    pub fn add(&self, more: u64) {
        self.0.fetch_add(more, Ordering::Relaxed);
    }

    fn get(&self) -> u64 {
        self.0.load(Ordering::Relaxed)
    }
}

/// Of one repository.
#[derive(Default)]
pub struct Counts {
    pub hits: Count,
    pub misses: Count,
    pub passed_through: Count,
    pub told_to_wait: Count,
    pub downloads: Count,
    pub failed_downloads: Count,
    pub downloaded_bytes: Count,
    pub served_bytes: Count,
    pub saved_bytes: Count,
}

pub fn fill(page: &Page, store: &Store, repositories: &[Repository]) -> io::Result<()> {
    let each = || repositories.iter().map(|it| (it.definition.name.as_str(), &*it.counts));
    let requests = each().flat_map(|(name, it)| {
        [
            ([name, "hit"], it.hits.get()),
            ([name, "miss"], it.misses.get()),
            ([name, "passed"], it.passed_through.get()),
            ([name, "wait"], it.told_to_wait.get()),
        ]
    });
    let downloads = each().flat_map(|(name, it)| {
        [([name, "whole"], it.downloads.get()), ([name, "failed"], it.failed_downloads.get())]
    });
    let labels = ["repository", "result"];
    page.counters("cache_requests_total", "Requests for remote files.", labels, requests)?;
    page.counters("cache_downloads_total", "Downloads that have ended.", labels, downloads)?;

    let bytes = |name: &str, help: &str, count: fn(&Counts) -> &Count| {
        page.counters(name, help, ["repository"], each().map(|it| ([it.0], count(it.1).get())))
    };
    bytes("cache_downloaded_bytes_total", "Taken from sources.", |it| &it.downloaded_bytes)?;
    bytes("cache_served_bytes_total", "Of files, sent to readers.", |it| &it.served_bytes)?;
    bytes("cache_saved_bytes_total", "Served beyond what was downloaded.", |it| &it.saved_bytes)?;

    let under_way =
        repositories.iter().map(|it| ([&it.definition.name], it.downloads.under_way() as f64));
    page.gauges("cache_downloads_under_way", "Running or waiting.", ["repository"], under_way)?;

    let tally = store.tally();
    let evictions = [(["room"], tally.evicted_for_room), (["idle"], tally.evicted_as_idle)];
    page.counters("cache_evictions_total", "Files that were evicted.", ["cause"], evictions)?;
    page.gauge("cache_files", "The files that are kept.", tally.files as f64)?;
    page.gauge("cache_size_bytes", "What they add up to.", tally.bytes as f64)?;
    page.gauge("cache_max_size_bytes", "What they may add up to.", store.bounds.bytes as f64)
}
