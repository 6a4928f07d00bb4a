//! A member's request limit. Only the holder of its lease has a gate, so the limit holds for the
//! whole cluster. Callers pass in the order in which they came.

use std::sync::Mutex;
use std::time::Duration;

use d1sync_node::lock;
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, sleep_until};

pub struct Gate {
    free: Semaphore,
    state: Mutex<State>,
    /// A process that was paused may wake without its lease, and must then send nothing.
    has_lease: Box<dyn Fn() -> bool + Send + Sync>,
}

struct State {
    limit: usize,
    /// Requests under way that are above a limit which has been lowered.
    excess: usize,
    shut_until: Instant,
    is_closed: bool,
}

pub struct Pass<'a>(&'a Gate);

impl Gate {
    pub fn new(limit: usize, has_lease: impl Fn() -> bool + Send + Sync + 'static) -> Self {
        let state = State { limit, excess: 0, shut_until: Instant::now(), is_closed: false };
        Self {
            free: Semaphore::new(limit),
            state: Mutex::new(state),
            has_lease: Box::new(has_lease),
        }
    }

    /// Never returns once the gate is closed: the holding ends then, and its callers with it.
    pub async fn enter(&self) -> Pass<'_> {
        if let Ok(permit) = self.free.acquire().await {
            permit.forget();
            let pass = Pass(self);
            while let Some(opening) = self.opening() {
                sleep_until(opening).await;
            }
            if !lock(&self.state).is_closed {
                return pass;
            }
        }
        std::future::pending().await
    }

    pub fn limit(&self) -> usize {
        lock(&self.state).limit
    }

    pub fn set_limit(&self, limit: usize) {
        let mut state = lock(&self.state);
        if state.is_closed {
            return;
        }
        let (raised, lowered) =
            (limit.saturating_sub(state.limit), state.limit.saturating_sub(limit));
        let absorbed = raised.min(state.excess);
        self.free.add_permits(raised - absorbed);
        state.excess = state.excess - absorbed + lowered - self.free.forget_permits(lowered);
        state.limit = limit;
    }

    /// For a member that has said that it gets too many requests.
    pub fn shut_for(&self, pause: Duration) {
        let mut state = lock(&self.state);
        state.shut_until = state.shut_until.max(Instant::now() + pause);
    }

    /// Lets nobody else in, and returns when those inside have left.
    pub async fn close(&self) {
        self.set_limit(0);
        lock(&self.state).is_closed = true;
        while lock(&self.state).excess > 0 {
            sleep(Duration::from_millis(5)).await;
        }
    }

    /// When to look again, if nobody may pass now. A renewal on its way may yet save the lease.
    fn opening(&self) -> Option<Instant> {
        let now = Instant::now();
        let in_doubt = (!(self.has_lease)()).then(|| now + Duration::from_millis(20));
        Some(lock(&self.state).shut_until).filter(|&opening| opening > now).or(in_doubt)
    }
}

impl Drop for Pass<'_> {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        match state.excess {
            0 => self.0.free.add_permits(1),
            _ => state.excess -= 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    fn fill(gate: &Gate) -> Vec<Pass<'_>> {
        std::iter::from_fn(|| gate.enter().now_or_never()).collect()
    }

    #[tokio::test]
    async fn a_lowered_limit_holds_as_soon_as_enough_have_left() {
        let gate = Gate::new(4, || true);
        let mut inside = fill(&gate);
        assert_eq!(inside.len(), 4);

        gate.set_limit(1);
        inside.truncate(2);
        gate.set_limit(2);
        assert_eq!(fill(&gate).len(), 0);
        gate.set_limit(5);
        assert_eq!(fill(&gate).len(), 3);
    }

    #[tokio::test]
    async fn nobody_passes_without_the_lease() {
        assert_eq!(fill(&Gate::new(4, || false)).len(), 0);
    }
}
