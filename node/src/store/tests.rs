use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use d1sync_proto::{Pid, Timestamp};

use super::*;

fn random_batch(random: &mut fastrand::Rng) -> Batch {
    let change = |_| (vec![random.u8(..40)], random.bool().then(|| vec![random.u8(..)]));
    (0..8).map(change).collect()
}

fn rows(scan: Rows) -> Vec<Row> {
    scan.map(Result::unwrap).collect()
}

#[test]
fn sled_views_agree_with_the_model_while_writes_go_on_even_in_mid_scan() {
    let directory = tempfile::tempdir().unwrap();
    let (sled, model) = (SledEngine::open(directory.path()).unwrap(), MemoryEngine::default());
    let mut random = fastrand::Rng::with_seed(1);
    let write = |random: &mut fastrand::Rng| {
        let batch = random_batch(random);
        sled.write(batch.clone()).unwrap();
        model.write(batch).unwrap();
    };
    let mut views = Vec::new();
    for _ in 0..200 {
        write(&mut random);
        views.push((sled.view().unwrap(), model.view().unwrap()));
        let (actual, expected) = &views[random.usize(views.len().saturating_sub(4)..views.len())];
        let (from, before) = ([random.u8(..40)], [random.u8(..44)]);

        let scan = actual.scan(&from, &before).inspect(|_| write(&mut random));
        assert_eq!(rows(Box::new(scan)), rows(expected.scan(&from, &before)));
        assert_eq!(actual.get(&from).unwrap(), expected.get(&from).unwrap());
        views.drain(..views.len().saturating_sub(4));
    }
}

#[test]
fn a_view_never_shows_half_a_batch_from_another_thread() {
    let directory = tempfile::tempdir().unwrap();
    let sled = SledEngine::open(directory.path()).unwrap();
    let batch = |round: u8| (0..100).map(|key| (vec![key], Some(vec![round]))).collect();
    sled.write(batch(0)).unwrap();
    let done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (1..=200).for_each(|round| sled.write(batch(round)).unwrap());
            done.store(true, Ordering::SeqCst);
        });
        while !done.load(Ordering::SeqCst) {
            let seen = rows(sled.view().unwrap().scan_all());
            assert_eq!(seen.len(), 100);
            assert!(seen.iter().all(|(_, round)| *round == seen[0].1));
        }
    });
}

#[test]
fn a_transaction_reads_what_the_engine_will_hold() {
    let mut random = fastrand::Rng::with_seed(2);
    let engine = MemoryEngine::default();
    for _ in 0..100 {
        let before = engine.view().unwrap();
        let mut txn = Transaction::new(&*before);
        txn.absorb(random_batch(&mut random));
        let pending = rows(txn.scan(&[5], &[30]));
        engine.write(txn.into_batch()).unwrap();
        assert_eq!(pending, rows(engine.view().unwrap().scan(&[5], &[30])));
    }
}

#[test]
fn a_view_fails_rather_than_mix_two_states() {
    let directory = tempfile::tempdir().unwrap();
    let sled = SledEngine::open(directory.path()).unwrap();
    sled.write([(vec![1], Some(vec![1]))].into()).unwrap();
    let old = sled.view().unwrap();

    sled.replace_all(Box::new([Ok((vec![2], vec![2]))].into_iter())).unwrap();

    assert!(old.get(&[1]).is_err() && old.scan_all().next().unwrap().is_err());
    assert_eq!(rows(sled.view().unwrap().scan_all()), [(vec![2], vec![2])]);
}

fn keeps_its_rows_after(mishap: impl Fn(&Path)) -> bool {
    let directory = tempfile::tempdir().unwrap();
    let sled = SledEngine::open(directory.path()).unwrap();
    sled.write([(vec![1], Some(vec![1]))].into()).unwrap();
    drop(sled);
    // A copy, because sled's threads let go of its lock in their own time.
    let copy = tempfile::tempdir().unwrap();
    for file in fs::read_dir(directory.path()).unwrap().map(Result::unwrap) {
        if file.path().is_file() {
            fs::copy(file.path(), copy.path().join(file.file_name())).unwrap();
        }
    }
    mishap(copy.path());
    SledEngine::open(copy.path()).unwrap().view().unwrap().get(&[1]).unwrap().is_some()
}

#[test]
fn sled_is_kept_only_while_it_can_be_trusted() {
    assert!(keeps_its_rows_after(|_| ()));
    assert!(!keeps_its_rows_after(|dir| fs::write(dir.join("trusted"), "another-boot 0").unwrap()));
    assert!(!keeps_its_rows_after(|dir| fs::write(dir.join("conf"), "x".repeat(64)).unwrap()));
    assert!(!keeps_its_rows_after(|dir| {
        let file = fs::OpenOptions::new().write(true).open(dir.join("db")).unwrap();
        file.set_len(file.metadata().unwrap().len() - 1).unwrap();
    }));
}

#[test]
fn keys_sort_as_their_parts_and_a_name_is_no_prefix_of_a_longer_one() {
    const TABLE: Table<Timestamp> = Table::new(b't');
    let view = MemoryEngine::default().view().unwrap();
    let mut txn = Transaction::new(&*view);
    let [a, ab]: [Pid; 2] = ["a", "ab"].map(|text| text.parse().unwrap());
    let dates = [-5, 0, 255, 256].map(Timestamp::from_micros);
    for date in dates.iter().rev() {
        TABLE.put(&mut txn, (&a, date), date);
        TABLE.put(&mut txn, (&ab, date), date);
    }
    assert_eq!(TABLE.all(&txn, &a).unwrap(), dates);
    let rest: Vec<_> = TABLE.scan_after(&txn, &a, Some((&a, dates[2]))).flatten().collect();
    assert_eq!(rest, dates[3..]);
}
