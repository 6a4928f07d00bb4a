//! The event feed.

use d1sync_proto::state::Event;
use d1sync_proto::v1::{self, ReadEventsRequest};

use super::{Reply, describe};
use crate::api::Api;
use crate::api::streams::{Replies, produce, send};
use crate::state::tables::{COUNTERS, EVENTS};

const EVENTS_AT_A_TIME: usize = 1000;

pub async fn read(api: &Api, request: ReadEventsRequest) -> Reply<Replies<v1::Event>> {
    let last_so_far =
        api.cluster.read(|store| COUNTERS.get_or_default(store, ())).await?.last_event;
    let end = (!request.follow).then_some(last_so_far + 1);
    let (store, mut next) = (api.cluster.store.clone(), request.after.saturating_add(1));

    Ok(produce(&api.stop, |replies| async move {
        let mut applied = store.watch_applied();
        loop {
            let page = store.read(move |state| {
                EVENTS.between(state, next, end).take(EVENTS_AT_A_TIME).collect()
            });
            let page: Vec<Event> = page.await?;
            if page.is_empty() && (end.is_some() || applied.changed().await.is_err()) {
                return Ok(());
            }
            for event in page {
                next = event.seq + 1;
                send(&replies, public(event)).await?;
            }
        }
    }))
}

fn public(event: Event) -> v1::Event {
    v1::Event {
        seq: event.seq,
        kind: describe::name(event.kind().as_str_name(), "EVENT_KIND_"),
        pid: event.pid.to_string(),
        node: event.node.to_string(),
        time: describe::time(event.time),
        serial_version: event.serial_version,
        format_id: event.format_id.to_string(),
        series_id: event.series_id.map(|series| series.to_string()),
    }
}
