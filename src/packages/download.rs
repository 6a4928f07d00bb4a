//! One object's bytes, from the first copy that proves good.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, anyhow, bail, ensure};
use d1sync_node::client::{CallError, Client};
use d1sync_node::config::Limits;
use d1sync_proto::dataone::{Algorithm, SystemMetadata, Verifier};
use d1sync_proto::package::ResourceMap;
use d1sync_proto::{NodeId, Version};
use tempfile::NamedTempFile;

use super::nodes::Nodes;
use super::progress;
use crate::output::{Output, printable};

/// A verified file in `folder`, which has no name yet, and the node that it came from.
pub async fn download(
    nodes: &Nodes,
    meta: &SystemMetadata,
    folder: &Path,
    output: Output,
) -> anyhow::Result<(NamedTempFile, NodeId)> {
    let pid = &meta.identifier;
    if !nodes.is_coordinator() {
        let file = from_one(&nodes.client, meta, folder, output).await?;
        return Ok((file, nodes.document.identifier.clone()));
    }
    let mut failures = Vec::new();
    for location in nodes.client.resolve(pid).await.context("cannot resolve it")?.locations {
        let node = location.node;
        let attempt = async {
            let client = if node == nodes.document.identifier {
                nodes.client.clone()
            } else if meta.is_public() {
                let speaks_v2 = location.versions.iter().any(|version| version == "v2");
                nodes.without_token(
                    &location.base_url,
                    if speaks_v2 { Version::V2 } else { Version::V1 },
                )?
            } else {
                nodes.as_user(&nodes.registered(&node).await?).await?
            };
            from_one(&client, meta, folder, output).await
        };
        match attempt.await {
            Ok(file) => {
                for failure in failures.iter().filter(|_| !output.json) {
                    eprintln!("warning: {}", printable(&format!("{pid}: {failure}")));
                }
                return Ok((file, node));
            }
            // Another copy would not fit either.
            Err(error) if matches!(error.downcast_ref(), Some(CallError::Local(_))) => {
                return Err(error);
            }
            Err(error) => failures.push(format!("{node}: {error:#}")),
        }
    }
    bail!("no node gave a good copy: {}", failures.join("; "))
}

pub fn algorithm_of(meta: &SystemMetadata) -> anyhow::Result<Algorithm> {
    let unknown = || anyhow!("it cannot be verified: its checksum is {}", meta.checksum);
    Algorithm::named(&meta.checksum.algorithm).ok_or_else(unknown)
}

async fn from_one(
    client: &Client,
    meta: &SystemMetadata,
    folder: &Path,
    output: Output,
) -> anyhow::Result<NamedTempFile> {
    let mut verifier = Verifier::new(meta.size, &meta.checksum).map_err(anyhow::Error::msg)?;
    let mut file = tempfile::Builder::new()
        .prefix(".d1sync-")
        .permissions(usual_permissions())
        .tempfile_in(folder)
        .map_err(CallError::Local)?;
    let name = meta.file_name.as_deref().unwrap_or(meta.identifier.as_str());
    let bar = progress("getting", name, meta.size, output)?;

    let mut reply = client.open_object(&meta.identifier).await?;
    while let Some(chunk) = reply.chunk(meta.size).await? {
        verifier.update(&chunk);
        file.write_all(&chunk).map_err(CallError::Local)?;
        bar.inc(chunk.len() as u64);
    }
    verifier.finish().map_err(anyhow::Error::msg)?;
    Ok(file)
}

/// What any new file gets, after the umask.
fn usual_permissions() -> std::fs::Permissions {
    std::os::unix::fs::PermissionsExt::from_mode(0o666)
}

pub async fn resource_map(
    nodes: &Nodes,
    meta: &SystemMetadata,
    output: Output,
) -> anyhow::Result<ResourceMap> {
    let limit = Limits::usual()?.max_object_size;
    ensure!(meta.size <= limit, "the resource map is past the limit of {limit} bytes");
    let (file, _) = download(nodes, meta, &std::env::temp_dir(), output).await?;
    Ok(ResourceMap::from_xml(&std::fs::read(file.path())?)?)
}
