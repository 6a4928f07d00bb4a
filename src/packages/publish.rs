//! `publish`. Each file is a series, named after the package and the file's path, and the package
//! is the series of its resource map. So the member itself knows what has been published: a second
//! run asks for each head, and sends only what differs. The map goes last, and so never names a
//! part that is missing.

use std::fs::File;
use std::path::PathBuf;

use anyhow::{Context, bail, ensure};
use d1sync_node::client::{Client, Upload};
use d1sync_node::{disk, new_identifier};
use d1sync_proto::dataone::{
    AccessPolicy, AccessRule, Algorithm, Node, Permission, SystemMetadata,
};
use d1sync_proto::package::{Part, RESOURCE_MAP_FORMAT, ResourceMap};
use d1sync_proto::url::encode_path_segment;
use d1sync_proto::{FormatId, NodeId, Pid, Subject, Version};
use futures_util::TryStreamExt;
use serde::Serialize;
use tokio_util::io::ReaderStream;

use super::folder::{Entry, Folder, note_package_id, package_id};
use super::nodes::Nodes;
use super::progress;
use crate::commands::Target;
use crate::output::Output;

#[derive(clap::Args)]
pub struct Publish {
    /// A folder with one file of science metadata, and data files
    #[arg(value_name = "DIR")]
    folder: PathBuf,
    /// The member to publish on, if --url is a coordinator
    #[arg(long, value_name = "ID")]
    node: Option<NodeId>,
    /// The package's series id [default: as last time, or a new UUID]
    #[arg(long, value_name = "SID")]
    id: Option<Pid>,
    /// The science metadata, if it is not found by itself
    #[arg(long, value_name = "FILE")]
    metadata: Option<PathBuf>,
    /// Its format, if that is not detected
    #[arg(long, value_name = "FORMAT", requires = "metadata")]
    format: Option<FormatId>,
    /// Who owns the package [default: as last time, or the caller]
    #[arg(long, value_name = "SUBJECT")]
    rights_holder: Option<Subject>,
    /// Let only this subject or group read it, or public [default: as last time, or public]
    #[arg(long, value_name = "SUBJECT")]
    reader: Vec<Subject>,
    /// Let only its owner read it
    #[arg(long, conflicts_with = "reader")]
    private: bool,
}

#[derive(Serialize)]
struct Report {
    /// The series id of the resource map.
    package: String,
    node: String,
    /// The resource map is the last.
    objects: Vec<Published>,
}

#[derive(Serialize)]
struct Published {
    path: Option<String>,
    pid: String,
    series_id: String,
    format_id: String,
    size: u64,
    /// new, revised, rights changed or unchanged.
    action: &'static str,
}

struct Publisher<'a> {
    command: &'a Publish,
    nodes: Nodes,
    member: Node,
    package: Pid,
    /// The rights that a new part gets, in a record that is otherwise empty.
    usual: SystemMetadata,
    output: Output,
    objects: Vec<Published>,
}

impl Publish {
    pub async fn run(self, target: Target, output: Output) -> anyhow::Result<()> {
        let folder = Folder::read(&self.folder, self.metadata.as_deref(), self.format.as_ref())?;
        let nodes = Nodes::find(target).await?;
        let member = self.member(&nodes).await?;
        let package = package_id(&self.folder, self.id.as_ref())?;
        let usual = SystemMetadata {
            rights_holder: nodes.own_subject(),
            access_policy: Some(AccessPolicy::allowing(Subject::public(), Permission::Read)),
            ..SystemMetadata::default()
        };
        let mut publisher = Publisher {
            command: &self,
            nodes,
            member,
            package,
            usual,
            output,
            objects: Vec::new(),
        };
        publisher.publish(&folder).await?;

        let Publisher { package, member, objects, .. } = publisher;
        let report =
            Report { package: package.to_string(), node: member.identifier.to_string(), objects };
        output.show(&report, |Report { package, node, .. }, text| {
            text.line(format!("the package is {package} on {node}"));
        })
    }

