//! The faults. Each round brings one or two, lets the load run into them, and then mends them and
//! waits until every seat has a voter again. So a majority always keeps its disks.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use fastrand::Rng;

use super::load::Load;
use crate::harness::*;

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Fault {
    /// Alone, and timed.
    KillLeader,
    Kill,
    KillAll,
    Terminate,
    Pause,
    Partition,
    /// One coordinator cannot call the others, or they cannot call it.
    OneWayPartition,
    RepliesLost,
    /// Two coordinators lose each other, and both still reach the rest.
    BrokenLink,
    WipedDisk,
    ClockJump,
}

pub struct Nemesis {
    pub cluster: Cluster,
    random: Rng,
    /// Drawn without replacement, so that even a short run has every fault.
    deck: Vec<Fault>,
    dealt: BTreeMap<Fault, u64>,
    paused: Vec<u64>,
    until_writes: Vec<Duration>,
    until_tasks: Vec<Duration>,
}

impl Nemesis {
    pub fn new(mut cluster: Cluster, seed: u64) -> Self {
        let library =
            format!("/usr/lib/{}-linux-gnu/faketime/libfaketimeMT.so.1", std::env::consts::ARCH);
        assert!(fs::exists(&library).unwrap(), "install libfaketime");
        for seat in cluster.numbers() {
            let file = clock_file(&cluster, seat);
            fs::write(&file, "+0").unwrap();
            cluster.seat(seat).variables = vec![
                ("LD_PRELOAD", library.clone()),
                ("FAKETIME_TIMESTAMP_FILE", file.display().to_string()),
                ("FAKETIME_CACHE_DURATION", "1".into()),
                ("FAKETIME_DONT_FAKE_MONOTONIC", "1".into()),
            ];
        }
        let (deck, dealt, paused, until_writes, until_tasks) = Default::default();
        Self {
            cluster: cluster.started(),
            random: Rng::with_seed(seed),
            deck,
            dealt,
            paused,
            until_writes,
            until_tasks,
        }
    }

    pub fn round(&mut self, round: u64, load: &Load) {
        if self.deck.is_empty() {
            self.deck = Fault::value_variants().into();
            self.random.shuffle(&mut self.deck);
        }
        let first = self.deck.pop().unwrap();
        let second = self
            .random
            .choice(&Fault::value_variants()[1..])
            .copied()
            .filter(|&second| self.random.u8(..3) == 0 && second != first);
        let faults: Vec<_> =
            [first].into_iter().chain(second.filter(|_| first != Fault::KillLeader)).collect();
        let lasting = Duration::from_millis(self.random.u64(300..4500));
        println!("round {round} at {}: {faults:?} for {lasting:?}", d1sync_node::now());

        let leader = self.cluster.leader();
        for fault in faults {
            *self.dealt.entry(fault).or_default() += 1;
            self.inject(fault, leader, load);
        }
        std::thread::sleep(lasting);

        self.cluster.set_links(|_, _| Link::Open);
        for seat in std::mem::take(&mut self.paused) {
            self.cluster.seats[&seat].process.iter().for_each(|process| process.signal("CONT"));
        }
        self.cluster.start_all();
        self.cluster.wait_until_whole();
    }

