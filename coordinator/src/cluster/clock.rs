//! The cluster's time, which never runs backwards and never stands still.
//!
//! It is the wall clock, unless the log already has a later time: a leader's clock was fast, or
//! ours is slow. Then it goes on from that time a little slowly, until the wall clock catches up.
//! Waiting for that instead would hold up every retry and schedule for as long as the error.

use std::sync::Mutex;
use std::time::Instant;

use d1sync_node::lock;
use d1sync_proto::Timestamp;

pub struct Clock {
    /// A time from the log, and when we saw it.
    anchor: Mutex<(Timestamp, Instant)>,
}

impl Clock {
    pub fn new() -> Self {
        Self { anchor: Mutex::new((Timestamp::MIN, Instant::now())) }
    }

    pub fn now(&self) -> Timestamp {
        d1sync_node::now().max(Self::from_anchor(*lock(&self.anchor)))
    }

    pub fn observe(&self, time: Timestamp) {
        let mut anchor = lock(&self.anchor);
        if time > Self::from_anchor(*anchor) {
            *anchor = (time, Instant::now());
        }
    }

    fn from_anchor((time, seen): (Timestamp, Instant)) -> Timestamp {
        time + seen.elapsed() * 7 / 8
    }
}
