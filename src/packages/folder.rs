//! A folder as `publish` sees it: its files, their formats, and the package that it is.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use d1sync_node::{disk, new_identifier};
use d1sync_proto::package::{SNIFFED_BYTES, data_format, metadata_format};
use d1sync_proto::{FormatId, Pid};

/// In the folder: the series id of its package.
const MARK: &str = ".d1sync-package";

pub struct Entry {
    pub path: PathBuf,
    /// Its path within the folder.
    pub location: String,
    pub format: FormatId,
}

pub struct Folder {
    pub metadata: Entry,
    pub data: Vec<Entry>,
}

impl Folder {
    /// Hidden files are left out. `chosen` and `format` overrule what is detected of the metadata.
    pub fn read(
        root: &Path,
        chosen: Option<&Path>,
        format: Option<&FormatId>,
    ) -> anyhow::Result<Self> {
        let mut data = Vec::new();
        collect(root, "", &mut data)?;
        data.sort_by(|one, other| one.location.cmp(&other.location));

        // Its path may start in the folder, or where the command was given.
        let chosen_file = chosen
            .and_then(|file| root.join(file).canonicalize().or_else(|_| file.canonicalize()).ok());
        let mut found = Vec::new();
        for (place, entry) in data.iter().enumerate() {
            let is_chosen = chosen.map(|_| entry.path.canonicalize().ok() == chosen_file);
            if is_chosen.unwrap_or(!entry.location.contains('/')) {
                let detected = detect(&entry.path)?;
                found.extend(
                    (detected.is_some() || is_chosen.is_some()).then_some((place, detected)),
                );
            }
        }
        let (place, detected) = match (&found[..], chosen) {
            ([one], _) => one.clone(),
            ([], Some(chosen)) => bail!("{} has no file {}", root.display(), chosen.display()),
            ([], None) => bail!(
                "{} has no science metadata that is known by sight (EML, ISO 19139, FGDC, Dublin Core, \
                 DataCite, Dryad or schema.org); name it with --metadata and --format",
                root.display()
            ),
            (several, _) => {
                let names: Vec<_> =
                    several.iter().map(|(place, _)| data[*place].location.as_str()).collect();
                bail!(
                    "{} could each be the science metadata; choose one with --metadata",
                    names.join(" and ")
                )
            }
        };
        let metadata = data.remove(place);
        let format = format.cloned().or(detected);
        let format = format.with_context(|| {
            format!("the format of {} is not known; give --format", metadata.location)
        })?;
        Ok(Self { metadata: Entry { format, ..metadata }, data })
    }
}

/// The id that is given, or the one from last time, or a new one.
pub fn package_id(root: &Path, given: Option<&Pid>) -> anyhow::Result<Pid> {
    let path = root.join(MARK);
    let noted = disk::if_present(fs::read_to_string(&path))?.map(|text| text.trim().parse::<Pid>());
    match (noted.transpose().with_context(|| format!("in {}", path.display()))?, given.cloned()) {
        (Some(noted), Some(given)) if noted != given => {
            bail!(
                "this folder is the package {noted}; remove {} to publish it as another",
                path.display()
            )
        }
        (Some(id), _) | (None, Some(id)) => Ok(id),
        (None, None) => Ok(new_identifier()?),
    }
}

/// To be called before anything is published, so that a run which is cut short can be taken up
/// again. If the id `is_given` each time, the folder may as well be read-only.
pub fn note_package_id(root: &Path, id: &Pid, is_given: bool) -> anyhow::Result<()> {
    let path = root.join(MARK);
    if path.exists() {
        return Ok(());
    }
    let written = File::create(&path)
        .and_then(|mut file| writeln!(file, "{id}").and_then(|()| file.sync_all()));
    match written {
        Err(_) if is_given => Ok(()),
        written => written
            .with_context(|| format!("cannot write {}; give the package an --id", path.display())),
    }
}

fn collect(folder: &Path, prefix: &str, entries: &mut Vec<Entry>) -> anyhow::Result<()> {
    for entry in
        fs::read_dir(folder).with_context(|| format!("cannot read {}", folder.display()))?
    {
        let entry = entry?;
        let (path, name, kind) = (entry.path(), entry.file_name(), entry.file_type()?);
        if name.as_encoded_bytes().starts_with(b".") {
            continue;
        }
        let name =
            name.to_str().filter(|name| !name.contains(char::is_control) && name.trim() == *name);
        let name = name
            .with_context(|| format!("{path:?} has a name that a record cannot hold; rename it"))?;
        let location = format!("{prefix}{name}");
        if kind.is_dir() {
            collect(&path, &format!("{location}/"), entries)?;
            continue;
        }
        // A link could publish, unnoticed, what lies outside the folder.
        ensure!(
            kind.is_file(),
            "{} is a link or a device; only plain files are published",
            path.display()
        );
        let format = data_format(name.rsplit_once('.').unwrap_or_default().1).parse()?;
        entries.push(Entry { path, location, format });
    }
    Ok(())
}

fn detect(path: &Path) -> anyhow::Result<Option<FormatId>> {
    let mut start = Vec::new();
    File::open(path)
        .and_then(|file| file.take(SNIFFED_BYTES).read_to_end(&mut start))
        .with_context(|| format!("cannot read {}", path.display()))?;
    Ok(metadata_format(&start).map(str::parse).transpose()?)
}