    async fn member(&self, nodes: &Nodes) -> anyhow::Result<Node> {
        let here = &nodes.document.identifier;
        let member = match &self.node {
            Some(node) if nodes.is_coordinator() => nodes.registered(node).await?,
            None if nodes.is_coordinator() => {
                bail!("--url is a coordinator, so name the member with --node")
            }
            Some(node) if node != here => bail!("--url is {here}, and not {node}"),
            _ => nodes.document.clone(),
        };
        ensure!(
            member.newest_version() == Version::V2,
            "{} has only API v1, which has no series",
            member.identifier
        );
        Ok(member)
    }

    /// The rights of `base`, as far as the flags do not change them. Rules that give more than
    /// reading are not ours, and stay.
    fn with_rights(&self, base: &SystemMetadata, meta: SystemMetadata) -> SystemMetadata {
        let mut rules = base.access_policy.clone().unwrap_or_default().rules;
        if self.private || !self.reader.is_empty() {
            rules.retain(|rule| rule.permissions().any(|given| given > Permission::Read));
            rules
                .iter_mut()
                .for_each(|rule| rule.subjects.retain(|subject| !subject.is_symbolic()));
            rules.push(AccessRule {
                subjects: self.reader.clone(),
                permissions: vec![Permission::Read.into()],
            });
            rules.retain(|rule| !rule.subjects.is_empty());
        }
        SystemMetadata {
            rights_holder: self.rights_holder.clone().unwrap_or(base.rights_holder.clone()),
            access_policy: Some(AccessPolicy { rules }).filter(|policy| !policy.rules.is_empty()),
            ..meta
        }
    }
}

