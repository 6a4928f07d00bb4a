//! Runs a server until it is told to stop.

use d1sync_coordinator::{Coordinator, Listeners};
use d1sync_member::Member;
use d1sync_member::cache::Cache;
use d1sync_member::region::{self, Region};
use d1sync_node::access::Secret;
use d1sync_node::tls::TlsFiles;
use serde::Serialize;
use tokio::signal::unix::{SignalKind, signal};

use crate::cache;
use crate::output::Output;

#[derive(Serialize)]
struct Started<'a> {
    role: &'a str,
    url: &'a str,
}

#[derive(clap::Subcommand)]
pub enum Server {
    /// Run a coordinator
    Coordinator(Box<d1sync_coordinator::Config>),
    /// Run a member node
    Member(Box<d1sync_member::Config>),
    /// Run a regional GOCDB
    Region(Box<region::Config>),
    /// Run a site cache, or warm one
    Cache(Box<cache::Command>),
}

impl Server {
    pub fn with_tls(mut self, files: &TlsFiles) -> Self {
        let server = match &mut self {
            Self::Coordinator(config) => &mut config.server,
            Self::Member(config) => &mut config.server,
            Self::Region(config) => &mut config.server,
            Self::Cache(command) => match &mut **command {
                cache::Command::Serve(config) => &mut config.server,
                cache::Command::Task(_) => return self,
            },
        };
        server.tls = files.clone();
        self
    }

    pub async fn run(self, token: Option<Secret>, output: Output) -> anyhow::Result<()> {
        let started =
            |role, url: &str| stop_signal().inspect(|_| announce(&Started { role, url }, output));
        match self {
            Self::Coordinator(config) => {
                let listeners = Listeners::bind(&config)?;
                let coordinator = Coordinator::open(*config, listeners).await?;
                let stop = started("coordinator", coordinator.base_url())?;
                coordinator.run(stop).await
            }
            Self::Member(config) => {
                let member = Member::open(*config, token).await?;
                let stop = started("member", member.base_url())?;
                member.run(stop).await
            }
            Self::Region(config) => {
                let region = Region::open(*config).await?;
                let stop = started("region", region.base_url())?;
                region.run(stop).await
            }
            Self::Cache(command) => {
                let cache = Cache::open(command.config()?.clone(), token).await?;
                let stop = started("cache", cache.base_url())?;
                cache.run(stop).await
            }
        }
    }
}

/// A server has no reason to stop if nobody reads this.
fn announce(started: &Started, output: Output) {
    output
        .show(started, |Started { role, url }, text| {
            text.line(format!("{role} listening on {url}"))
        })
        .ok();
}

/// Ctrl-C or SIGTERM, from the moment of this call on.
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    let (mut interrupt, mut terminate) =
        (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
