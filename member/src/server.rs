//! A member's settings, and its life.

use std::net::TcpListener;
use std::sync::Arc;

use anyhow::Context;
use d1sync_node::access::Secret;
use d1sync_node::client::{BaseUrl, Client};
use d1sync_node::config::ServerConfig;
use d1sync_node::disk::DataDir;
use d1sync_node::{blocking, http};
use d1sync_proto::dataone::{
    MAX_REQUESTS_PROPERTY, Node, NodeState, NodeType, Property, Schedule, Services, Synchronization,
};
use d1sync_proto::{NodeId, Subject, Version};
use tokio_util::sync::CancellationToken;

use crate::api::{self, Api};
use crate::holdings::Holdings;
use crate::pusher::Pusher;

#[derive(Debug, Clone, clap::Args)]
pub struct Config {
    /// This member's name in the federation, like urn:node:NAME
    #[arg(long, value_name = "ID")]
    pub node_id: NodeId,

    /// A coordinator to tell of each change, with D1SYNC_TOKEN; give several for failover
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub coordinator: Vec<BaseUrl>,

    /// When it asks to be polled, as Quartz fields: sec min hour mday mon wday [year]
    #[arg(long, value_name = "CRON", default_value = "0 0/3 * * * ?")]
    pub schedule: Schedule,

    /// How many requests at once it asks the coordinators to keep to [default: their choice]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1024))]
    pub max_requests: Option<u32>,

    #[command(flatten)]
    pub server: ServerConfig,
}

impl Config {
    fn document(&self, base_url: String) -> Node {
        let limit = self.max_requests.map(|limit| Property {
            key: MAX_REQUESTS_PROPERTY.to_owned(),
            value: limit.to_string(),
            property_type: None,
        });
        Node {
            identifier: self.node_id.clone(),
            name: self.node_id.to_string(),
            description: "A d1sync member node".to_owned(),
            base_url,
            services: Some(Services::in_both_versions(&["MNCore", "MNRead", "MNStorage"])),
            synchronization: Some(Synchronization {
                schedule: self.schedule.clone(),
                ..Synchronization::default()
            }),
            subjects: vec![Subject::from(&self.node_id)],
            contact_subjects: vec![Subject::from(&self.node_id)],
            properties: Vec::from_iter(limit),
            synchronize: true,
            node_type: NodeType::Member.into(),
            state: NodeState::Up.into(),
            ..Node::default()
        }
    }
}

pub struct Member {
    api: Arc<Api>,
    listener: TcpListener,
    coordinators: Vec<Client>,
    server: ServerConfig,
}

impl Member {
    /// `token` goes to the coordinators, and to nobody else.
    pub async fn open(config: Config, token: Option<Secret>) -> anyhow::Result<Self> {
        blocking(move || {
            let (server, listener) = (config.server.clone(), config.server.bind()?);
            let directory = DataDir::open(&server.data_dir, "member")?;
            let holdings =
                Holdings::open(directory, config.node_id.clone(), !config.coordinator.is_empty())?;
            let admin = Secret::for_admin(server.admin_token.as_ref(), &server.data_dir)?;

            let mut coordinators = Vec::new();
            for url in &config.coordinator {
                let client = Client::new(url.clone().or_path("/cn"), Version::V2, server.limits)?;
                coordinators.push(client.with_token(token.clone()));
            }
            if token.is_none() && !coordinators.is_empty() {
                tracing::warn!(
                    "D1SYNC_TOKEN is not set, so the coordinators will refuse this member's pushes"
                );
            }
            let document = config.document(server.base_url(listener.local_addr()?, "/mn"));
            let api = Arc::new(Api {
                holdings: Arc::new(holdings),
                document,
                admin,
                limits: server.limits,
            });
            Ok(Self { api, listener, coordinators, server })
        })
        .await
    }

    pub fn base_url(&self) -> &str {
        &self.api.document.base_url
    }

    /// Serves until `shutdown`, and then until the requests under way have ended.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
        let Self { api, listener, coordinators, server } = self;
        let (stop, holdings) = (CancellationToken::new(), api.holdings.clone());
        let pushing = async {
            if !coordinators.is_empty() {
                let pushed =
                    stop.run_until_cancelled(Pusher { holdings, coordinators }.run()).await;
                pushed.transpose().context("cannot work through the outbox")?;
            }
            Ok(())
        };
        let serving = async {
            Ok(http::serve(listener, api::routes(api), server.trusted_proxy, stop.clone()).await?)
        };
        let stopping = async {
            shutdown.await;
            stop.cancel();
            anyhow::Ok(())
        };
        tokio::try_join!(pushing, serving, stopping).map(drop)
    }
}