impl Publisher<'_> {
    async fn publish(&mut self, folder: &Folder) -> anyhow::Result<()> {
        // The metadata goes first, so it shows the rights even of a first run that was cut short.
        let old_map = self.head(&self.package).await?;
        ensure!(
            old_map.as_ref().is_none_or(|map| map.format_id == RESOURCE_MAP_FORMAT
                && map.series_id.as_ref() == Some(&self.package)),
            "{} is in use, and is not the series id of a package",
            self.package
        );
        note_package_id(&self.command.folder, &self.package, self.command.id.is_some())?;
        let old_metadata = self.head(&self.series_of(&folder.metadata)?).await?;
        self.usual = old_map.clone().or(old_metadata).unwrap_or(self.usual.clone());

        let mut map = ResourceMap::default();
        let metadata = self.file(&folder.metadata, &mut map).await?;
        for entry in &folder.data {
            let pid = self.file(entry, &mut map).await?;
            map.parts.entry(metadata.clone()).or_default().documents.insert(pid);
        }
        self.map(&map, old_map).await.context("cannot publish the resource map")
    }

    async fn file(&mut self, entry: &Entry, map: &mut ResourceMap) -> anyhow::Result<Pid> {
        let published = self.send_file(entry).await;
        let pid = published.with_context(|| format!("cannot publish {}", entry.location))?;
        map.parts.insert(
            pid.clone(),
            Part { location: Some(entry.location.clone()), ..Part::default() },
        );
        Ok(pid)
    }

    async fn send_file(&mut self, entry: &Entry) -> anyhow::Result<Pid> {
        let (series, location) = (self.series_of(entry)?, &entry.location);
        let (head, file) = (self.head(&series).await?, File::open(&entry.path)?);
        let size = file.metadata()?.len();
        // SHA-1 is the strongest that every member knows.
        let algorithm = head.as_ref().and_then(|head| Algorithm::named(&head.checksum.algorithm));
        let bar = progress("reading", location, size, self.output)?;
        let checksum =
            disk::checksum_of(bar.wrap_read(file), algorithm.unwrap_or(Algorithm::Sha1))?;
        drop(bar);

        let is_same = |head: &SystemMetadata| {
            head.checksum.matches(&checksum) && head.format_id == entry.format
        };
        if let Some(head) = head.clone().filter(is_same) {
            return self.keep(head, Some(location)).await;
        }
        let meta = SystemMetadata {
            identifier: new_identifier()?,
            format_id: entry.format.clone(),
            size,
            checksum,
            series_id: Some(series),
            file_name: location.rsplit('/').next().map(str::to_owned),
            ..SystemMetadata::default()
        };
        let bar = progress("sending", location, size, self.output)?;
        let bytes =
            ReaderStream::with_capacity(tokio::fs::File::open(&entry.path).await?, 256 << 10);
        let upload = Upload::streamed(bytes.inspect_ok(move |chunk| bar.inc(chunk.len() as u64)));
        self.send(meta, head, upload, Some(location)).await
    }

    /// A map names itself, so it is unchanged if it would be the same under its old PID.
    async fn map(&mut self, map: &ResourceMap, head: Option<SystemMetadata>) -> anyhow::Result<()> {
        let prefix = format!("{}/v2/object/", self.member.base_url.trim_end_matches('/'));
        if let Some(head) = head.clone()
            && Algorithm::Sha1
                .checksum(&map.to_xml(&head.identifier, &prefix)?)
                .matches(&head.checksum)
        {
            return self.keep(head, None).await.map(drop);
        }
        let identifier = new_identifier()?;
        let bytes = map.to_xml(&identifier, &prefix)?;
        let meta = SystemMetadata {
            identifier,
            format_id: RESOURCE_MAP_FORMAT.parse()?,
            size: bytes.len() as u64,
            checksum: Algorithm::Sha1.checksum(&bytes),
            series_id: Some(self.package.clone()),
            file_name: Some("resource-map.rdf".to_owned()),
            ..SystemMetadata::default()
        };
        self.send(meta, head, bytes.into(), None).await.map(drop)
    }

    async fn send(
        &mut self,
        meta: SystemMetadata,
        head: Option<SystemMetadata>,
        bytes: Upload,
        location: Option<&String>,
    ) -> anyhow::Result<Pid> {
        let meta = SystemMetadata {
            submitter: Some(self.nodes.own_subject()),
            obsoletes: head.as_ref().map(|head| head.identifier.clone()),
            replication_policy: head.as_ref().and_then(|head| head.replication_policy.clone()),
            ..self.command.with_rights(head.as_ref().unwrap_or(&self.usual), meta)
        };
        self.client().await?.publish(&meta, bytes).await?;
        self.note(&meta, location, if head.is_some() { "revised" } else { "new" })
    }

    async fn keep(
        &mut self,
        head: SystemMetadata,
        location: Option<&String>,
    ) -> anyhow::Result<Pid> {
        let wanted = self.command.with_rights(&head, head.clone());
        if wanted == head {
            return self.note(&head, location, "unchanged");
        }
        self.client().await?.update_system_metadata(&wanted).await?;
        self.note(&head, location, "rights changed")
    }

    fn note(
        &mut self,
        meta: &SystemMetadata,
        location: Option<&String>,
        action: &'static str,
    ) -> anyhow::Result<Pid> {
        let (pid, name) = (&meta.identifier, location.map_or("(resource map)", String::as_str));
        self.output.narrate(|text| text.line(format!("{action:14}  {pid}  {name}")))?;
        self.objects.push(Published {
            path: location.cloned(),
            pid: pid.to_string(),
            series_id: meta.series_id.clone().unwrap_or_default().to_string(),
            format_id: meta.format_id.to_string(),
            size: meta.size,
            action,
        });
        Ok(pid.clone())
    }

    fn series_of(&self, entry: &Entry) -> anyhow::Result<Pid> {
        let names: Vec<_> = entry.location.split('/').map(encode_path_segment).collect();
        let series = format!("{}/{}", self.package, names.join("/")).parse();
        series.with_context(|| format!("the path {} is too long for a series id", entry.location))
    }

    async fn head(&self, series: &Pid) -> anyhow::Result<Option<SystemMetadata>> {
        let head = match self.client().await?.system_metadata(series).await {
            Err(error) if error.status() == Some(404) => return Ok(None),
            found => found
                .with_context(|| format!("cannot ask {} about {series}", self.member.identifier))?,
        };
        let is_in_series = head.series_id.as_ref() == Some(series);
        ensure!(
            !is_in_series || !head.archived() && head.obsoleted_by.is_none(),
            "the series {series} has ended: its last revision is archived or deleted; give the file \
             another name or, for the package, remove .d1sync-package to start a new one"
        );
        Ok(Some(head))
    }

    async fn client(&self) -> anyhow::Result<Client> {
        self.nodes.as_user(&self.member).await
    }
}
