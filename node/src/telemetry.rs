//! Logs, written to standard error so that standard output holds only results.

use std::io::stderr;

use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::prelude::*;

/// Libraries are heard only at `debug` and below: openraft reports every missed heartbeat as an
/// error, and whatever of theirs matters reaches our own code as one.
pub fn start_logging(level: LevelFilter) {
    let libraries = if level >= LevelFilter::DEBUG { LevelFilter::INFO } else { LevelFilter::OFF };
    let filter = Targets::new().with_default(libraries).with_target("d1sync", level);
    let lines = tracing_subscriber::fmt::layer().with_writer(stderr).with_target(false);
    tracing_subscriber::registry().with(lines).with(filter).init();
}
