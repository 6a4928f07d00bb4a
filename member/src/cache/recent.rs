//! Answers that are reused for a while, in bounded memory.

use std::collections::HashMap;
use std::hash::Hash;
use std::time::Duration;

use tokio::time::Instant;

const MOST: usize = 10_000;

pub struct Recent<K, V>(HashMap<K, (Instant, V)>);

impl<K, V> Default for Recent<K, V> {
    fn default() -> Self {
        Self(HashMap::new())
    }
}

impl<K: Hash + Eq, V> Recent<K, V> {
    pub fn get(&self, key: &K) -> Option<&V> {
        self.0.get(key).filter(|(until, _)| Instant::now() < *until).map(|(_, value)| value)
    }

    /// When it is full it starts afresh, which costs only that some answers are sought again.
    pub fn insert(&mut self, key: K, value: V, time: Duration) {
        if self.0.len() >= MOST {
            self.0.clear();
        }
        self.0.insert(key, (Instant::now() + time, value));
    }

    pub fn remove(&mut self, key: &K) {
        self.0.remove(key);
    }

    pub fn drop_old(&mut self) {
        let now = Instant::now();
        self.0.retain(|_, (until, _)| now < *until);
    }
}
