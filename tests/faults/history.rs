//! What the clients saw, and the checker.
//!
//! Every version of an object carries its number in its record, and the final feed puts all
//! changes in one order. So each read, of a record or of the feed, shows that the state it was
//! served from lay within some range of event numbers. Reads are linearizable if no read's range
//! lies wholly before that of a read which had ended when it began. That holds across objects, so
//! it also shows that a record and its event become visible together.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;
use std::time::Instant;

use d1sync_proto::v1::Event;

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Seen {
    /// The coordinators' count of the changes.
    pub serial: u64,
    /// The member's.
    pub version: u64,
}

#[derive(Debug, Clone)]
pub enum Saw {
    Record {
        pid: String,
        seen: Option<Seen>,
    },
    /// The events after `after`, to the end of the feed.
    Feed {
        after: u64,
        events: Vec<Event>,
    },
    /// The record of this object had been seen, and this is what came as its bytes.
    Bytes {
        pid: String,
        are_right: bool,
    },
    /// The push of this object had been acknowledged, and this is what `explain` said.
    State {
        pid: String,
        state: String,
    },
}

#[derive(Debug, Clone)]
pub struct Read {
    pub seat: u64,
    pub began: Instant,
    pub ended: Instant,
    pub saw: Saw,
}

#[derive(Debug, Default, Clone)]
pub struct History {
    pub reads: Vec<Read>,
    pub unanswered: u64,
    /// Each version whose push was acknowledged.
    pub acknowledged: Vec<(String, u64)>,
    /// At the end: the last version of each object on the members, and whether it is listed.
    pub published: BTreeMap<String, (u64, bool)>,
    /// At the end: the catalog, and each coordinator's feed.
    pub catalog: BTreeMap<String, Seen>,
    pub feeds: Vec<Vec<Event>>,
}

/// The numbers are those of the guarantees.
#[derive(Debug, PartialEq)]
pub enum Violation {
    /// 1: an acknowledged version is not in the catalog.
    Lost { pid: String, version: u64 },
    /// 1: what a read returned is not in the final history.
    Undone(String),
    /// 2
    NotWhole { pid: String },
    /// 3
    Missed { pid: String },
    /// 4
    WrongEvents(String),
    /// 5
    Stale { seat: u64, what: String },
}

impl History {
    pub fn summary(&self) -> String {
        let Self { acknowledged, reads, unanswered, catalog, feeds, .. } = self;
        let counts = [acknowledged.len(), reads.len(), catalog.len(), feeds[0].len()];
        let [pushes, reads, objects, events] = counts;
        format!(
            "{pushes} pushes acknowledged, {reads} reads answered, {unanswered} calls unanswered, {objects} objects, {events} events"
        )
    }

    pub fn check(&self) -> Vec<Violation> {
        let mut found = Vec::new();
        let final_version = |pid| self.catalog.get(pid).map_or(0, |seen| seen.version);
        for (pid, version) in
            self.acknowledged.iter().filter(|(pid, version)| final_version(pid) < *version)
        {
            found.push(Violation::Lost { pid: pid.clone(), version: *version });
        }
        for (pid, _) in self
            .published
            .iter()
            .filter(|&(pid, &(last, is_listed))| is_listed && final_version(pid) != last)
        {
            found.push(Violation::Missed { pid: pid.clone() });
        }

        let mut changes = BTreeMap::<_, Vec<_>>::new();
        self.feeds[0]
            .iter()
            .for_each(|event| changes.entry(event.pid.as_str()).or_default().push(event));
        self.check_events(&changes, &mut found);
        self.check_versions(&changes, &mut found);
        self.check_reads(&changes, &mut found);
        found
    }

