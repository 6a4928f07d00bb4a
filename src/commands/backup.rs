//! `backup` and `restore`.

use std::path::PathBuf;

use anyhow::bail;
use d1sync_coordinator::backup::{self, Summary};
use d1sync_node::blocking;

use super::Session;
use crate::output::{Output, Text};

#[derive(clap::Args)]
pub struct Backup {
    /// The folder; if it holds an earlier backup, only what is new is fetched
    folder: PathBuf,
    /// Take what this one coordinator has, for when the quorum is lost
    #[arg(long)]
    stale: bool,
}

impl Backup {
    pub(super) async fn run(self, Session { client, output }: Session) -> anyhow::Result<()> {
        let summary = backup::take(client, &self.folder, self.stale).await?;
        output.show(&summary, |summary, text| render("backed up", summary, text))?;
        if let Some(first) = summary.missing.first() {
            let more = summary.missing.len() - 1;
            bail!(
                "no coordinator within reach has the bytes of {first}, and of {more} more; the rest is saved for `restore --allow-missing`"
            );
        }
        Ok(())
    }
}

#[derive(clap::Args)]
pub struct Restore {
    /// The folder that `backup` wrote
    folder: PathBuf,
    /// The empty data directory of one of the new cluster's founders
    #[arg(long, value_name = "DIR")]
    data_dir: PathBuf,
    /// Take the newest state even if some objects' bytes are missing; the members are asked for those
    #[arg(long)]
    allow_missing: bool,
}

impl Restore {
    pub(super) async fn run(self, output: Output) -> anyhow::Result<()> {
        let summary =
            blocking(move || backup::restore(&self.folder, &self.data_dir, self.allow_missing))
                .await?;
        output.show(&summary, |summary, text| {
            render("restored", summary, text);
            text.line(
                "start a coordinator on this directory, and the other founders on empty ones",
            );
        })
    }
}

fn render(done: &str, summary: &Summary, text: &mut Text) {
    let Summary { index, objects, last_event, blobs, copied, .. } = summary;
    text.line(format!("{done} {objects} records up to event {last_event} (log index {index})"));
    text.line(format!("copied {copied} of {blobs} stored objects"));
}
