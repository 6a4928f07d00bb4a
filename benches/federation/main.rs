//! The benchmark: `cargo bench --bench federation`. docs/performance.md has its method and figures.

mod chart;
mod cluster;
mod etcd;
mod http;
mod member;
mod objects;
mod parts;
mod process;
mod report;

use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use clap::builder::PossibleValuesParser;
use d1sync_node::store::Kind;
use report::Report;
use tokio::runtime::Runtime;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[expect(clippy::expect_used, reason = "nothing can be measured without it")]
static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().expect("no runtime"));

type Part = fn(&Args, &mut Report) -> Result<()>;

const PARTS: [(&str, Part); 8] = [
    ("limits", parts::limits::run),
    ("throughput", parts::throughput::run),
    ("latency", parts::latency::run),
    ("failover", parts::failover::run),
    ("reads", parts::reads::run),
    ("growth", parts::growth::run),
    ("cache", parts::cache::run),
    ("large", parts::large::run),
];

/// Measures release builds of d1sync beside their baselines, in TMPDIR
#[derive(Parser)]
#[command(name = "cargo bench --bench federation --")]
struct Args {
    /// The parts to run [default: all but large]
    #[arg(value_parser = PossibleValuesParser::new(PARTS.map(|(name, _)| name)))]
    parts: Vec<String>,

    /// Print the figures as JSON at the end
    #[arg(long)]
    json: bool,

    /// Draw the rates of the throughput part into this SVG file
    #[arg(long, value_name = "FILE")]
    chart: Option<PathBuf>,

    /// The engines to measure
    #[arg(long, value_delimiter = ',', default_value = "sled,fjall")]
    engine: Vec<Kind>,

    /// How long the synthetic member waits before each answer; in the limits part, always 40ms
    #[arg(long, value_name = "TIME", default_value = "0s", value_parser = d1sync_node::config::duration)]
    delay: Duration,

    /// Sizes and times, in percent of those in the manual
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u64).range(1..=10_000))]
    percent: u64,

    /// Cargo passes it
    #[arg(long, hide = true)]
    bench: bool,
}

impl Args {
    fn scaled(&self, usual: u64) -> u64 {
        usual * self.percent / 100
    }

    /// For the parts that measure only one.
    fn best_engine(&self) -> Kind {
        if self.engine.contains(&Kind::Fjall) { Kind::Fjall } else { Kind::Sled }
    }
}

fn main() -> Result<()> {
    let (args, mut report) = (Args::parse(), Report::new());
    let is_wanted = |name: &str| match &args.parts[..] {
        [] => name != "large",
        named => named.iter().any(|part| part == name),
    };
    for (name, run) in PARTS.into_iter().filter(|(name, _)| is_wanted(name)) {
        report.part = name;
        run(&args, &mut report).with_context(|| format!("the {name} part failed"))?;
    }
    if let Some(path) = &args.chart {
        std::fs::write(path, chart::draw(&report))?;
    }
    if args.json {
        println!("{}", serde_json::to_string_pretty(&report)?);
    }
    Ok(())
}
