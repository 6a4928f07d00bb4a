//! `publish` and `get`, the commands for people who bring or fetch data. They speak DataONE's REST
//! API, so they work with other nodes than ours too.

mod download;
mod folder;
mod get;
mod nodes;
mod publish;

pub use get::Get;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
pub use publish::Publish;

use crate::output::{Output, printable};

/// A bar for one file's bytes. indicatif draws only on a terminal.
pub fn progress(verb: &str, name: &str, size: u64, output: Output) -> anyhow::Result<ProgressBar> {
    let bar = if output.json { ProgressBar::hidden() } else { ProgressBar::new(size) };
    let style = ProgressStyle::with_template(
        "{msg:40!} {wide_bar} {bytes}/{total_bytes} {bytes_per_sec} {eta}",
    )?;
    Ok(bar
        .with_style(style)
        .with_message(printable(&format!("{verb} {name}")))
        .with_finish(ProgressFinish::AndClear))
}
