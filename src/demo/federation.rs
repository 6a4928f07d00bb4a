//! The demo's servers. They are the real ones, each with its own ports and directory, run as
//! tasks of one process so that nothing can outlive it.

use std::ffi::OsString;
use std::path::Path;

use clap::{Args, Command, FromArgMatches};
use d1sync_coordinator::{Coordinator, Listeners, PeerFlag};
use d1sync_member::Member;
use d1sync_node::access::Secret;
use d1sync_node::client::Client;
use d1sync_proto::Version;
use tokio::task::JoinSet;

const ANY_PORT: &str = "127.0.0.1:0";

pub struct Federation<'a> {
    pub root: &'a Path,
    /// The admin secret of every server.
    pub secret: Secret,
    pub servers: &'a mut JoinSet<anyhow::Result<()>>,
}

impl Federation<'_> {
    /// Returns their base URLs.
    pub async fn start_coordinators(&mut self, count: u64) -> anyhow::Result<Vec<String>> {
        let (mut bound, mut peers) = (Vec::new(), Vec::new());
        for seat in 1..=count {
            let flags = ["--id", &seat.to_string(), "--cluster-listen", ANY_PORT];
            let config: d1sync_coordinator::Config =
                self.config(&format!("coordinator-{seat}"), &flags)?;
            let listeners = Listeners::bind(&config)?;
            peers.extend(
                listeners
                    .cluster_address()
                    .map(|address| PeerFlag { seat, address: address.to_string() }),
            );
            bound.push((config, listeners));
        }
        let mut urls = Vec::new();
        for (mut config, listeners) in bound {
            config.peer.clone_from(&peers);
            let coordinator = Coordinator::open(config, listeners).await?;
            urls.push(coordinator.base_url().to_owned());
            self.servers.spawn(coordinator.run(std::future::pending()));
        }
        Ok(urls)
    }

    /// Starts a member that pushes to these coordinators, and returns a client that may publish.
    pub async fn start_member(
        &mut self,
        name: &str,
        coordinators: &[String],
    ) -> anyhow::Result<Client> {
        let id = format!("urn:node:{name}");
        let mut flags = vec!["--node-id", &id];
        flags.extend(coordinators.iter().flat_map(|url| ["--coordinator", url]));
        let config: d1sync_member::Config = self.config(name, &flags)?;
        let (limits, tls) = (config.server.limits, config.server.client_tls()?);

        let member = Member::open(config, Some(self.secret.clone())).await?;
        let client = Client::new(
            member.base_url().parse().map_err(anyhow::Error::msg)?,
            Version::V2,
            limits,
            &tls,
        )?;
        self.servers.spawn(member.run(std::future::pending()));
        Ok(client.with_token(Some(self.secret.clone())))
    }

    /// From flags alone: the user's own `D1SYNC_*` variables are not meant for these servers.
    fn config<T: Args + FromArgMatches>(&self, name: &str, flags: &[&str]) -> anyhow::Result<T> {
        let common = [name, "--listen", ANY_PORT, "--admin-token", self.secret.expose()];
        let mut words: Vec<OsString> = common.iter().chain(flags).map(OsString::from).collect();
        words.extend(["--data-dir".into(), self.root.join(name).into()]);
        Ok(T::from_arg_matches(
            &T::augment_args(Command::new("demo")).try_get_matches_from(words)?,
        )?)
    }
}
