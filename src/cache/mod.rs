//! `cache`: the server, and the commands below it.

mod warm;

use clap::{ArgMatches, Args, FromArgMatches, Subcommand};
use d1sync_member::cache::{Config, WriterConfig};

/// By hand, since clap cannot derive flags that are needed only without a subcommand.
pub enum Command {
    Serve(Box<Config>),
    Task(Task),
}

#[derive(Clone, Subcommand)]
pub enum Task {
    /// Have the cache at --url fetch objects or packages, ahead of the jobs that need them
    Warm(warm::Warm),
    /// The process that a cache starts to write uploads
    #[command(hide = true)]
    Writer(WriterConfig),
}

impl Command {
    pub fn config(&self) -> anyhow::Result<&Config> {
        match self {
            Self::Serve(config) => Ok(config),
            Self::Task(_) => anyhow::bail!("that is a command, and no server"),
        }
    }

    pub fn task(&self) -> Option<&Task> {
        match self {
            Self::Serve(_) => None,
            Self::Task(task) => Some(task),
        }
    }
}

impl Args for Command {
    fn augment_args(command: clap::Command) -> clap::Command {
        Task::augment_subcommands(Config::augment_args(command)).subcommand_negates_reqs(true)
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl FromArgMatches for Command {
    fn from_arg_matches(matches: &ArgMatches) -> Result<Self, clap::Error> {
        Ok(match matches.subcommand() {
            Some(_) => Self::Task(Task::from_arg_matches(matches)?),
            None => Self::Serve(Config::from_arg_matches(matches)?.into()),
        })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        Self::from_arg_matches(matches).map(|command| *self = command)
    }
}
