//! The node at `--url`, and the way from it to a member.
//!
//! The user's token goes to `--url` and nowhere else, since whoever gets it could use it anywhere.
//! For a member it is exchanged, at the coordinator, for one that is good at that member alone.

use anyhow::Context;
use d1sync_node::client::{BaseUrl, Client, grpc};
use d1sync_node::config::Limits;
use d1sync_proto::dataone::{Node, NodeType};
use d1sync_proto::{NodeId, Subject, Version};

use crate::commands::Target;

pub struct Nodes {
    target: Target,
    /// Of the node at `--url`, with the user's token.
    pub client: Client,
    pub document: Node,
}

impl Nodes {
    /// A URL without a path is taken for one of our coordinators, or else for one of our members.
    pub async fn find(target: Target) -> anyhow::Result<Self> {
        let ask = async |path| {
            let client = Client::new(
                target.url.clone().or_path(path),
                Version::V2,
                Limits::usual()?,
                &target.tls,
            )?;
            let document = client
                .capabilities()
                .await
                .with_context(|| format!("no DataONE node answers at {}", target.url))?;
            anyhow::Ok((client.with_token(target.token.clone()), document))
        };
        let (client, document) = match ask("/cn").await {
            Err(_) if target.url != target.url.clone().or_path("/mn") => ask("/mn").await?,
            found => found?,
        };
        Ok(Self { target, client, document })
    }

    pub fn is_coordinator(&self) -> bool {
        self.document.node_type() == NodeType::Coordinator
    }

    /// Who the user will be taken for. With an admin's secret, that is the node itself.
    pub fn own_subject(&self) -> Subject {
        let by_certificate =
            self.target.tls.client_subject().filter(|_| self.target.url.is_https());
        let by_token = || self.target.token.as_ref()?.claimed_subject();
        by_certificate.or_else(by_token).unwrap_or_else(|| Subject::from(&self.document.identifier))
    }

    /// The document of a node that the coordinator knows.
    pub async fn registered(&self, node: &NodeId) -> anyhow::Result<Node> {
        Ok(self.client.registered_node(node).await?)
    }

    /// A client that shows the user's certificate, if there is one, but no token.
    pub fn without_token(&self, url: &str, version: Version) -> anyhow::Result<Client> {
        let url: BaseUrl = url.parse().map_err(anyhow::Error::msg)?;
        Ok(Client::new(url, version, Limits::usual()?, &self.target.tls)?)
    }

    /// A client that is known to `node` as the user, as far as that can safely be had. Its token
    /// is short-lived, so take a new client for each object.
    pub async fn as_user(&self, node: &Node) -> anyhow::Result<Client> {
        if node.identifier == self.document.identifier {
            return Ok(self.client.clone());
        }
        let client = self.without_token(&node.base_url, node.newest_version())?;
        let is_known = self.target.token.is_some() || self.target.tls.client_subject().is_some();
        if !is_known || !node.takes_tokens() || !client.base().is_private() {
            return Ok(client);
        }
        let Target { url, token, tls } = &self.target;
        let made = grpc::exchange_token(url, token.as_ref(), tls, &node.identifier).await?;
        Ok(client.with_token(Some(made)))
    }
}
