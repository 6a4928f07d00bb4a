//! What all the tests share: processes of the binary, clusters of them, and members to harvest.

mod blobs;
mod cache;
mod certificates;
mod cluster;
mod feed;
mod http;
mod links;
mod objects;
mod own_member;
mod process;
mod region;
mod relay;
mod replicas;
mod scripted;
mod search;
mod web;

use std::fmt::Debug;
use std::fs::File;
use std::net::TcpListener;
use std::path::Path;
use std::sync::atomic::{AtomicU16, Ordering};
use std::sync::{LazyLock, Mutex};
use std::time::{Duration, Instant};

pub use cache::{CACHE_ADMIN, OwnCache, noise};
pub use certificates::Certificates;
pub use cluster::{Cluster, Options, engine_of, sample};
use d1sync_node::tls::{Peers, Tls, TlsFiles};
pub use feed::summary;
pub use http::{Field, Reply, builder as client_builder, get, reply_to, request, send, text, xml};
pub use links::Link;
pub use objects::{EML, Object, group, name, person, policy, some};
pub use own_member::OwnMember;
pub use process::{Process, Run, d1sync, run};
pub use region::{OwnRegion, gocdb};
pub use relay::Relay;
pub use replicas::{edit, holders, members};
pub use scripted::{Answer, Latch, Order, ScriptedMember};
pub use search::encoded;
pub use web::Web;

pub const ADMIN: &str = "test-admin-secret";

/// Only a broken product takes this long, however busy the machine.
const PATIENCE: Duration = Duration::from_secs(300);

/// For the servers that tests run themselves.
pub static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

/// Polls until `look` gives a value that `is_wanted`, and returns that.
#[track_caller]
pub fn wait_for<T: Debug>(mut look: impl FnMut() -> T, is_wanted: impl Fn(&T) -> bool) -> T {
    let (start, mut pause) = (Instant::now(), Duration::from_millis(5));
    loop {
        let found = look();
        if is_wanted(&found) {
            return found;
        }
        assert!(start.elapsed() < PATIENCE, "gave up waiting, at: {found:?}");
        std::thread::sleep(pause);
        pause = (pause * 2).min(Duration::from_millis(100));
    }
}

#[track_caller]
pub fn wait_until(condition: impl FnMut() -> bool) {
    wait_for(condition, |&holds| holds);
}

#[track_caller]
pub fn assert_says(text: impl ToString, expected: &str) {
    let text = text.to_string();
    assert!(text.contains(expected), "expected {expected:?} in: {text}");
}

/// An address that stays ours while its server is down: below the ports that the system hands
/// out, and locked against other test processes.
pub fn reserve_address() -> String {
    static NEXT: AtomicU16 = AtomicU16::new(21_000);
    static LOCKS: Mutex<Vec<File>> = Mutex::new(Vec::new());
    let folder = std::env::temp_dir().join("d1sync-test-ports");
    std::fs::create_dir_all(&folder).unwrap();
    loop {
        let address = format!("127.0.0.1:{}", NEXT.fetch_add(1, Ordering::Relaxed));
        let lock = File::create(folder.join(&address)).unwrap();
        if lock.try_lock().is_ok() && TcpListener::bind(&address).is_ok() {
            LOCKS.lock().unwrap().push(lock);
            return address;
        }
    }
}

pub fn no_tls() -> Tls {
    Tls::open(&TlsFiles::default(), Peers::Anyone).unwrap()
}

pub fn copy_folder(from: &Path, to: &Path) {
    for file in d1sync_node::disk::files_below(from).map(Result::unwrap) {
        let copy = to.join(file.strip_prefix(from).unwrap());
        std::fs::create_dir_all(copy.parent().unwrap()).unwrap();
        std::fs::copy(file, copy).unwrap();
    }
}

pub fn corpus(name: &str) -> std::path::PathBuf {
    Path::new(&std::env::var("D1_CORPUS").expect("set D1_CORPUS")).join("dataone").join(name)
}

/// Runs when it is dropped, so that a failing test still ends the threads that it waits for.
pub struct Finally<F: FnMut()>(pub F);

impl<F: FnMut()> Drop for Finally<F> {
    fn drop(&mut self) {
        (self.0)();
    }
}
