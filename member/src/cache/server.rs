//! A cache's start, in the order that its privileges demand, and its life.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use d1sync_node::access::{Gatekeeper, Secret};
use d1sync_node::blocking;
use d1sync_node::client::{BaseUrl, Client};
use d1sync_node::disk::DataDir;
use d1sync_node::http::Listener;
use d1sync_node::tls::{Peers, Tls, TlsFiles};
use d1sync_proto::Version;
use tokio_util::sync::CancellationToken;

use super::Config;
use super::api::{self, Api};
use super::callers::Callers;
use super::downloads::Downloads;
use super::folder::Folder;
use super::gridmap::GridMap;
use super::metrics::Counts;
use super::privileges::{LocalUser, is_root};
use super::repositories::{self, Definition, FILES, Kind, Repository};
use super::sources::dataone::{Credentials, DataOne};
use super::store::{Bounds, Store};
use super::uploads::Uploads;
use crate::failover::Failover;
use crate::federation::Federation;

const NODE_ID: &str = "urn:node:CACHE";
const PAUSE_BETWEEN_EVICTIONS: Duration = Duration::from_secs(1);

pub struct Cache {
    api: Arc<Api>,
    listener: Listener,
    base_url: String,
    stop: CancellationToken,
    _directory: DataDir,
}

impl Config {
    /// All that a start checks, short of taking the port and the data directory, and of running
    /// scripts. Blocks.
    pub fn check(&self) -> anyhow::Result<()> {
        self.server.check("cache")?;
        let tls = self.anonymous_tls()?;
        self.coordinators(&tls)?;
        GridMap::watch(self.grid_mapfile.as_deref())?;
        repositories::define(self, &tls)?;
        self.user.as_deref().map(LocalUser::named).transpose().map(drop)
    }

    /// It trusts our authorities, and shows no certificate.
    fn anonymous_tls(&self) -> anyhow::Result<Tls> {
        let files = TlsFiles { tls_ca: self.server.tls.tls_ca.clone(), ..TlsFiles::default() };
        Tls::open(&files, Peers::Anyone)
    }

    fn coordinators(&self, tls: &Tls) -> anyhow::Result<Vec<Client>> {
        let client = |url: &BaseUrl| {
            ensure!(
                url.is_private(),
                "{url} is plain HTTP, which is for loopback only: readers' tokens would go there"
            );
            Ok(Client::new(url.clone().or_path("/cn"), Version::V2, self.server.limits, tls)?)
        };
        self.coordinator.iter().map(client).collect()
    }

    /// The writer is started first, and keeps them.
    fn give_up_privileges(&self, definitions: &[Definition]) -> anyhow::Result<Uploads> {
        let writable = definitions.iter().filter(|it| !it.rules.writers.is_empty());
        let folders: Vec<&Folder> = Vec::from_iter(writable.filter_map(|it| match &it.kind {
            Kind::Folder(folder) => Some(folder),
            _ => None,
        }));
        let user = self.user.as_deref().map(LocalUser::named).transpose()?;
        ensure!(
            folders.is_empty() || user.is_some() || !is_root(),
            "a cache that takes uploads into a folder does not run as root; give --user"
        );
        let uploads = Uploads::start(self.grid_mapfile.as_deref(), &folders);
        let uploads = uploads.context("cannot start the writer of uploads")?;
        user.map(|user| user.take_over_process(&self.server.data_dir)).transpose()?;
        Ok(uploads)
    }

    fn open_store(&self, directory: &DataDir, definitions: &[Definition]) -> anyhow::Result<Store> {
        let root = repositories::resolved(directory.root())?.join(FILES);
        let delete_scripts = definitions.iter().filter_map(|it| match &it.kind {
            Kind::Scripted(scripted) => Some((it.name.clone(), scripted.delete.clone()?)),
            _ => None,
        });
        let bounds =
            Bounds { bytes: self.max_size, files: self.max_files, idle_time: self.expire_after };
        let store = Store::open(root.clone(), bounds, delete_scripts.collect());
        let store = store.with_context(|| format!("cannot read {}", root.display()))?;
        // A script may look for its folder when it is checked.
        for scripted in definitions.iter().filter(|it| matches!(it.kind, Kind::Scripted(_))) {
            std::fs::create_dir_all(root.join(&scripted.name))?;
        }
        Ok(store)
    }
}

