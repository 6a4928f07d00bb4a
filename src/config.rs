//! `config check` and `config show`: a server's settings, without starting it.

use d1sync_node::access::Secret;
use d1sync_node::config::{Effective, Setting};
use serde_json::json;

use crate::output::{Output, Text};
use crate::serve::Server;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a server's settings and the files that they name, without starting it
    #[command(subcommand)]
    Check(Server),
    /// Print a server's settings as a --config file, with where each comes from
    #[command(subcommand)]
    Show(Server),
}

/// Flags that every command has, and that are no setting of a server's.
const OF_THE_COMMAND: [&str; 3] = ["config", "json", "url"];

pub fn check(
    server: &Server,
    token: Option<Secret>,
    Effective { unused_variables, .. }: Effective,
    output: Output,
) -> anyhow::Result<()> {
    match server {
        Server::Coordinator(config) => config.check(),
        Server::Member(config) => config.check(token),
        Server::Region(config) => config.check(),
        Server::Cache(command) => command.config()?.check(),
    }?;
    output.show(&json!({"ok": true, "unused_variables": unused_variables}), |_, text| {
        for name in &unused_variables {
            text.line(format!("warning: {name} is set, but this server does not read it"));
        }
        text.line("the settings are sound");
    })
}

pub fn show(mut effective: Effective, output: Output) -> anyhow::Result<()> {
    effective.settings.retain(|setting| !OF_THE_COMMAND.contains(&setting.key.as_str()));
    effective.settings.sort_by(|one, other| one.key.cmp(&other.key));
    output.show(&effective, render)
}

fn render(effective: &Effective, text: &mut Text) {
    for Setting { key, value, source } in &effective.settings {
        text.line(match value {
            // Strings, booleans and lists are spelt the same in JSON as in TOML.
            Some(value) => format!("{key} = {}  # {source}", json!(value)),
            None => format!("# {key} is a secret  # {source}"),
        });
    }
    for name in &effective.unused_variables {
        text.line(format!("# {name} is set, but this server does not read it"));
    }
}
