//! Coordinators: processes of the release build, with their default settings and real syncs.

use std::collections::HashSet;
use std::path::PathBuf;
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use d1sync_node::client::grpc;
use d1sync_node::store::Kind;
use d1sync_proto::v1::ReadEventsRequest;
use serde_json::Value;
use tempfile::TempDir;

use crate::member::Member;
use crate::objects::Objects;
use crate::process::{Process, free_addresses, output_of, quiet_folder, wait_until};
use crate::{RUNTIME, http};

pub const SECRET: &str = "benchmark";
const POLL_INTERVAL: Duration = Duration::from_millis(100);
const LONGEST_STANDSTILL: Duration = Duration::from_mins(5);

/// Seats count from 0 here.
pub struct Cluster {
    seats: Vec<Option<Process>>,
    /// Those of `--listen`, and then those of `--cluster-listen`.
    addresses: Vec<String>,
    engine: Kind,
    folder: TempDir,
}

pub fn d1sync() -> Command {
    let mut command =
        Command::new(std::env::var("D1_BINARY").unwrap_or(env!("CARGO_BIN_EXE_d1sync").to_owned()));
    command.env_clear().envs([("D1SYNC_ADMIN_TOKEN", SECRET), ("D1SYNC_TOKEN", SECRET)]);
    command
}

impl Cluster {
    /// With an index that is ready, and paused.
    pub fn start(size: usize, engine: Kind) -> Result<Self> {
        let (seats, addresses) = ((0..size).map(|_| None).collect(), free_addresses(2 * size));
        let mut cluster = Self { seats, addresses, engine, folder: quiet_folder()? };
        cluster.start_missing()?;
        cluster.run(&["index", "status", "--wait"])?;
        cluster.run(&["index", "pause"])?;
        Ok(cluster)
    }

    /// Returns once all are ready.
    pub fn start_missing(&mut self) -> Result<()> {
        let size = self.seats.len();
        for seat in 0..size {
            let peer = |seat| format!("--peer={}={}", seat + 1, self.addresses[size + seat]);
            let mut command = d1sync();
            command
                .args(["coordinator", "--log-format=json", "--data-dir"])
                .arg(self.data_dir(seat));
            command.args(["--listen", &self.addresses[seat], "--id", &(seat + 1).to_string()]);
            command
                .args(["--cluster-listen", &self.addresses[size + seat]])
                .args((0..size).map(peer));
            command.env("D1SYNC_ENGINE", self.engine.name());
            if self.seats[seat].is_none() {
                let log = self.folder.path().join(format!("{seat}.log"));
                self.seats[seat] = Some(Process::spawn(&mut command, log)?);
            }
        }
        wait_until("the coordinators", || {
            self.seats.iter_mut().flatten().try_for_each(Process::check_is_running)?;
            Ok((0..size).all(|seat| http::get_now(&self.url(seat, "readyz")).is_ok()))
        })
    }

    /// It is killed when it is dropped.
    pub fn take(&mut self, seat: usize) -> Result<Process> {
        self.seats[seat].take().context("it is not running")
    }

    pub fn processes(&self) -> impl Iterator<Item = &Process> {
        self.seats.iter().flatten()
    }

    /// Of the coordinator that has the most.
    pub fn memory(&self, name: &str) -> Result<f64> {
        self.processes().try_fold(0.0, |most, process| Ok(process.memory(name)?.max(most)))
    }

    pub fn processor_seconds(&self) -> Result<f64> {
        self.processes().map(Process::processor_seconds).sum()
    }

    pub fn data_dir(&self, seat: usize) -> PathBuf {
        self.folder.path().join(seat.to_string())
    }

    pub fn url(&self, seat: usize, path: &str) -> String {
        format!("http://{}/{path}", self.addresses[seat])
    }

    pub fn run(&self, arguments: &[&str]) -> Result<Value> {
        let output =
            output_of(d1sync().args(["--json", "--url", &self.url(0, "")]).args(arguments));
        Ok(serde_json::from_str(&output?)?)
    }

