//! The file of `--repositories`, as it is written. Each value is checked as it is read.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use d1sync_node::client::BaseUrl;
use d1sync_node::config::{duration, network, read_toml};
use d1sync_proto::Subject;
use d1sync_proto::gocdb::subject_of_dn;
use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use super::callers::MAPPED_USER;
use super::transfer::{PLACEHOLDERS, Transfer};

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table like [NAME]")]
pub struct Table {
    pub folder: Option<Text<PathBuf>>,
    pub origin: Option<Text<BaseUrl>>,
    pub remote: Option<String>,
    pub max_age: Option<Text<Duration>>,
    pub readers: Option<Vec<Text<Subject>>>,
    #[serde(default)]
    pub writers: Vec<Text<Subject>>,
    pub download: Option<Words>,
    pub delete: Option<Words>,
    pub put: Option<Words>,
    pub list: Option<Words>,
    pub auth: Option<Words>,
    #[serde(default)]
    pub transfer: Vec<TransferTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table like [[NAME.transfer]]")]
pub struct TransferTable {
    clients: Vec<Text<IpNet>>,
    option: String,
    urls: Vec<Text<Template>>,
}

pub fn read(path: &Path) -> anyhow::Result<BTreeMap<String, Table>> {
    read_toml(path)
}

/// A program, and its first arguments.
#[derive(Deserialize)]
#[serde(try_from = "Command")]
pub struct Words(pub PathBuf, pub Vec<String>);

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a path, or a list of a path and its arguments")]
enum Command {
    Alone(String),
    WithArguments(Vec<String>),
}

impl TryFrom<Command> for Words {
    type Error = String;

    fn try_from(command: Command) -> Result<Self, String> {
        let words = match command {
            Command::Alone(program) => vec![program],
            Command::WithArguments(words) => words,
        };
        let (program, arguments) = words.split_first().ok_or("a script needs a program")?;
        Ok(Self(PathBuf::read(program)?, arguments.to_vec()))
    }
}

impl From<TransferTable> for Transfer {
    fn from(TransferTable { clients, option, urls }: TransferTable) -> Self {
        Self { clients: values(clients), option, urls: urls.into_iter().map(|it| it.0.0).collect() }
    }
}

/// A value that is written as a string.
pub struct Text<T>(pub T);

pub fn values<T>(texts: Vec<Text<T>>) -> Vec<T> {
    texts.into_iter().map(|text| text.0).collect()
}

pub trait FromText: Sized {
    fn read(text: &str) -> Result<Self, String>;
}

impl<'de, T: FromText> Deserialize<'de> for Text<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        T::read(&String::deserialize(deserializer)?).map(Self).map_err(D::Error::custom)
    }
}

impl FromText for PathBuf {
    fn read(text: &str) -> Result<Self, String> {
        let path = Some(Self::from(text)).filter(|path| path.is_absolute());
        path.ok_or_else(|| format!("{text:?} is not an absolute path"))
    }
}

impl FromText for BaseUrl {
    fn read(text: &str) -> Result<Self, String> {
        Self::verbatim(text)
    }
}

impl FromText for Duration {
    fn read(text: &str) -> Result<Self, String> {
        duration(text)
    }
}

impl FromText for Subject {
    fn read(text: &str) -> Result<Self, String> {
        let mut keywords = ["public", "authenticatedUser", MAPPED_USER].into_iter();
        if let Some(meant) = keywords.find(|it| it.eq_ignore_ascii_case(text) && *it != text) {
            return Err(format!("{text:?} would be nobody; it is spelt {meant:?}"));
        }
        subject_of_dn(text).map_err(|error| error.to_string())
    }
}

impl FromText for IpNet {
    fn read(text: &str) -> Result<Self, String> {
        network(text)
    }
}

pub struct Template(String);

impl FromText for Template {
    fn read(text: &str) -> Result<Self, String> {
        let rest = PLACEHOLDERS.iter().fold(text.to_owned(), |rest, it| rest.replace(it, ""));
        if !rest.contains(':') || rest.contains(|c: char| c.is_whitespace() || "{}".contains(c)) {
            return Err(format!("{text:?} is not a URL with {} in it", PLACEHOLDERS.join(" or ")));
        }
        Ok(Self(text.to_owned()))
    }
}
