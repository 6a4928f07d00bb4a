//! `settings` and `format`.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, ensure};
use d1sync_node::client::grpc::reply;
use d1sync_proto::v1::{ChangeSettingsRequest, ImportFormatsReply, ImportFormatsRequest, Setting};

use super::Session;
use crate::output::row;

/// The largest document that a coordinator can be set to read.
const MAX_FILE_BYTES: u64 = 16 << 20;

#[derive(clap::Args)]
pub struct Settings {
    /// A change, which applies at once on every coordinator
    #[arg(value_name = "NAME=VALUE", value_parser = assignment)]
    changes: Vec<Setting>,
}

fn assignment(text: &str) -> Result<Setting, &'static str> {
    let (name, value) = text.split_once('=').ok_or("expected NAME=VALUE, like workers=32")?;
    Ok(Setting { name: name.to_owned(), value: value.to_owned(), description: String::new() })
}

impl Settings {
    pub(super) async fn run(self, Session { mut client, output }: Session) -> anyhow::Result<()> {
        let list =
            reply(client.change_settings(ChangeSettingsRequest { settings: self.changes }).await)?;
        output.show(&list, |list, text| {
            text.rows(
                list.settings
                    .iter()
                    .map(|setting| row![setting.name, setting.value, setting.description]),
            );
        })
    }
}

#[derive(clap::Subcommand)]
pub enum FormatCommand {
    /// Add or update the formats in an objectFormatList document, such as DataONE's own
    Import { file: PathBuf },
}

impl FormatCommand {
    pub(super) async fn run(self, Session { mut client, output }: Session) -> anyhow::Result<()> {
        let Self::Import { file } = self;
        let import = async {
            let mut xml = Vec::new();
            File::open(&file)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut xml)?;
            ensure!(
                xml.len() as u64 <= MAX_FILE_BYTES,
                "it is past the limit of {MAX_FILE_BYTES} bytes"
            );
            reply(client.import_formats(ImportFormatsRequest { xml }).await)
        };
        let imported = import.await.with_context(|| format!("cannot import {}", file.display()))?;
        output.show(&imported, |ImportFormatsReply { added, changed, unchanged, now_stored }, text| {
            text.line(format!("{added} formats added, {changed} changed, {unchanged} unchanged"));
            for format in now_stored {
                text.line(format!("{format} was DATA; `d1sync node harvest ID --refetch` gets the bytes of its objects"));
            }
        })
    }
}