    fn check_events(&self, changes: &BTreeMap<&str, Vec<&Event>>, found: &mut Vec<Violation>) {
        let mut require = |holds: bool, what: String| {
            found.extend((!holds).then_some(Violation::WrongEvents(what)))
        };
        require(self.feeds.iter().all(|feed| *feed == self.feeds[0]), "the feeds differ".into());
        require(
            self.feeds[0].iter().zip(1..).all(|(event, seq)| event.seq == seq),
            "a number is skipped".into(),
        );
        require(
            changes.keys().eq(self.catalog.keys()),
            "the feed and the catalog have different objects".into(),
        );
        for ((pid, events), Seen { serial, version }) in changes.iter().zip(self.catalog.values()) {
            let is_in_order = events.iter().zip(1..).all(|(event, serial)| {
                event.serial_version == serial && (event.kind == "created") == (serial == 1)
            });
            // Versions may be passed over, but none may be counted twice. Nor may the one copy.
            let versions = versions_until(events, *serial);
            let is_each_once = versions <= *version && serial - versions <= 1;
            require(
                is_in_order && events.len() as u64 == *serial && is_each_once,
                format!("{pid} at {version}: {events:?}"),
            );
        }
    }

    /// Each serial number stands for one version for good, and a later one for a later version,
    /// unless only an audit lies between them.
    fn check_versions(&self, changes: &BTreeMap<&str, Vec<&Event>>, found: &mut Vec<Violation>) {
        let read = self.reads.iter().filter_map(|read| match &read.saw {
            Saw::Record { pid, seen } => Some((pid, (*seen)?)),
            _ => None,
        });
        let all = read.chain(self.catalog.iter().map(|(pid, &seen)| (pid, seen)));
        let mut all: Vec<_> = all.map(|(pid, seen)| (pid, seen.serial, seen.version)).collect();
        all.sort();
        all.dedup();
        for pair in all.windows(2).filter(|pair| pair[0].0 == pair[1].0) {
            let events = changes.get(pair[0].0.as_str()).map_or(&[][..], Vec::as_slice);
            let [earlier, later] = [0, 1].map(|it| versions_until(events, pair[it].1));
            if earlier.cmp(&later) != pair[0].2.cmp(&pair[1].2) {
                found.push(Violation::Undone(format!("{pair:?}")));
            }
        }
    }

    fn check_reads(&self, changes: &BTreeMap<&str, Vec<&Event>>, found: &mut Vec<Violation>) {
        let mut placed = Vec::new();
        for read in &self.reads {
            let range = match &read.saw {
                Saw::Record { pid, seen } => {
                    range_of_record(changes.get(pid.as_str()).map_or(&[], Vec::as_slice), *seen)
                }
                Saw::Feed { after, events } => {
                    let end = *after + events.len() as u64;
                    (self.feeds[0].get(*after as usize..end as usize) == Some(events))
                        .then_some(end..=end)
                }
                Saw::Bytes { pid, are_right } => {
                    found.extend((!are_right).then(|| Violation::NotWhole { pid: pid.clone() }));
                    continue;
                }
                Saw::State { pid, state } => {
                    found.extend((state == "unknown").then(|| Violation::Stale {
                        seat: read.seat,
                        what: format!("{pid} is unknown"),
                    }));
                    continue;
                }
            };
            match range {
                Some(range) => placed.push((read, range)),
                None => found.push(Violation::Undone(format!("{read:?}"))),
            }
        }

        let mut by_end = placed.clone();
        by_end.sort_by_key(|(read, _)| read.ended);
        placed.sort_by_key(|(read, _)| read.began);
        let (mut earlier, mut reached) = (by_end.into_iter().peekable(), 0);
        for (read, range) in placed {
            while let Some((_, range)) = earlier.next_if(|(earlier, _)| earlier.ended < read.began)
            {
                reached = reached.max(*range.start());
            }
            if *range.end() < reached {
                found.push(Violation::Stale {
                    seat: read.seat,
                    what: format!("{:?} after event {reached}", read.saw),
                });
            }
        }
    }
}

