//! Several coordinators, of which any one can answer.

use std::sync::Mutex;
use std::time::Duration;

use d1sync_node::client::{CallError, Client};
use d1sync_node::lock;
use tokio::time::timeout;

/// A caller of ours is waiting meanwhile.
const TIME_FOR_A_COORDINATOR: Duration = Duration::from_secs(5);

pub struct Failover {
    coordinators: Vec<Client>,
    /// The one that has answered last.
    preferred: Mutex<usize>,
}

impl Failover {
    pub fn new(coordinators: Vec<Client>) -> Self {
        Self { coordinators, preferred: Mutex::new(0) }
    }

    pub fn is_empty(&self) -> bool {
        self.coordinators.is_empty()
    }

    /// Tries each in turn, until one gives an answer that another would give too.
    pub async fn ask<T, Call>(&self, call: impl Fn(Client) -> Call) -> Result<T, CallError>
    where
        Call: Future<Output = Result<T, CallError>>,
    {
        let (first, count) = (*lock(&self.preferred), self.coordinators.len());
        let mut result = Err(CallError::Unreachable("this member has no coordinator".to_owned()));
        for place in (first..first + count).map(|place| place % count) {
            let answer =
                timeout(TIME_FOR_A_COORDINATOR, call(self.coordinators[place].clone())).await;
            result = answer.unwrap_or(Err(CallError::Timeout(TIME_FOR_A_COORDINATOR)));
            // The next one might be down, and hide this one's no.
            let is_a_no = |error: &CallError| error.is("NotAuthorized");
            if !result.as_ref().is_err_and(|error| error.is_transient() && !is_a_no(error)) {
                *lock(&self.preferred) = place;
                break;
            }
        }
        result
    }
}