    fn inject(&mut self, fault: Fault, leader: u64, load: &Load) {
        // A minority, which half the time has the leader in it.
        let mut victims = self.cluster.numbers();
        self.random.shuffle(&mut victims);
        if self.random.bool() {
            victims.sort_by_key(|&seat| seat != leader);
        }
        let (victim, neighbour, is_outward) = (victims[0], victims[1], self.random.bool());
        victims.truncate(self.random.usize(1..=victims.len() / 2));
        let hours = *self.random.choice(&[-24, -1, 1, 24]).unwrap();

        let cluster = &mut self.cluster;
        let one_way = |link| {
            move |from, to| {
                if victim == if is_outward { from } else { to } { link } else { Link::Open }
            }
        };
        let cut_if = |is_cut| if is_cut { Link::Cut } else { Link::Open };
        let is_awake = cluster.seats[&victim].process.is_some() && !self.paused.contains(&victim);
        match fault {
            Fault::KillLeader => self.time_a_failover(load),
            Fault::Kill => victims.into_iter().for_each(|seat| cluster.kill(seat)),
            Fault::KillAll => cluster.kill_all(),
            Fault::Terminate if is_awake => cluster.stop(victim),
            Fault::Terminate => {}
            Fault::Pause => {
                victims
                    .iter()
                    .flat_map(|seat| &cluster.seats[seat].process)
                    .for_each(|process| process.signal("STOP"));
                self.paused = victims;
            }
            Fault::Partition => cluster
                .set_links(|from, to| cut_if(victims.contains(&from) != victims.contains(&to))),
            Fault::OneWayPartition => cluster.set_links(one_way(Link::Cut)),
            Fault::RepliesLost => cluster.set_links(one_way(Link::RepliesLost)),
            Fault::BrokenLink => cluster.set_links(|from, to| {
                cut_if([(from, to), (to, from)].contains(&(victim, neighbour)))
            }),
            Fault::WipedDisk => {
                for seat in victims {
                    cluster.wipe(seat);
                    cluster.spawn(seat);
                }
            }
            // It lasts beyond the round, until that clock jumps again.
            Fault::ClockJump => {
                fs::write(clock_file(cluster, victim), format!("{hours:+}h")).unwrap();
                if is_awake {
                    wait_until(|| clock_error_hours(cluster, victim) == hours);
                }
            }
        }
    }

    /// Kills a leader that also holds a member's lease.
    fn time_a_failover(&mut self, load: &Load) {
        let cluster = &mut self.cluster;
        let holder = wait_for(
            || {
                let holder = cluster.member(&load.members[0].id)["coordinator"].as_u64()?;
                cluster
                    .cli(&["cluster", "transfer", &holder.to_string()])
                    .succeeded
                    .then_some(holder)
            },
            Option::is_some,
        );
        let (holder, survivor) = (holder.unwrap(), cluster.other_than(holder.unwrap()));
        wait_for(|| load.push_new_object(survivor), Option::is_some);

        let killed = Instant::now();
        cluster.kill(holder);
        let pid = wait_for(|| load.push_new_object(survivor), Option::is_some).unwrap();
        self.until_writes.push(killed.elapsed());
        wait_until(|| load.record(survivor, &pid).flatten().is_some());
        self.until_tasks.push(killed.elapsed());
    }

    pub fn report(&mut self) -> String {
        let spread = |times: &mut Vec<Duration>| {
            times.sort();
            let seconds = |time: Option<&Duration>| time.map_or(f64::NAN, Duration::as_secs_f64);
            format!(
                "median {:.2} s, longest {:.2} s",
                seconds(times.get(times.len() / 2)),
                seconds(times.last())
            )
        };
        let (writes, tasks) = (spread(&mut self.until_writes), spread(&mut self.until_tasks));
        format!(
            "faults: {:?}\nafter kill -9 of the leader, writes: {writes}; its tasks: {tasks}",
            self.dealt
        )
    }
}

fn clock_file(cluster: &Cluster, seat: u64) -> PathBuf {
    cluster.folder.path().join(format!("clock-{seat}"))
}

/// By its `Date` header, which shows that the jump has really reached the process.
fn clock_error_hours(cluster: &Cluster, seat: u64) -> i64 {
    let reply = get(&format!("{}/healthz", cluster.origin(seat)), None);
    let theirs =
        d1sync_proto::Timestamp::from(httpdate::parse_http_date(reply.header("date")).unwrap());
    ((theirs.as_micros() - d1sync_node::now().as_micros()) as f64 / 3.6e9).round() as i64
}
