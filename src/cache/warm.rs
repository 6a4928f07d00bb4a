//! `cache warm`. The bytes stay at the cache; only word of their progress comes here.

use std::collections::{BTreeSet, VecDeque};
use std::time::Duration;

use anyhow::{Context, ensure};
use axum::http::header::ACCEPT;
use axum::http::{HeaderMap, HeaderValue};
use d1sync_member::cache::{Listing, Warmth, WarmthState};
use d1sync_node::client::PlainClient;
use d1sync_node::config::Limits;
use d1sync_proto::Pid;
use d1sync_proto::url::encode_path_segment;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use indicatif::MultiProgress;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::commands::Target;
use crate::output::{Output, counted, printable};
use crate::packages::progress;

const AT_ONCE: usize = 4;
/// Maps can name maps without end.
const MOST_OBJECTS: usize = 1_000_000;
/// For a cache that is too busy, or has no coordinator. A download that goes on is no such case.
const MOST_TRIES: u32 = 15;
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[derive(Clone, clap::Args)]
pub struct Warm {
    /// PIDs or series ids; that of a resource map stands for its package
    #[arg(required = true, value_name = "PID")]
    pids: Vec<Pid>,
    /// Of a resource map, fetch only the map itself
    #[arg(long)]
    no_package: bool,
}

#[derive(Default, Serialize)]
struct Report {
    objects: Vec<Warmed>,
    failed: Vec<Failed>,
}

#[derive(Serialize)]
struct Warmed {
    pid: String,
    size: u64,
    was_cached: bool,
}

#[derive(Serialize)]
struct Failed {
    pid: String,
    reason: String,
}

struct Warmer {
    cache: PlainClient,
    bars: MultiProgress,
    output: Output,
    wants_parts: bool,
    limits: Limits,
}

impl Warm {
    /// Goes on past an object that fails.
    pub async fn run(
        self,
        Target { url, token, tls }: Target,
        output: Output,
    ) -> anyhow::Result<()> {
        let limits = Limits::usual()?;
        let cache = PlainClient::new(url.clone(), limits, &tls)?;
        let greeting = async { cache.get("/", HeaderMap::new()).await?.bytes(1 << 20).await };
        let greeting = greeting.await.with_context(|| format!("no cache answers at {url}"))?;
        ensure!(greeting == b"d1sync cache\n", "the server at {url} is not a d1sync cache");
        let (cache, bars) = (cache.with_token(token), MultiProgress::new());
        let warmer = &Warmer { cache, bars, output, wants_parts: !self.no_package, limits };

        let (mut seen, mut report) = (BTreeSet::new(), Report::default());
        let mut waiting =
            VecDeque::from_iter(self.pids.into_iter().filter(|it| seen.insert(it.clone())));
        let mut running = FuturesUnordered::new();
        loop {
            let next = waiting.drain(..waiting.len().min(AT_ONCE - running.len()));
            running.extend(next.map(|pid| async move { (warmer.warm(&pid).await, pid) }));
            let Some((result, pid)) = running.next().await else { break };
            let line = match result {
                Ok((warmed, parts)) => {
                    waiting.extend(parts.into_iter().filter(|it| seen.insert(it.clone())));
                    ensure!(
                        seen.len() <= MOST_OBJECTS,
                        "that is past the limit of {MOST_OBJECTS} objects"
                    );
                    let how = if warmed.was_cached { "there already" } else { "fetched" };
                    let line = format!("{pid}  {} bytes, {how}", warmed.size);
                    report.objects.push(warmed);
                    line
                }
                Err(error) => {
                    report
                        .failed
                        .push(Failed { pid: pid.to_string(), reason: format!("{error:#}") });
                    format!("{pid}  failed: {error:#}")
                }
            };
            let done = report.objects.len() + report.failed.len();
            let line = format!("[{done}/{}] {line}", seen.len());
            warmer.bars.suspend(|| output.narrate(|text| text.line(line)))?;
        }

        output.show(&report, |Report { objects, .. }, text| {
            let bytes: u64 = objects.iter().map(|it| it.size).sum();
            text.line(format!("warmed {}, {bytes} bytes", counted(objects.len() as u64, "object")));
        })?;
        let (failed, all) = (report.failed.len(), counted(seen.len() as u64, "object"));
        ensure!(failed == 0, "{failed} of {all} could not be warmed");
        Ok(())
    }
}

impl Warmer {
    /// Also returns the parts, if it is a package.
    async fn warm(&self, pid: &Pid) -> anyhow::Result<(Warmed, Vec<Pid>)> {
        let path = format!("/dataone/{}", encode_path_segment(pid.as_str()));
        let bar = self.bars.add(progress("warming", pid.as_str(), 0, self.output)?);
        let mut was_cached = true;
        let warmth = loop {
            let warmth: Warmth = self.ask(&format!("{path}?warm")).await?;
            ensure!(warmth.state != WarmthState::TooLarge, "it is larger than the cache");
            was_cached &= warmth.state == WarmthState::Cached;
            if warmth.state != WarmthState::Downloading {
                break warmth;
            }
            bar.set_length(warmth.size);
            bar.set_position(warmth.received);
        };
        let mut parts = Vec::new();
        if warmth.is_package && self.wants_parts {
            let listing: Listing = self.ask(&format!("{path}/")).await?;
            parts = listing.entries.iter().map(|it| it.name.parse()).collect::<Result<_, _>>()?;
        }
        Ok((Warmed { pid: pid.to_string(), size: warmth.size, was_cached }, parts))
    }

    async fn ask<T: DeserializeOwned>(&self, path: &str) -> anyhow::Result<T> {
        let headers =
            HeaderMap::from_iter([(ACCEPT, HeaderValue::from_static("application/json"))]);
        let mut tries = 0;
        loop {
            tries += 1;
            match self.cache.get(path, headers.clone()).await {
                Ok(mut reply) => {
                    let json = reply.bytes(self.limits.max_listing_size).await?;
                    return Ok(serde_json::from_slice(&json)?);
                }
                Err(error) => match error.retry_after().filter(|_| tries < MOST_TRIES) {
                    Some(pause) => {
                        if tries == 1 && !self.output.json {
                            let said = printable(&error.to_string());
                            self.bars.suspend(|| eprintln!("warning: trying again: {said}"));
                        }
                        tokio::time::sleep(pause.min(LONGEST_PAUSE)).await;
                    }
                    None => return Err(error.into()),
                },
            }
        }
    }
}