impl Cache {
    /// `token` goes to the coordinators, and to nobody else.
    pub async fn open(config: Config, token: Option<Secret>) -> anyhow::Result<Self> {
        let time_limit = config.quick_script_timeout();
        let cache = blocking(move || Self::assemble(&config, token)).await?;
        for Repository { definition: Definition { name, kind, .. }, .. } in &cache.api.repositories
        {
            if let Kind::Scripted(scripted) = kind {
                scripted.check(time_limit).await.with_context(|| format!("repository {name:?}"))?;
            }
        }
        cache.api.store.evict().await;
        Ok(cache)
    }

    fn assemble(config: &Config, token: Option<Secret>) -> anyhow::Result<Self> {
        let (server, limits) = (&config.server, config.server.limits);
        let listener = server.listener_for(Peers::AnyoneOrTheirProxies)?;
        let (own_tls, anonymous_tls) = (server.client_tls()?, config.anonymous_tls()?);
        let (own, anonymous) =
            (config.coordinators(&own_tls)?, config.coordinators(&anonymous_tls)?);
        let grid_map = GridMap::watch(config.grid_mapfile.as_deref())?;
        let definitions = repositories::define(config, &anonymous_tls)?;
        if definitions.is_empty() {
            tracing::warn!("there is nothing to serve without --coordinator or --repositories");
        }
        let uploads = config.give_up_privileges(&definitions)?;

        let directory = DataDir::open(&server.data_dir, "cache")?;
        let (store, stop) =
            (Arc::new(config.open_store(&directory, &definitions)?), CancellationToken::new());
        let serve = |definition: Definition| {
            let counts = Arc::<Counts>::default();
            let downloads = Downloads::new(
                &definition.name,
                store.clone(),
                counts.clone(),
                config,
                stop.clone(),
            );
            Repository { definition, counts, downloads: downloads.into() }
        };
        let (max_age, kept) = (config.access_max_age, directory.join("coordinators.xml"));
        let federation = Arc::new(Federation::open(anonymous, max_age, kept)?);
        let metrics = server.metrics("cache", &listener.door, &own_tls);
        let own = Credentials { coordinators: Failover::new(own), token, tls: own_tls };
        let api = Api {
            repositories: definitions.into_iter().map(serve).collect(),
            dataone: DataOne::new(federation.clone(), anonymous_tls, own, limits, max_age).into(),
            callers: Callers {
                gatekeeper: Gatekeeper::open(server)?,
                admin_subjects: server.admin_subject.clone(),
                federation,
                grid_map,
                node: NODE_ID.parse()?,
            },
            store,
            uploads,
            metrics,
            scratch: directory.scratch(),
            limits,
            max_wait: config.max_wait,
        };
        let base_url = server.base_url(listener.socket.local_addr()?, "");
        Ok(Self { api: Arc::new(api), listener, base_url, stop, _directory: directory })
    }

    pub fn base_url(&self) -> &str {
        &self.base_url
    }

    /// Serves until `shutdown`, and then until the requests under way have ended.
    pub async fn run(self, shutdown: impl Future<Output = ()>) -> anyhow::Result<()> {
        let Self { api, listener, stop, .. } = self;
        let tidying = async {
            loop {
                tokio::time::sleep(PAUSE_BETWEEN_EVICTIONS).await;
                api.repositories.iter().for_each(|it| it.downloads.drop_old_outcomes());
                api.store.evict().await;
            }
        };
        let deleting = async {
            loop {
                api.store.run_delete_scripts().await;
                tokio::time::sleep(PAUSE_BETWEEN_EVICTIONS).await;
            }
        };
        let stopping = async {
            tokio::select! { () = shutdown => {}, () = tidying => {}, () = deleting => {} }
            stop.cancel();
            Ok(())
        };
        tokio::try_join!(listener.serve(api::routes(api.clone()), stop.clone()), stopping)?;
        Ok(())
    }
}
