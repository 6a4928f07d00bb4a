//! `token`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Context;
use d1sync_node::client::grpc::reply;
use d1sync_node::config::duration;
use d1sync_proto::v1::*;

use super::Session;
use crate::output::Text;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make a token for a subject, signed with the cluster's key
    Create {
        /// A distinguished name like CN=Name,DC=example,DC=org, or an ORCID URL
        subject: String,
        /// The one node that is to accept it [default: the coordinators and all their members]
        #[arg(long, value_name = "ID")]
        audience: Option<String>,
        /// How long it is good, at most 366d [default: 18h]
        #[arg(long, value_name = "TIME", value_parser = duration)]
        lifetime: Option<Duration>,
    },
    /// Print the public key with which tokens are checked
    Key,
    /// Replace the key, which ends every token that it has signed
    ReplaceKey {
        /// An RSA private key in PEM [default: a new one]
        #[arg(long, value_name = "FILE")]
        from: Option<PathBuf>,
    },
}

impl Command {
    pub(super) async fn run(self, Session { mut client, output }: Session) -> anyhow::Result<()> {
        match self {
            Self::Create { subject, audience, lifetime } => {
                let lifetime_seconds = lifetime.map(|lifetime| lifetime.as_secs());
                let request =
                    CreateTokenRequest { subject: Some(subject), audience, lifetime_seconds };
                output.show(&reply(client.create_token(request).await)?, |made, text| {
                    text.line(&made.token)
                })
            }
            Self::Key => {
                output.show(&reply(client.get_token_key(GetTokenKeyRequest {}).await)?, render_key)
            }
            Self::ReplaceKey { from } => {
                let read = |path: PathBuf| {
                    std::fs::read_to_string(&path)
                        .with_context(|| format!("cannot read {}", path.display()))
                };
                let request = ReplaceTokenKeyRequest { private_pem: from.map(read).transpose()? };
                output.show(&reply(client.replace_token_key(request).await)?, render_key)
            }
        }
    }
}

fn render_key(key: &TokenKey, text: &mut Text) {
    key.public_pem.lines().for_each(|line| text.line(line));
}
