//! The `d1sync` command line: arguments, output and wiring. The rules are in the other crates.

#![recursion_limit = "256"]

mod bridge;
mod cache;
mod certs;
mod commands;
mod config;
mod demo;
mod gocdb;
mod output;
mod packages;
mod serve;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Args, CommandFactory, Parser, Subcommand};
use commands::Target;
use d1sync_node::access::Secret;
use d1sync_node::client::BaseUrl;
use d1sync_node::config::Effective;
use d1sync_node::telemetry::{self, LogFormat};
use d1sync_node::tls::{Peers, Tls, TlsFiles};
use output::Output;
use tracing::level_filters::LevelFilter;

/// Keeps a federation of DataONE repositories in step.
#[derive(Parser)]
#[command(name = "d1sync", version)]
#[command(
    after_help = "Every flag is also a variable (--data-dir is D1SYNC_DATA_DIR) and a key in the --config file."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,

    #[command(flatten, next_help_heading = "Common options")]
    common: Common,
}

#[derive(Args)]
struct Common {
    /// The coordinator that a command calls; for some, a member, a region or a cache
    #[arg(long, global = true, default_value = "http://127.0.0.1:8080")]
    url: BaseUrl,

    /// The secret or token to show there; better given as D1SYNC_TOKEN
    #[arg(long, global = true, value_name = "SECRET")]
    token: Option<Secret>,

    #[command(flatten)]
    tls: TlsFiles,

    /// Print JSON
    #[arg(long, global = true)]
    json: bool,

    /// A TOML file whose keys are this command's flags
    #[arg(long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,

    /// error, warn, info, debug or trace [default: info for a server, else error]
    #[arg(long, global = true, value_name = "LEVEL")]
    log_level: Option<LevelFilter>,

    /// The form of the log
    #[arg(long, global = true, value_name = "FORMAT", default_value = "text")]
    log_format: LogFormat,
}

#[derive(Subcommand)]
enum Command {
    /// Run three coordinators and two members on loopback, with sample data
    Demo(demo::Args),
    #[command(flatten)]
    Serve(serve::Server),
    /// Load, read and delete the objects of the region at --url
    #[command(subcommand)]
    Gocdb(gocdb::Command),
    /// List, add and end the object types and link types of a coordinator or a region
    #[command(subcommand)]
    Type(gocdb::TypeCommand),
    /// Publish a folder as a data package on a member; run again, only what has changed
    Publish(packages::Publish),
    /// Download and verify an object, or a whole package
    Get(packages::Get),
    /// Feed an outside indexer
    #[command(subcommand)]
    Bridge(Box<bridge::Command>),
    /// Run a small certificate authority
    #[command(subcommand)]
    Certs(certs::Command),
    #[command(flatten)]
    Operate(commands::Command),
    /// Check or show a server's settings
    #[command(subcommand)]
    Config(config::Command),
    /// Print the script that completes these commands in a shell
    Completions { shell: clap_complete::Shell },
}

impl Command {
    fn cache_task(&self) -> Option<&cache::Task> {
        match self {
            Self::Serve(serve::Server::Cache(command)) => command.task(),
            _ => None,
        }
    }
}

/// Rows are many small blocks, made on one thread and freed on another, which is what it is built for.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let mut logs_json = false;
    let parsed = d1sync_node::config::parse(std::env::args_os().collect());
    let result = parsed.and_then(|(cli, effective): (Cli, _)| {
        let is_server = matches!(cli.command, Command::Serve(_) | Command::Bridge(_))
            && cli.command.cache_task().is_none();
        let usual = if is_server { LevelFilter::INFO } else { LevelFilter::ERROR };
        let (level, format) = (cli.common.log_level.unwrap_or(usual), cli.common.log_format);
        telemetry::start_logging(level, format);
        logs_json = format == LogFormat::Json && level != LevelFilter::OFF;
        run(cli, effective)
    });
    match result {
        Ok(()) => return ExitCode::SUCCESS,
        Err(error) if error.is::<output::ReaderGone>() => return ExitCode::SUCCESS,
        Err(error) if logs_json => tracing::error!("{error:#}"),
        Err(error) => eprintln!("error: {}", output::printable(&format!("{error:#}"))),
    }
    ExitCode::FAILURE
}

fn run(Cli { command, common }: Cli, effective: Effective) -> anyhow::Result<()> {
    let output = Output { json: common.json };
    let cache_task = command.cache_task().cloned();
    if let Some(cache::Task::Writer(writer)) = cache_task {
        return writer.run();
    }
    let runtime = tokio::runtime::Runtime::new()?;
    let result = runtime.block_on(async {
        let Common { url, token, tls: files, .. } = common;
        let target = || {
            anyhow::Ok(Target { url, token: token.clone(), tls: Tls::open(&files, Peers::Anyone)? })
        };
        if let Some(cache::Task::Warm(warm)) = cache_task {
            return warm.run(target()?, output).await;
        }
        match command {
            Command::Demo(args) => demo::run(args, output).await,
            Command::Serve(server) => server.with_tls(&files).run(token.clone(), output).await,
            Command::Gocdb(command) => command.run(target()?, output).await,
            Command::Type(command) => command.run(target()?, output).await,
            Command::Publish(command) => command.run(target()?, output).await,
            Command::Get(command) => command.run(target()?, output).await,
            Command::Bridge(command) => command.run(target()?, output).await,
            Command::Certs(command) => command.run(output),
            Command::Operate(command) => command.run(target()?, output).await,
            Command::Config(config::Command::Check(server)) => {
                config::check(&server.with_tls(&files), token.clone(), effective, output)
            }
            Command::Config(config::Command::Show(_)) => config::show(effective, output),
            Command::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut Cli::command(), "d1sync", &mut script);
                output::write(&String::from_utf8(script)?)
            }
        }
    });
    // Stores are closed as their last users are dropped, which a disk that hangs must not hold up.
    runtime.shutdown_timeout(Duration::from_secs(10));
    result
}
