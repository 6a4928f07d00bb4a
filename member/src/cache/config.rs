//! A cache's flags.

use std::path::PathBuf;
use std::time::Duration;

use d1sync_node::client::BaseUrl;
use d1sync_node::config::{ServerConfig, duration, size};

#[derive(Debug, Clone, clap::Args)]
#[command(mut_arg("max_object_size", |flag| flag.default_value("1TiB").help("The largest upload")))]
pub struct Config {
    /// A coordinator, for the repository `dataone`; give several for failover
    #[arg(long, value_name = "URL", value_delimiter = ',')]
    pub coordinator: Vec<BaseUrl>,

    /// A TOML file with a table for each further repository
    #[arg(long, value_name = "FILE")]
    pub repositories: Option<PathBuf>,

    /// The most that the cached files may add up to; a larger file is passed through
    #[arg(long, value_name = "SIZE", default_value = "50GiB", value_parser = size)]
    pub max_size: u64,

    /// The most files to keep
    #[arg(long, value_name = "N", default_value_t = 250_000)]
    #[arg(value_parser = clap::value_parser!(u64).range(1..))]
    pub max_files: u64,

    /// How long a file is kept after it was last asked for
    #[arg(long, value_name = "TIME", default_value = "3d", value_parser = duration)]
    pub expire_after: Duration,

    /// How long a reader waits for a download, before it is told to come back
    #[arg(long, value_name = "TIME", default_value = "60s", value_parser = duration)]
    pub max_wait: Duration,

    /// How long a failed download is not tried again
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = duration)]
    pub error_max_age: Duration,

    /// How long a coordinator's word on access, and on the head of a series, is reused
    #[arg(long, value_name = "TIME", default_value = "10s", value_parser = duration)]
    pub access_max_age: Duration,

    /// The most downloads at once for each repository, and as many files passed through
    #[arg(long, value_name = "N", default_value_t = 8)]
    #[arg(value_parser = clap::value_parser!(u16).range(1..))]
    pub max_downloads: u16,

    /// The time that a download or put script gets; the others get --request-timeout, if that is less
    #[arg(long, value_name = "TIME", default_value = "1h", value_parser = duration)]
    pub script_timeout: Duration,

    /// A grid-mapfile, which gives the local user for a certificate's DN
    #[arg(long, value_name = "FILE")]
    pub grid_mapfile: Option<PathBuf>,

    /// Start as root, and become this user once the port is bound
    #[arg(long, value_name = "NAME")]
    pub user: Option<String>,

    #[command(flatten)]
    pub server: ServerConfig,
}

impl Config {
    /// For the scripts that move no file's bytes.
    pub(super) fn quick_script_timeout(&self) -> Duration {
        self.script_timeout.min(self.server.limits.request_timeout)
    }
}
