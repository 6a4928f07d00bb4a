//! What every role shares: configuration, identity and access, HTTP serving, the DataONE client,
//! stores and telemetry.
//!
//! This crate is a part of the `d1sync` binary, and its Rust items are no interface of their own.

#![doc(hidden)]

pub mod access;
pub mod access_log;
pub mod catalog;
pub mod client;
pub mod config;
pub mod disk;
pub mod http;
pub mod metrics;
pub mod store;
pub mod telemetry;
pub mod tls;
pub mod types;
mod watched;

use std::io;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, SystemTime};

use d1sync_proto::{Pid, Timestamp};
pub use watched::Watched;

/// This machine's wall clock.
pub fn now() -> Timestamp {
    SystemTime::now().into()
}

/// Bytes from the operating system's generator, fit for secrets.
pub fn random<const N: usize>() -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(|error| io::Error::other(error.to_string()))?;
    Ok(bytes)
}

/// An identifier that nobody has used: `urn:uuid:` and a random UUID.
pub fn new_identifier() -> io::Result<Pid> {
    let uuid = uuid::Builder::from_random_bytes(random()?).into_uuid();
    uuid.urn().to_string().parse().map_err(io::Error::other)
}

/// Runs disk or CPU work off the async threads.
pub async fn blocking<T, E>(work: impl FnOnce() -> Result<T, E> + Send + 'static) -> Result<T, E>
where
    T: Send + 'static,
    E: From<io::Error> + Send + 'static,
{
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?
}

/// Locks a mutex whose data every critical section leaves whole, so that poison means nothing.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// `first`, doubled for each failure after the first one, up to `longest`.
pub fn backoff(first: Duration, longest: Duration, failures: u32) -> Duration {
    first.saturating_mul(2u32.saturating_pow(failures.saturating_sub(1))).min(longest)
}

/// The innermost of an error's causes, which is the one that names what happened.
pub fn root_cause(mut error: &dyn std::error::Error) -> String {
    while let Some(cause) = error.source() {
        error = cause;
    }
    error.to_string()
}