/// How many of these serial numbers came from the member. When the clock jumps by a day, an object's
/// first audit enters its copy in the record, which takes a number too.
fn versions_until(events: &[&Event], serial: u64) -> u64 {
    serial - events.iter().take(serial as usize).filter(|it| it.kind == "replicated").count() as u64
}

/// The event numbers between which a record looked like this; `None` if it never did.
fn range_of_record(events: &[&Event], seen: Option<Seen>) -> Option<RangeInclusive<u64>> {
    let serial = seen.map_or(0, |seen| seen.serial as usize);
    let from = if serial == 0 { 0 } else { events.get(serial - 1)?.seq };
    Some(from..=events.get(serial).map_or(u64::MAX, |next| next.seq - 1))
}

#[test]
fn each_kind_of_violation_is_caught() {
    let event = |seq, kind: &str| Event {
        seq,
        serial_version: seq,
        kind: kind.into(),
        pid: "a".into(),
        ..Event::default()
    };
    let feed = vec![event(1, "created"), event(2, "updated")];
    let sound = History {
        acknowledged: vec![("a".into(), 3)],
        published: [("a".into(), (3, true))].into(),
        catalog: [("a".into(), Seen { serial: 2, version: 3 })].into(),
        feeds: vec![feed.clone(), feed.clone()],
        ..History::default()
    };
    let after = |spoil: &dyn Fn(&mut History)| {
        let mut history = sound.clone();
        spoil(&mut history);
        format!("{:?}", history.check())
    };
    let after_seeing = |sights: &[Saw]| {
        let start = Instant::now();
        let read = |(saw, second): (&Saw, u64)| {
            let time = start + std::time::Duration::from_secs(second);
            Read { seat: 1, began: time, ended: time, saw: saw.clone() }
        };
        after(&|history| history.reads = sights.iter().zip(0..).map(read).collect())
    };
    let record =
        |serial, version| Saw::Record { pid: "a".into(), seen: Some(Seen { serial, version }) };

    assert_eq!(
        after_seeing(&[record(1, 1), record(2, 3), Saw::Feed { after: 0, events: feed }]),
        "[]"
    );
    let after_audits = |count: u64, version_read| {
        after(&|history| {
            let audits = (3..3 + count).map(|seq| event(seq, "replicated"));
            history.feeds.iter_mut().for_each(|feed| feed.extend(audits.clone()));
            history.catalog.insert("a".into(), Seen { serial: 2 + count, version: 3 });
            let (time, saw) = (Instant::now(), record(2, version_read));
            history.reads = vec![Read { seat: 1, began: time, ended: time, saw }];
        })
    };
    assert_eq!(after_audits(1, 3), "[]");
    for (found, expected) in [
        (after_audits(2, 3), "[WrongEvents"),
        (after_audits(1, 2), "[Undone"),
        (
            after(&|history| history.published.insert("b".into(), (1, true)).map_or((), drop)),
            "[Missed",
        ),
        (after(&|history| history.feeds[1][1].pid = "b".into()), "[WrongEvents"),
        (
            after(&|history| {
                history.feeds.iter_mut().for_each(|feed| feed[1].kind = "created".into())
            }),
            "[WrongEvents",
        ),
        (
            after(&|history| history.feeds.iter_mut().for_each(|feed| feed.truncate(1))),
            "[WrongEvents",
        ),
        (after_seeing(&[Saw::Bytes { pid: "a".into(), are_right: false }]), "[NotWhole"),
        (after_seeing(&[record(2, 2)]), "[Undone"),
        (after_seeing(&[record(3, 4)]), "[Undone"),
        (after_seeing(&[record(2, 3), record(1, 1)]), "[Stale"),
        (after_seeing(&[record(2, 3), Saw::Feed { after: 1, events: Vec::new() }]), "[Stale"),
        (after_seeing(&[Saw::State { pid: "a".into(), state: "unknown".into() }]), "[Stale"),
    ] {
        assert!(found.starts_with(expected), "{found} should be {expected}");
    }
}
