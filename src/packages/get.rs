//! `get`. Names of files come from strangers, so none may lead out of the folder, hide, or take the
//! place of a file that is there.

use std::collections::{BTreeSet, VecDeque};
use std::fs::File;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use d1sync_node::disk;
use d1sync_proto::Pid;
use d1sync_proto::dataone::SystemMetadata;
use d1sync_proto::package::RESOURCE_MAP_FORMAT;
use serde::Serialize;

use super::download::{algorithm_of, download, resource_map};
use super::nodes::Nodes;
use crate::commands::Target;
use crate::output::Output;

/// Of one name in a path, with room for a number.
const LONGEST_NAME_BYTES: usize = 200;
/// Maps can name maps without end.
const MOST_MAPS: usize = 1000;

#[derive(clap::Args)]
pub struct Get {
    /// A PID or a series id; that of a resource map stands for its package
    pid: Pid,
    /// The file to write, or the folder for a package [default: named after it, in this folder]
    #[arg(long, short, value_name = "PATH")]
    output: Option<PathBuf>,
    /// Of a resource map, get the map itself
    #[arg(long)]
    no_package: bool,
    /// Replace files that are there with other contents
    #[arg(long)]
    force: bool,
}

#[derive(Default, Serialize)]
struct Report {
    files: Vec<Got>,
    failed: Vec<Failed>,
}

#[derive(Serialize)]
struct Got {
    pid: String,
    path: PathBuf,
    size: u64,
    /// Absent if the file was there already.
    from: Option<String>,
}

#[derive(Serialize)]
struct Failed {
    pid: String,
    reason: String,
}

struct Getter {
    nodes: Nodes,
    force: bool,
    output: Output,
    report: Report,
    taken: BTreeSet<PathBuf>,
}

impl Get {
    pub async fn run(self, target: Target, output: Output) -> anyhow::Result<()> {
        let nodes = Nodes::find(target).await?;
        let cannot = || format!("cannot get {}", self.pid);
        let meta = nodes.client.system_metadata(&self.pid).await.with_context(cannot)?;
        let mut getter = Getter {
            nodes,
            force: self.force,
            output,
            report: Report::default(),
            taken: BTreeSet::new(),
        };

        if meta.format_id == RESOURCE_MAP_FORMAT && !self.no_package {
            let folder = self.output.clone().unwrap_or_else(|| safe_name(self.pid.as_str()).into());
            getter.package(meta, folder).await.with_context(cannot)?;
        } else {
            let path = match self.output.clone() {
                Some(folder)
                    if folder.is_dir() || folder.as_os_str().as_encoded_bytes().ends_with(b"/") =>
                {
                    folder.join(name_of(&meta))
                }
                given => given.unwrap_or_else(|| name_of(&meta).into()),
            };
            getter.file(&meta, path).await.with_context(cannot)?;
        }

        let Report { files, failed } = &getter.report;
        output.show(&getter.report, |_, text| {
            for Failed { pid, reason } in failed {
                text.line(format!("failed  {pid}: {reason}"));
            }
        })?;
        let parts = files.len() + failed.len();
        ensure!(
            failed.is_empty(),
            "{} of the package's {parts} parts could not be had",
            failed.len()
        );
        Ok(())
    }
}

impl Getter {
    /// Goes on past a part that fails. A map in the package gets a folder of its own.
    async fn package(&mut self, map: SystemMetadata, folder: PathBuf) -> anyhow::Result<()> {
        let mut maps_seen = BTreeSet::from([map.identifier.clone()]);
        let mut packages =
            VecDeque::from([(resource_map(&self.nodes, &map, self.output).await?, folder)]);
        while let Some((map, folder)) = packages.pop_front() {
            for (pid, part) in map.parts {
                let fetched = async {
                    let meta = self.nodes.client.system_metadata(&pid).await?;
                    let path = self.unused(folder.join(safe_path(part.location.as_deref(), &meta)));
                    if meta.format_id != RESOURCE_MAP_FORMAT {
                        return self.file(&meta, path).await;
                    }
                    ensure!(
                        maps_seen.len() < MOST_MAPS,
                        "the package is past the limit of {MOST_MAPS} maps"
                    );
                    if maps_seen.insert(meta.identifier.clone()) {
                        packages.push_back((
                            resource_map(&self.nodes, &meta, self.output).await?,
                            path,
                        ));
                    }
                    Ok(())
                };
                if let Err(error) = fetched.await {
                    self.report
                        .failed
                        .push(Failed { pid: pid.to_string(), reason: format!("{error:#}") });
                }
            }
        }
        Ok(())
    }

    /// Two parts may have one name. The parts come in a fixed order, so their numbers stay the same.
    fn unused(&mut self, wanted: PathBuf) -> PathBuf {
        let (mut path, mut number) = (wanted.clone(), 1);
        while !self.taken.insert(path.clone()) {
            number += 1;
            let name = wanted.file_name().unwrap_or_default().to_string_lossy();
            path = wanted.with_file_name(format!("{number}-{name}"));
        }
        path
    }

    async fn file(&mut self, meta: &SystemMetadata, path: PathBuf) -> anyhow::Result<()> {
        let mut from = None;
        if !self.is_there(meta, &path)? {
            let folder =
                path.parent().filter(|folder| *folder != Path::new("")).unwrap_or(Path::new("."));
            let cannot_write = || format!("cannot write {}", path.display());
            disk::create_directory(folder).with_context(cannot_write)?;
            let (file, node) = download(&self.nodes, meta, folder, self.output).await?;
            disk::persist(file, &path).with_context(cannot_write)?;
            from = Some(node.to_string());
        }
        let source =
            from.as_ref().map_or("there already".to_owned(), |node| format!("from {node}"));
        self.output.narrate(|text| {
            text.line(format!("{}  {} bytes, verified, {source}", path.display(), meta.size))
        })?;
        self.report.files.push(Got {
            pid: meta.identifier.to_string(),
            path,
            size: meta.size,
            from,
        });
        Ok(())
    }

    fn is_there(&self, meta: &SystemMetadata, path: &Path) -> anyhow::Result<bool> {
        let Some(found) = disk::if_present(path.metadata())? else { return Ok(false) };
        ensure!(found.is_file(), "{} is there, and is no plain file", path.display());
        if found.len() == meta.size
            && disk::checksum_of(File::open(path)?, algorithm_of(meta)?)?.matches(&meta.checksum)
        {
            return Ok(true);
        }
        if !self.force {
            bail!("{} is there with other contents; --force replaces it", path.display());
        }
        Ok(false)
    }
}

fn name_of(meta: &SystemMetadata) -> String {
    let given = meta.file_name.as_deref().and_then(|name| name.rsplit(['/', '\\']).next());
    safe_name(given.filter(|name| !name.is_empty()).unwrap_or(meta.identifier.as_str()))
}

fn safe_path(location: Option<&str>, meta: &SystemMetadata) -> PathBuf {
    let names =
        location.unwrap_or_default().split('/').filter(|name| !["", ".", ".."].contains(name));
    let path: PathBuf = names.map(safe_name).collect();
    if path.as_os_str().is_empty() { name_of(meta).into() } else { path }
}

fn safe_name(text: &str) -> String {
    let mut name = text.replace(|c: char| c.is_control() || "/\\".contains(c), "_");
    if name.starts_with(['.', '-']) {
        name.replace_range(..1, "_");
    }
    name.truncate(name.floor_char_boundary(LONGEST_NAME_BYTES));
    name
}
