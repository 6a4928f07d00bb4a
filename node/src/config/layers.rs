//! Three ways to give any flag, strongest first: on the command line, as a `D1SYNC_*` variable,
//! and as a key in the TOML file that `--config` names. The flags are the only definition: the
//! variables are derived from them, and the file's keys are turned into them.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Context, bail, ensure};
use clap::builder::BoolishValueParser;
use clap::parser::ValueSource;
use clap::{Arg, ArgAction, ArgMatches, Command};
use toml::Value;

/// Parses the command line of a `T` that has a global `--config` flag. Like clap, it exits after
/// `--help` or a mistake in the arguments.
pub fn parse<T: clap::Parser>(mut arguments: Vec<OsString>) -> anyhow::Result<T> {
    let mut command = with_variables(T::command());
    command.build();
    if let Ok(matches) = command.clone().ignore_errors(true).try_get_matches_from(&arguments) {
        let (leaf, matches) = innermost(&command, &matches);
        if let Some(path) = matches.get_one::<PathBuf>("config") {
            let flags = flags_from_file(path, leaf, matches)
                .with_context(|| format!("in {}", path.display()))?;
            let end = arguments.iter().position(|word| word == "--").unwrap_or(arguments.len());
            arguments.splice(end..end, flags);
        }
    }
    Ok(T::from_arg_matches(&command.get_matches_from(arguments))?)
}

fn with_variables(command: Command) -> Command {
    command.mut_subcommands(with_variables).mut_args(|arg| {
        let Some(flag) = arg.get_long() else { return arg };
        let variable = format!("D1SYNC_{}", flag.replace('-', "_").to_uppercase());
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
) -> anyhow::Result<Vec<OsString>> {
    let mut flags = Vec::new();
    for (key, value) in read_table(path)? {
        let name = key.replace('_', "-");
        let is_named = |arg: &&Arg| arg.get_env().is_some() && arg.get_long() == Some(&name);
        let Some(arg) = command.get_arguments().find(is_named).filter(|_| name != "config") else {
            bail!("unknown key {key:?}: `{}` has no such setting", command.get_name());
        };
        let spelt = spell(arg, &name, &value).with_context(|| format!("key {key:?}"))?;
        let source = matches.value_source(arg.get_id().as_str());
        if matches!(source, None | Some(ValueSource::DefaultValue)) {
            flags.extend(spelt.into_iter().map(OsString::from));
        }
    }
    Ok(flags)
}

fn read_table(path: &Path) -> anyhow::Result<toml::Table> {
    let bytes = std::fs::read(path).context("cannot read the file")?;
    let (text, _, had_errors) = encoding_rs::UTF_8.decode(&bytes);
    ensure!(!had_errors && !text.contains('\0'), "the file is not in UTF-8; save it as UTF-8");
    text.parse().map_err(|error: toml::de::Error| {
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
