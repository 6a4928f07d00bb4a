//! The operator's commands. Each makes gRPC calls to a coordinator, and prints the answer.

mod backup;
mod cluster;
mod harvest;
mod node;
mod objects;
mod settings;
mod tasks;
mod token;

use clap::Subcommand;
pub use cluster::render_status;
use d1sync_node::access::Secret;
use d1sync_node::client::{BaseUrl, grpc};
use d1sync_node::tls::Tls;
pub use objects::render_event;

use crate::output::Output;

#[derive(Subcommand)]
pub enum Command {
    /// Show the coordinators, the members and their harvests
    Status,
    /// Add, inspect and steer member nodes
    #[command(subcommand)]
    Node(node::Command),
    /// Say where an identifier stands, and why
    Explain(objects::Explain),
    /// Print the feed of changes
    Events(objects::Events),
    /// Fetch an object now, ahead of harvested work
    Sync(tasks::Sync),
    /// Show the tasks that are running or waiting
    Queue(tasks::Queue),
    /// Show the failed tasks, by cause
    Failures(tasks::Failures),
    /// Run failed tasks again
    Retry(tasks::Retry),
    /// Make another member authoritative for an object that it holds
    MoveAuthority(objects::MoveAuthority),
    /// Change the table of object formats
    #[command(subcommand)]
    Format(settings::FormatCommand),
    /// Show the settings that all coordinators share, or change them
    Settings(settings::Settings),
    /// Make bearer tokens, and show or replace the key that signs them
    #[command(subcommand)]
    Token(token::Command),
    /// Inspect and change the set of coordinators
    #[command(subcommand)]
    Cluster(cluster::Command),
    /// Check that all coordinators have the same state, and good copies of the stored objects
    Verify,
    /// Copy the running cluster's state and stored objects into a folder
    Backup(backup::Backup),
    /// Fill an empty data directory from a backup, to found a new cluster
    Restore(backup::Restore),
}

/// The node that a command calls, and how the caller proves itself there.
pub struct Target {
    pub url: BaseUrl,
    pub token: Option<Secret>,
    pub tls: Tls,
}

impl Target {
    pub async fn connect(&self) -> anyhow::Result<grpc::Client> {
        grpc::connect(&self.url, self.token.as_ref(), &self.tls).await
    }
}

/// A connection to a coordinator, and where its answers go.
struct Session {
    client: grpc::Client,
    output: Output,
}

impl Command {
    pub async fn run(self, target: Target, output: Output) -> anyhow::Result<()> {
        let connect = async || anyhow::Ok(Session { client: target.connect().await?, output });
        match self {
            Self::Status => cluster::status(connect().await?).await,
            Self::Node(command) => command.run(connect().await?).await,
            Self::Explain(command) => command.run(connect().await?).await,
            Self::Events(command) => command.run(connect().await?).await,
            Self::Sync(command) => command.run(connect().await?).await,
            Self::Queue(command) => command.run(connect().await?).await,
            Self::Failures(command) => command.run(connect().await?).await,
            Self::Retry(command) => command.run(connect().await?).await,
            Self::MoveAuthority(command) => command.run(connect().await?).await,
            Self::Format(command) => command.run(connect().await?).await,
            Self::Settings(command) => command.run(connect().await?).await,
            Self::Token(command) => command.run(connect().await?).await,
            Self::Cluster(command) => command.run(connect().await?).await,
            Self::Verify => cluster::verify(connect().await?).await,
            Self::Backup(command) => command.run(connect().await?).await,
            Self::Restore(command) => command.run(output).await,
        }
    }
}
