//! Three ways to give any flag, strongest first: on the command line, as a `D1SYNC_*` variable,
//! and as a key in the TOML file that `--config` names. The flags are the only definition: the
//! variables are derived from them, and the file's keys are turned into them.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::builder::BoolishValueParser;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use serde::Serialize;
use serde::de::DeserializeOwned;
use toml::Value;

const PREFIX: &str = "D1SYNC_";

/// What the three ways add up to, for the command that was given.
#[derive(Serialize)]
pub struct Effective {
    pub settings: Vec<Setting>,
    /// Those with our prefix that are set, and that the command does not read.
    pub unused_variables: Vec<String>,
}

#[derive(Serialize)]
pub struct Setting {
    pub key: String,
    /// Absent for a secret.
    pub value: Option<Value>,
    /// flag, variable, file or default.
    pub source: &'static str,
}

/// Parses the command line of a `T` that has a global `--config` flag. Like clap, it exits after
/// `--help` or a mistake in the arguments.
pub fn parse<T: clap::Parser>(mut arguments: Vec<OsString>) -> anyhow::Result<(T, Effective)> {
    let mut command = with_variables(T::command());
    // Before the build, which is what passes this on to the subcommands.
    let lenient = command.clone().ignore_errors(true);
    command.build();
    let mut from_file = Vec::new();
    if let Ok(matches) = lenient.try_get_matches_from(&arguments) {
        let (leaf, matches) = innermost(&command, &matches);
        if let Some(path) = matches.get_one::<PathBuf>("config") {
            from_file = flags_from_file(path, leaf, matches)
                .with_context(|| format!("in {}", path.display()))?;
            let end = arguments.iter().position(|word| word == "--").unwrap_or(arguments.len());
            arguments.splice(end..end, from_file.iter().map(OsString::from));
        }
    }
    let matches = command.clone().get_matches_from(arguments);
    let (leaf, of_leaf) = innermost(&command, &matches);
    let settings = leaf.get_arguments().filter_map(|arg| setting(arg, of_leaf, &from_file));
    let effective =
        Effective { settings: settings.collect(), unused_variables: unused_variables(leaf) };
    Ok((T::from_arg_matches(&matches)?, effective))
}

fn setting(arg: &Arg, matches: &ArgMatches, from_file: &[String]) -> Option<Setting> {
    let (id, name) = (arg.get_id().as_str(), arg.get_env().and(arg.get_long())?);
    let is_in_file = from_file.iter().any(|flag| flag[2..].split('=').next() == Some(name));
    let source = match matches.value_source(id)? {
        ValueSource::DefaultValue => "default",
        ValueSource::EnvVariable => "variable",
        _ if is_in_file => "file",
        _ => "flag",
    };
    let mut texts = matches.get_raw(id)?.map(|text| Value::from(&*text.to_string_lossy()));
    let value = match arg.get_action() {
        ArgAction::SetTrue => Value::Boolean(matches.get_flag(id)),
        ArgAction::Append => Value::Array(texts.collect()),
        _ => texts.next()?,
    };
    let is_secret = arg.get_value_names().is_some_and(|names| names == ["SECRET"]);
    Some(Setting { key: name.replace('-', "_"), value: (!is_secret).then_some(value), source })
}

fn unused_variables(command: &Command) -> Vec<String> {
    let is_read = |name: &OsString| command.get_arguments().any(|arg| arg.get_env() == Some(name));
    let names = std::env::vars_os().map(|(name, _)| name).filter(|name| !is_read(name));
    names.filter_map(|name| name.into_string().ok().filter(|it| it.starts_with(PREFIX))).collect()
}

fn with_variables(command: Command) -> Command {
    command.mut_subcommands(with_variables).mut_args(|arg| {
        let Some(flag) = arg.get_long() else { return arg };
        let variable = format!("{PREFIX}{}", flag.replace('-', "_").to_uppercase());
        let arg = arg.env(variable).hide_env(true);
        match arg.get_action() {
            ArgAction::SetTrue => arg.value_parser(BoolishValueParser::new()),
            _ => arg,
        }
    })
}

fn innermost<'a>(command: &'a Command, matches: &'a ArgMatches) -> (&'a Command, &'a ArgMatches) {
    let inner = matches.subcommand();
    match inner.and_then(|(name, matches)| Some((command.find_subcommand(name)?, matches))) {
        Some((command, matches)) => innermost(command, matches),
        None => (command, matches),
    }
}

fn flags_from_file(
    path: &Path,
    command: &Command,
    matches: &ArgMatches,
) -> anyhow::Result<Vec<String>> {
    let mut flags = Vec::new();
    for (key, value) in read_toml::<toml::Table>(path)? {
        let name = key.replace('_', "-");
        let is_named = |arg: &&Arg| arg.get_env().is_some() && arg.get_long() == Some(&name);
        let Some(arg) = command.get_arguments().find(is_named).filter(|_| name != "config") else {
            bail!("unknown key {key:?}: `{}` has no such setting", command.get_name());
        };
        let spelt = spell(arg, &name, &value).with_context(|| format!("key {key:?}"))?;
        let source = matches.value_source(arg.get_id().as_str());
        if matches!(source, None | Some(ValueSource::DefaultValue)) {
            flags.extend(spelt);
        }
    }
    Ok(flags)
}

pub fn read_toml<T: DeserializeOwned>(path: &Path) -> anyhow::Result<T> {
    let bytes = std::fs::read(path).context("cannot read the file")?;
    let (text, _, had_errors) = encoding_rs::UTF_8.decode(&bytes);
    ensure!(!had_errors && !text.contains('\0'), "the file is not in UTF-8; save it as UTF-8");
    toml::from_str(&text).map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        // Not the error's own text, which quotes a line that may hold a secret.
        anyhow::anyhow!("line {}: {}", before.matches('\n').count() + 1, error.message().trim())
    })
}

fn spell(arg: &Arg, name: &str, value: &Value) -> anyhow::Result<Vec<String>> {
    Ok(match (arg.get_action(), value) {
        (ArgAction::SetTrue, Value::Boolean(true)) => vec![format!("--{name}")],
        (ArgAction::SetTrue, Value::Boolean(false)) => Vec::new(),
        (ArgAction::SetTrue, _) => bail!("expected true or false"),
        (_, Value::String(text)) => vec![format!("--{name}={text}")],
        (_, Value::Integer(number)) => vec![format!("--{name}={number}")],
        (ArgAction::Append, Value::Array(values)) => {
            let each = values.iter().map(|value| spell(arg, name, value));
            each.collect::<anyhow::Result<Vec<_>>>()?.concat()
        }
        _ => bail!("expected a string or a whole number, but found {}", value.type_str()),
    })
}
