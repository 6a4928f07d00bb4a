//! A value that is made from some files, and made again when they change.
//!
//! Contents are compared, since Kubernetes swaps a secret by a link and keeps no useful dates. A
//! change that does not load, such as a certificate whose key has yet to follow, leaves the last
//! good value in force.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use anyhow::Context;

use crate::lock;

const PAUSE: Duration = Duration::from_secs(1);

pub struct Watched<T>(Mutex<Arc<T>>);

impl<T: Send + Sync + 'static> Watched<T> {
    /// Blocks. `load` gets the contents of `paths`, in their order.
    pub fn open(
        paths: Vec<PathBuf>,
        load: impl Fn(&[Vec<u8>]) -> anyhow::Result<T> + Send + 'static,
    ) -> anyhow::Result<Arc<Self>> {
        let contents = read_all(&paths)?;
        let watched = Arc::new(Self(Mutex::new(Arc::new(load(&contents)?))));
        if !paths.is_empty() {
            let weak = Arc::downgrade(&watched);
            std::thread::Builder::new()
                .spawn(move || Self::watch(&weak, &paths, contents, load))?;
        }
        Ok(watched)
    }

    pub fn current(&self) -> Arc<T> {
        lock(&self.0).clone()
    }

    /// Ends once the value has no other user.
    fn watch(
        this: &Weak<Self>,
        paths: &[PathBuf],
        first: Vec<Vec<u8>>,
        load: impl Fn(&[Vec<u8>]) -> anyhow::Result<T>,
    ) {
        let mut last = Some(first);
        loop {
            std::thread::sleep(PAUSE);
            let Some(this) = this.upgrade() else { return };
            let contents = read_all(paths);
            if contents.as_ref().ok() == last.as_ref() {
                continue;
            }
            last = contents.as_ref().ok().cloned();
            match contents.and_then(|contents| load(&contents)) {
                Ok(value) => {
                    *lock(&this.0) = Arc::new(value);
                    let names: Vec<_> =
                        paths.iter().map(|path| path.display().to_string()).collect();
                    tracing::info!("reloaded {}", names.join(", "));
                }
                Err(error) => tracing::warn!("keeping what was loaded before: {error:#}"),
            }
        }
    }
}

fn read_all(paths: &[PathBuf]) -> anyhow::Result<Vec<Vec<u8>>> {
    let read = |path: &PathBuf| {
        std::fs::read(path).with_context(|| format!("cannot read {}", path.display()))
    };
    paths.iter().map(read).collect()
}
