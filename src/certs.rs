//! `certs`: a folder with an authority, and the certificates that it has issued.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, ensure};
use d1sync_node::config::duration;
use d1sync_node::disk;
use d1sync_node::tls::authority::{Authority, Pair};
use d1sync_proto::{NodeId, Subject};
use serde::Serialize;

use crate::output::{Output, or_dash, row};

const AUTHORITY: &str = "ca";
const LIFE_OF_AUTHORITY: Duration = Duration::from_hours(10 * 365 * 24);
const LOOPBACK: [&str; 3] = ["localhost", "127.0.0.1", "::1"];

#[derive(clap::Subcommand)]
pub enum Command {
    /// Make an authority, and the certificate that the coordinators share
    Init {
        #[command(flatten)]
        common: Common,
        /// What the coordinators call themselves
        #[arg(long, value_name = "ID", default_value = "urn:node:CN")]
        node_id: NodeId,
    },
    /// Make a certificate for a node or a person; it replaces any earlier one of that name
    Issue {
        /// The files are NAME.pem and NAME.key
        name: String,
        /// The node whose certificate it is
        #[arg(long, value_name = "ID", required_unless_present = "subject")]
        node_id: Option<NodeId>,
        /// Or any distinguished name, like CN=Name,DC=example,DC=org
        #[arg(long, value_name = "DN", conflicts_with = "node_id")]
        subject: Option<String>,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(clap::Args)]
pub struct Common {
    /// The authority's folder
    #[arg(long, value_name = "DIR", default_value = "certs")]
    dir: PathBuf,
    /// A name or address under which it serves [default: for a node, loopback; else none]
    #[arg(long, value_name = "HOST", value_delimiter = ',')]
    host: Vec<String>,
    /// How long the certificate is good
    #[arg(long, value_name = "TIME", default_value = "365d", value_parser = duration)]
    lifetime: Duration,
}

#[derive(Serialize)]
struct Made {
    subject: String,
    hosts: Vec<String>,
    certificate: PathBuf,
    key: PathBuf,
    authority: PathBuf,
}

impl Command {
    pub fn run(self, output: Output) -> anyhow::Result<()> {
        let made = match self {
            Self::Init { common, node_id } => {
                let (_, key) = paths(&common.dir, AUTHORITY);
                ensure!(
                    !key.exists(),
                    "{} exists; `d1sync certs issue` makes more certificates",
                    key.display()
                );
                let authority = Authority::create(LIFE_OF_AUTHORITY)?;
                let made = common.issue(
                    &authority,
                    "coordinator",
                    Subject::from(&node_id).as_str(),
                    true,
                )?;
                save(&common.dir, AUTHORITY, &authority)?;
                made
            }
            Self::Issue { name, node_id, subject, common } => {
                let is_plain = |c: char| c.is_alphanumeric() || "-_.".contains(c);
                ensure!(
                    name != AUTHORITY && !name.is_empty() && name.chars().all(is_plain),
                    "the name must be letters, digits, dots and hyphens, and not {AUTHORITY:?}"
                );
                let of_node = node_id.as_ref().map(|node| Subject::from(node).to_string());
                common.issue(
                    &load(&common.dir)?,
                    &name,
                    &of_node.or(subject).unwrap_or_default(),
                    node_id.is_some(),
                )?
            }
        };
        output.show(&made, |made, text| {
            let [certificate, key, authority] =
                [&made.certificate, &made.key, &made.authority].map(|path| path.display());
            let hosts = Some(made.hosts.join(", ")).filter(|hosts| !hosts.is_empty());
            text.rows([
                row!["subject", made.subject],
                row!["serves", or_dash(hosts)],
                row![
                    "flags",
                    format!("--tls-cert {certificate} --tls-key {key} --tls-ca {authority}")
                ],
            ]);
        })
    }
}

impl Common {
    fn issue(
        &self,
        authority: &Pair,
        name: &str,
        subject: &str,
        is_node: bool,
    ) -> anyhow::Result<Made> {
        let hosts = if is_node && self.host.is_empty() {
            LOOPBACK.map(str::to_owned).into()
        } else {
            self.host.clone()
        };
        let authority = Authority::open(authority)
            .with_context(|| format!("cannot use the authority in {}", self.dir.display()))?;
        let pair = authority.issue(subject, &hosts, self.lifetime)?;
        save(&self.dir, name, &pair)?;
        let (certificate, key) = paths(&self.dir, name);
        Ok(Made {
            subject: pair.subject()?,
            hosts,
            certificate,
            key,
            authority: paths(&self.dir, AUTHORITY).0,
        })
    }
}

fn paths(folder: &Path, name: &str) -> (PathBuf, PathBuf) {
    (folder.join(format!("{name}.pem")), folder.join(format!("{name}.key")))
}

fn save(folder: &Path, name: &str, pair: &Pair) -> anyhow::Result<()> {
    let (certificate, key) = paths(folder, name);
    disk::create_directory(folder)
        .and_then(|()| disk::replace_file(&certificate, pair.certificate.as_bytes()))
        .and_then(|()| fs::set_permissions(&certificate, fs::Permissions::from_mode(0o644)))
        .and_then(|()| disk::replace_file(&key, pair.key.as_bytes()))
        .with_context(|| format!("cannot write to {}", folder.display()))
}

fn load(folder: &Path) -> anyhow::Result<Pair> {
    let read = |path: PathBuf| {
        fs::read_to_string(&path).with_context(|| {
            format!("cannot read {}, which `d1sync certs init` makes", path.display())
        })
    };
    let (certificate, key) = paths(folder, AUTHORITY);
    Ok(Pair { certificate: read(certificate)?, key: read(key)? })
}
