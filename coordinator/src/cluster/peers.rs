//! Connections to the other coordinators. Every call says which cluster it is from and which Raft
//! node it is for, and is refused by anyone else who has that address.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use d1sync_node::tls::Tls;
use d1sync_node::{blocking, lock, root_cause};
use d1sync_proto::cluster::peer_client::PeerClient;
use d1sync_proto::cluster::{Greeting, Occupant};
use d1sync_proto::state::{Nothing, Seat};
use tokio::time::timeout;
use tonic::metadata::MetadataMap;
use tonic::service::Interceptor;
use tonic::service::interceptor::InterceptedService;
use tonic::transport::{Channel, Endpoint};
use tonic::{Request, Response, Status};

use super::identity::Identity;

/// Room for a batch that ends with the largest record.
pub const MAX_MESSAGE_BYTES: usize = 64 << 20;
const GREETING_TIMEOUT: Duration = Duration::from_secs(1);

pub type Client = PeerClient<InterceptedService<Channel, Envelope>>;

pub struct Peers {
    identity: Arc<Identity>,
    /// The `--peer` flags, by seat.
    configured: BTreeMap<u64, String>,
    tls: Tls,
    channels: Mutex<HashMap<(String, Lane), Channel>>,
}

/// Blobs and snapshots have a connection of their own, so that heartbeats never queue behind them.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Lane {
    Control,
    Bulk,
}

impl Peers {
    pub fn new(identity: Arc<Identity>, configured: BTreeMap<u64, String>, tls: Tls) -> Self {
        Self { identity, configured, tls, channels: Mutex::default() }
    }

    pub fn configured_seats(&self) -> impl Iterator<Item = Seat> {
        let seat = |(&number, address): (&u64, &String)| Seat {
            number,
            address: address.clone(),
            added: false,
        };
        self.configured.iter().map(seat)
    }

    /// The flags outrank the addresses from the founding, so that a whole cluster can be moved.
    pub fn address<'a>(&'a self, seat: &'a Seat) -> &'a str {
        self.configured.get(&seat.number).filter(|_| !seat.added).unwrap_or(&seat.address)
    }

    pub fn client(&self, node: &Occupant) -> Result<Client, Status> {
        self.connect(&node.seat, node.raft_id, Lane::Control)
    }

    pub fn bulk_client(&self, node: &Occupant) -> Result<Client, Status> {
        self.connect(&node.seat, node.raft_id, Lane::Bulk)
    }

    /// Asks whoever is at a seat's address.
    pub async fn greet(&self, seat: &Seat) -> Result<Greeting, Status> {
        within(GREETING_TIMEOUT, self.connect(seat, 0, Lane::Control)?.hello(Nothing {})).await
    }

    /// Checks that a call is meant for us. A node without a cluster joins the first that calls it
    /// by its Raft id, which only one that has greeted it can know.
    pub async fn admit(&self, metadata: &MetadataMap) -> Result<(), Status> {
        let envelope = Envelope::read(metadata);
        if envelope.to != self.identity.raft_id {
            return Err(Status::not_found("another Raft node has this address now"));
        }
        let identity = self.identity.clone();
        let ours = match identity.cluster_id() {
            Some(ours) => ours,
            None if envelope.cluster == 0 => return Err(Status::unavailable("no cluster yet")),
            None => blocking(move || identity.adopt(envelope.cluster)).await?,
        };
        if ours != envelope.cluster {
            return Err(Status::permission_denied("this coordinator belongs to another cluster"));
        }
        Ok(())
    }

    fn connect(&self, seat: &Seat, to: u64, lane: Lane) -> Result<Client, Status> {
        let key = (self.address(seat).to_owned(), lane);
        let mut channels = lock(&self.channels);
        let channel = match channels.get(&key) {
            Some(channel) => channel.clone(),
            None => {
                let channel = lazy_channel(&key.0, self.tls.clone())?;
                channels.entry(key).or_insert(channel).clone()
            }
        };
        let cluster = self.identity.cluster_id().unwrap_or(0);
        let envelope = Envelope { cluster, from: self.identity.raft_id, to };
        Ok(PeerClient::with_interceptor(channel, envelope)
            .max_decoding_message_size(MAX_MESSAGE_BYTES))
    }
}

/// It looks the name up again whenever it reconnects, and its pings end a dead connection.
fn lazy_channel(address: &str, tls: Tls) -> Result<Channel, Status> {
    let scheme = if tls.has_certificate() { "https" } else { "http" };
    let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
        .map_err(|_| Status::invalid_argument(format!("{address:?} is not an address")))?;
    Ok(endpoint
        .connect_timeout(Duration::from_secs(1))
        .http2_keep_alive_interval(Duration::from_secs(2))
        .keep_alive_timeout(Duration::from_secs(4))
        .connect_with_connector_lazy(tower::service_fn(move |uri| tls.clone().connect(uri))))
}

/// The ids in a call's metadata. Zero means none.
#[derive(Clone, Copy)]
pub struct Envelope {
    pub cluster: u64,
    pub from: u64,
    to: u64,
}

impl Envelope {
    const KEYS: [&str; 3] = ["d1sync-cluster", "d1sync-from", "d1sync-to"];

    pub fn read(metadata: &MetadataMap) -> Self {
        let number = |key| metadata.get(key)?.to_str().ok()?.parse().ok();
        let [cluster, from, to] = Self::KEYS.map(|key| number(key).unwrap_or(0));
        Self { cluster, from, to }
    }
}

impl Interceptor for Envelope {
    fn call(&mut self, mut request: Request<()>) -> Result<Request<()>, Status> {
        for (key, id) in Self::KEYS.into_iter().zip([self.cluster, self.from, self.to]) {
            request.metadata_mut().insert(key, id.into());
        }
        Ok(request)
    }
}

/// A call with a deadline.
pub async fn within<T>(
    allowed: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, Status> {
    let reply =
        timeout(allowed, call).await.map_err(|_| Status::deadline_exceeded("no answer in time"));
    reply?.map(Response::into_inner)
}

/// What went wrong, without gRPC's wrapping.
pub fn describe(status: &Status) -> String {
    std::error::Error::source(status).map_or_else(|| status.message().to_owned(), root_cause)
}
