//! The repositories that a cache serves: what the flags and the file add up to.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use d1sync_node::client::PlainClient;
use d1sync_node::tls::Tls;
use d1sync_proto::Subject;
use rustix::fs::{Access, access};

use super::Config;
use super::callers::{MAPPED_USER, Rules};
use super::downloads::Downloads;
use super::folder::Folder;
use super::metrics::Counts;
use super::repositories_file::{self, Table, Words, values};
use super::script::Script;
use super::sources::origin::Origin;
use super::sources::scripted::Scripted;
use super::transfer::Transfer;

pub const DATAONE: &str = "dataone";
/// In the data directory. It has a folder for each remote repository.
pub const FILES: &str = "files";

pub struct Definition {
    pub name: String,
    pub kind: Kind,
    pub rules: Rules,
    pub transfers: Vec<Transfer>,
}

pub enum Kind {
    Folder(Folder),
    Origin(Origin),
    Scripted(Box<Scripted>),
    DataOne,
}

/// One that is being served.
pub struct Repository {
    pub definition: Definition,
    pub counts: Arc<Counts>,
    /// For a folder, it stays empty.
    pub downloads: Arc<Downloads>,
}

/// Blocks. `tls` is for origins.
pub fn define(config: &Config, tls: &Tls) -> anyhow::Result<Vec<Definition>> {
    let in_file = || format!("in {}", config.repositories.clone().unwrap_or_default().display());
    let tables = config.repositories.as_deref().map(repositories_file::read);
    let mut tables = tables.transpose().with_context(in_file)?.unwrap_or_default();
    if !config.coordinator.is_empty() {
        tables.entry(DATAONE.to_owned()).or_default();
    }
    let data_dir = resolved(&config.server.data_dir)?;
    let define = |(name, table): (String, Table)| {
        let definer = Definer { config, tls, data_dir: &data_dir, name: &name };
        definer.define(table).with_context(|| format!("{}: repository {name:?}", in_file()))
    };
    tables.into_iter().map(define).collect()
}

/// Absolute, and without links as far as it exists.
pub fn resolved(path: &Path) -> std::io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let real = |above: &Path| {
        let rest = path.strip_prefix(above).ok()?.components();
        Some(above.canonicalize().ok()?.components().chain(rest).collect())
    };
    Ok(path.ancestors().find_map(real).unwrap_or_else(|| path.clone()))
}

struct Definer<'a> {
    config: &'a Config,
    tls: &'a Tls,
    data_dir: &'a Path,
    name: &'a str,
}

impl Definer<'_> {
    fn define(&self, mut table: Table) -> anyhow::Result<Definition> {
        let is_tame = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
        ensure!(
            self.name.starts_with(|c: char| c.is_ascii_alphanumeric())
                && self.name.chars().all(is_tame)
                && self.name.len() <= 64,
            "a name has up to 64 letters, digits, dots, hyphens and underscores, and starts with none of those marks"
        );
        ensure!(
            !["healthz", "readyz", "metrics"].contains(&self.name),
            "that name is the server's own"
        );

        let kind = self.kind(&mut table)?;
        for (key, is_left) in [
            ("max_age", table.max_age.is_some()),
            ("download", table.download.is_some()),
            ("delete", table.delete.is_some()),
            ("put", table.put.is_some()),
            ("list", table.list.is_some()),
        ] {
            ensure!(!is_left, "{key} has no meaning for this kind of repository");
        }
        let takes_uploads = match &kind {
            Kind::Folder(_) => true,
            Kind::Scripted(scripted) => scripted.put.is_some(),
            Kind::Origin(_) | Kind::DataOne => false,
        };
        ensure!(takes_uploads || table.writers.is_empty(), "writers need a folder or a put script");

        let readers = match (table.readers, &kind) {
            (Some(readers), _) => values(readers),
            (None, Kind::DataOne) => vec![Subject::public()],
            (None, _) => bail!("say who may read it, like readers = [\"public\"]"),
        };
        let script = self.script("auth", table.auth, &[], self.config.quick_script_timeout())?;
        let rules = Rules { readers, writers: values(table.writers), script };
        ensure!(
            self.config.grid_mapfile.is_some()
                || rules.readers.iter().chain(&rules.writers).all(|it| *it != MAPPED_USER),
            "{MAPPED_USER} needs --grid-mapfile"
        );
        let transfers = Vec::from_iter(table.transfer.into_iter().map(Transfer::from));
        ensure!(
            transfers.iter().all(|it| !it.urls.is_empty() && !["", "warm"].contains(&&*it.option)),
            "a transfer needs a URL, and an option other than \"warm\""
        );
        Ok(Definition { name: self.name.to_owned(), kind, rules, transfers })
    }

    /// Takes from the table the keys that this kind uses.
    fn kind(&self, table: &mut Table) -> anyhow::Result<Kind> {
        let is_dataone = self.name == DATAONE;
        Ok(match (table.folder.take(), table.origin.take(), table.remote.take()) {
            (None, None, None) if is_dataone => {
                ensure!(!self.config.coordinator.is_empty(), "it needs --coordinator");
                Kind::DataOne
            }
            _ if is_dataone => bail!("it is built in, and takes only readers, auth and transfer"),
            (Some(folder), None, None) => Kind::Folder(self.folder(&folder.0)?),
            (None, Some(url), None) => Kind::Origin(Origin {
                client: PlainClient::new(url.0, self.config.server.limits, self.tls)?,
                max_age: table.max_age.take().map(|it| it.0),
            }),
            (None, None, Some(remote)) => Kind::Scripted(self.scripted(remote, table)?.into()),
            _ => bail!("it needs one of folder, origin and remote, and only one"),
        })
    }

    fn folder(&self, path: &Path) -> anyhow::Result<Folder> {
        let folder = Folder(path.to_owned());
        folder.check().with_context(|| format!("cannot use the folder {}", path.display()))?;
        let real = resolved(path)?;
        ensure!(
            !real.starts_with(self.data_dir) && !self.data_dir.starts_with(&real),
            "its folder overlaps the data directory, which holds secrets and private objects"
        );
        Ok(folder)
    }

    fn scripted(&self, remote: String, table: &mut Table) -> anyhow::Result<Scripted> {
        let places = [remote.clone().into(), self.data_dir.join(FILES).join(self.name).into()];
        let (slow, quick) = (self.config.script_timeout, self.config.quick_script_timeout());
        let download = self.script("download", table.download.take(), &places, slow)?;
        Ok(Scripted {
            remote,
            download: download.context("remote needs a download script")?,
            delete: self.script("delete", table.delete.take(), &places, quick)?,
            put: self.script("put", table.put.take(), &places, slow)?,
            list: self.script("list", table.list.take(), &places, quick)?,
            max_age: table.max_age.take().map(|it| it.0),
        })
    }

    fn script(
        &self,
        purpose: &'static str,
        words: Option<Words>,
        places: &[OsString],
        time_limit: Duration,
    ) -> anyhow::Result<Option<Script>> {
        let Some(Words(program, arguments)) = words else { return Ok(None) };
        access(&program, Access::EXEC_OK)
            .with_context(|| format!("cannot run the {purpose} script {}", program.display()))?;
        let arguments = arguments.into_iter().map(OsString::from).chain(places.iter().cloned());
        Ok(Some(Script::new(purpose, program, arguments.collect(), time_limit)))
    }
}
