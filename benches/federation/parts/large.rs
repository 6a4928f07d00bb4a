//! One coordinator with 5 million objects from 50 members, and its index.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use d1sync_node::store::Kind;
use serde_json::Value;

use crate::Args;
use crate::cluster::Cluster;
use crate::http::{self, percentile};
use crate::member::{Member, Options};
use crate::objects::{COMMON_WORD, Objects, RARE_WORD};
use crate::process::{Process, disk_use, wait_until};
use crate::report::{Report, figure};

const MEMBERS: u64 = 50;

pub fn run(args: &Args, report: &mut Report) -> Result<()> {
    let (each, engine) = (args.scaled(5_000_000) / MEMBERS, args.best_engine());
    let options = Options { offers_bulk: true, ..Options::default() };
    let start = |it| Member::start(&Arc::new(Objects::new(&format!("M{it}"), each)), options);
    let members = (0..MEMBERS).map(start).collect::<Result<Vec<_>>>()?;
    let (mut cluster, count) = (Cluster::start(1, engine)?, each * MEMBERS);
    let rate = |began: Instant| count as f64 / began.elapsed().as_secs_f64();

    // A few at a time, as members join a federation.
    let began = Instant::now();
    for (wave, members) in members.chunks(5).enumerate() {
        members.iter().try_for_each(|member| cluster.add(member, 4))?;
        cluster.wait_for(wave as u64 * 5 * each + 4 * each, &[])?;
    }
    cluster.wait_until_whole(count)?;
    let (loading, loading_memory) = (rate(began), cluster.memory("VmHWM")?);

    let began = Instant::now();
    cluster.run(&["index", "resume"])?;
    cluster.wait_for(count, &["index_lag_events"])?;
    let (indexing, indexing_memory) = (rate(began), cluster.memory("VmHWM")?);

    cluster.check_has_all(&members)?;
    let loaded = format!("{count} objects on {}, loading", engine.name());
    report.add(figure(loaded, loading, "objects/s"));
    report.add(figure("peak memory while loading", loading_memory, "MiB"));
    report.add(figure("indexing", indexing, "objects/s"));
    report.add(figure("peak memory, with mapped index files", indexing_memory, "MiB"));

    queries(&cluster, count, report)?;
    report.add(figure(
        "memory at the end, without mapped files",
        cluster.memory("RssAnon")?,
        "MiB",
    ));
    restarts(&mut cluster, engine, count, report)
}

fn queries(cluster: &Cluster, count: u64, report: &mut Report) -> Result<()> {
    let facets = "facet=true&facet.field=datasource&facet.field=formatId";
    let science = count / 10 * 3;
    for (name, path, expected) in [
        (
            "listObjects, a page of 1,000 at nine tenths",
            format!("object?start={}&count=1000", count / 10 * 9),
            format!("total=\"{count}\""),
        ),
        ("search, a rare word", format!("query/solr?wt=json&q={RARE_WORD}"), RARE_WORD.to_owned()),
        (
            "search, a word in all science metadata, with two facets",
            format!("query/solr?wt=json&q={COMMON_WORD}&{facets}"),
            format!("\"numFound\":{science}"),
        ),
    ] {
        let url = cluster.url(0, &format!("cn/v2/{path}"));
        let times = http::latencies(11, Duration::ZERO, async |_| {
            ensure!(http::get(&url).await?.contains(&expected), "{path} has no {expected}");
            Ok(())
        })?;
        report.add(figure(format!("{name}, median"), percentile(&times, 50), "ms"));
    }
    Ok(())
}

fn restarts(cluster: &mut Cluster, engine: Kind, count: u64, report: &mut Report) -> Result<()> {
    let mut restart = |cluster: &mut Cluster, name: &str| {
        let began = Instant::now();
        cluster.start_missing()?;
        report.add(figure(name, began.elapsed().as_secs_f64(), "s"));
        ensure!(cluster.metrics(0, ["objects"])? == [count], "objects are missing after a restart");
        Ok(began)
    };
    drop(cluster.take(0)?);
    restart(cluster, "restart after kill -9, until ready")?;
    cluster.take(0)?.terminate()?;
    let began = restart(cluster, "restart after SIGTERM, until ready")?;
    let search = cluster.url(0, &format!("cn/v2/query/solr?q={RARE_WORD}"));
    wait_until("a search", || Ok(http::get_now(&search).is_ok()))?;
    let until_search = began.elapsed().as_secs_f64();

    // A coordinator that finds its snapshot damaged takes a new one.
    let folder = cluster.data_dir(0);
    cluster.take(0)?.terminate()?;
    std::fs::write(folder.join("snapshot"), "")?;
    cluster.start_missing()?;
    let log = String::from_iter(cluster.processes().map(Process::log));
    let line = log.lines().find(|line| line.contains("took a snapshot")).context("no snapshot")?;
    let snapshot_seconds = serde_json::from_str::<Value>(line)?["seconds"].as_f64();
    let parts = [engine.name(), "snapshot", "log", "blobs", "index", ""];
    let on_disk = parts.map(|part| disk_use(&folder.join(part)) as f64 / count as f64);

    cluster.take(0)?.terminate()?;
    std::fs::remove_dir_all(folder.join(engine.name()))?;
    restart(cluster, "restart with tables to rebuild, as after a power cut")?;
    report.add(figure("restart after SIGTERM, until it searches", until_search, "s"));
    report.add(figure("a snapshot", snapshot_seconds.context("no time")?, "s"));
    for (part, bytes) in parts.into_iter().zip(on_disk) {
        report.add(figure(format!("disk for each object: ./{part}"), bytes, "bytes"));
    }
    Ok(())
}