    pub fn client(&self, seat: usize) -> Result<grpc::Client> {
        let (url, secret) =
            (self.url(seat, "").parse().map_err(anyhow::Error::msg)?, SECRET.parse().ok());
        RUNTIME.block_on(grpc::connect(&url, secret.as_ref(), &http::no_tls()?))
    }

    pub fn leader(&self) -> Result<usize> {
        Ok(self.run(&["status"])?["leader"].as_u64().context("there is no leader")? as usize - 1)
    }

    pub fn add(&self, member: &Member, max_requests: u32) -> Result<()> {
        self.run(&["node", "add", &member.url, &format!("--max-requests={max_requests}")]).map(drop)
    }

    /// The values of these series, whose names are given without their prefix.
    pub fn metrics<const N: usize>(&self, seat: usize, names: [&str; N]) -> Result<[u64; N]> {
        let page = http::get_now(&self.url(seat, "metrics"))?;
        let value = |name: &str| {
            let series = format!("d1sync_{name} ");
            page.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok())
        };
        let values = Option::<Vec<u64>>::from_iter(names.map(value));
        values
            .and_then(|it| it.try_into().ok())
            .with_context(|| format!("no metric among {names:?}"))
    }

    /// Waits until each coordinator has so many objects, and all of these `lags` are zero there.
    pub fn wait_for(&self, objects: u64, lags: &[&str]) -> Result<()> {
        for seat in 0..self.seats.len() {
            self.follow(seat, "objects", |count| count >= objects)?;
            lags.iter().try_for_each(|lag| self.follow(seat, lag, |events| events == 0))?;
        }
        Ok(())
    }

    /// Until each has the records and the bytes, and the replication listener has seen them.
    pub fn wait_until_whole(&self, objects: u64) -> Result<()> {
        self.wait_for(objects, &["stored_objects_lag_events", "replication_lag_events"])
    }

    /// Waits for as long as the metric moves.
    pub fn follow(&self, seat: usize, name: &str, is_done: impl Fn(u64) -> bool) -> Result<()> {
        let mut last = (None, Instant::now());
        loop {
            let [value] = self.metrics(seat, [name])?;
            if is_done(value) {
                return Ok(());
            } else if last.0 != Some(value) {
                last = (Some(value), Instant::now());
            }
            let log = || self.seats[seat].as_ref().map(Process::log).unwrap_or_default();
            ensure!(last.1.elapsed() < LONGEST_STANDSTILL, "{name} stays at {value}: {}", log());
            std::thread::sleep(POLL_INTERVAL);
        }
    }

    /// That each listed object was created once, that the coordinators agree on every row, and that
    /// each has good bytes for all the science metadata and resource maps.
    pub fn check_has_all(&self, members: &[Member]) -> Result<()> {
        let mut client = self.client(0)?;
        let mut created = HashSet::new();
        RUNTIME.block_on(async {
            let mut events = client.read_events(ReadEventsRequest::default()).await?.into_inner();
            while let Some(event) = events.message().await? {
                let place = members.iter().position(|member| member.node() == event.node);
                let number = place.and_then(|it| members[it].state.objects.number_of(&event.pid));
                let is_new = number.is_some() && created.insert((place, number));
                ensure!(event.kind == "created" && is_new, "an unexpected event: {event:?}");
            }
            Ok(())
        })?;
        let listed: u64 = members.iter().map(Member::listed).sum();
        ensure!(created.len() as u64 == listed, "{} of {listed} objects arrived", created.len());

        let numbers = members.iter().flat_map(|member| 0..member.listed());
        let stored = numbers.filter(|&number| Objects::is_stored(number)).count();
        let verified = self.run(&["verify"])?;
        let has_bytes = |seat: usize| verified["coordinators"][seat]["blobs"] == stored;
        ensure!((0..self.seats.len()).all(has_bytes), "not all have {stored} blobs: {verified}");
        Ok(())
    }
}
