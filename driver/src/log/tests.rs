use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use tidewheel_error::Error;
use tidewheel_proto::log_record::Record;
use tidewheel_proto::{Catalog, JobEntry, LogRecord, LogWrite, QueryEntry, RaftEntry, Recollection};
use tidewheel_storage::Location;

use super::*;

fn first() -> LogWrite {
    founding_write(1, vec![1], &Catalog::default())
}

fn entry(index: u64, bytes: usize) -> LogWrite {
    let entries = vec![RaftEntry { term: 1, index, record: vec![index as u8; bytes].into() }];
    LogWrite { driver: 1, term: 1, entries, ..LogWrite::default() }
}

/// Writes a journal, and gives what it adds up to.
fn fill(journal: &mut dyn Journal, sizes: &[usize]) -> LogWrite {
    let writes: Vec<_> = sizes.iter().zip(1..).map(|(&bytes, index)| entry(index, bytes)).collect();
    journal.replace(&first()).unwrap();
    writes.iter().for_each(|write| journal.append(write).unwrap());
    merge([first()].into_iter().chain(writes)).unwrap()
}

fn bytes_under(folder: &Path) -> u64 {
    let size = |entry: fs::DirEntry| match entry.metadata().unwrap() {
        metadata if metadata.is_dir() => bytes_under(&entry.path()),
        metadata => metadata.len(),
    };
    fs::read_dir(folder).unwrap().map(|entry| size(entry.unwrap())).sum()
}

#[test]
fn writes_of_any_size_come_back_while_the_journal_is_open_and_make_no_blob() {
    let folder = tempfile::tempdir().unwrap();
    assert_eq!(SledJournal::read(folder.path()).unwrap(), None);
    let mut journal = SledJournal::new(folder.path());
    let whole = fill(&mut journal, &[0, 10, 16 << 10, 1 << 20, 5]);
    assert_eq!(SledJournal::read(folder.path()).unwrap(), Some(whole));
    assert_eq!(fs::read_dir(folder.path().join("1/blobs")).unwrap().count(), 0);
}

#[test]
fn damage_is_named_and_never_rolls_the_log_back() {
    let folder = tempfile::tempdir().unwrap();
    let whole = fill(&mut SledJournal::new(folder.path()), &[300; 6]);
    for name in ["1/db", "head"] {
        let path = folder.path().join(name);
        let sound = fs::read(&path).unwrap();
        let flipped = |at: usize| [&sound[..at], &[!sound[at]], &sound[at + 1..]].concat();
        let (middle, last) = (sound.len() / 2, sound.len() - 1);
        for damaged in
            [flipped(3), flipped(middle), flipped(last), sound[..middle].to_vec(), sound[..last].to_vec(), vec![]]
        {
            fs::write(&path, &damaged).unwrap();
            let message = SledJournal::read(folder.path()).unwrap_err().to_string();
            assert!(message.contains("damaged") && message.contains(&path.display().to_string()), "{message}");
            assert_eq!(fs::read(&path).unwrap(), damaged);
        }
        fs::remove_file(&path).unwrap();
        assert!(SledJournal::read(folder.path()).unwrap_err().to_string().contains("damaged"));
        fs::write(&path, sound).unwrap();
    }
    assert_eq!(SledJournal::read(folder.path()).unwrap(), Some(whole));
}

#[test]
fn a_write_that_was_torn_before_it_was_acknowledged_is_dropped() {
    let folder = tempfile::tempdir().unwrap();
    let (db, head) = (folder.path().join("1/db"), folder.path().join("head"));
    let mut journal = SledJournal::new(folder.path());
    let whole = fill(&mut journal, &[300; 3]);
    let (length, count) = (fs::read(&db).unwrap().len(), fs::read(&head).unwrap());
    journal.append(&entry(4, 40 << 10)).unwrap();
    drop(journal);
    fs::write(&db, &fs::read(&db).unwrap()[..length + (20 << 10)]).unwrap();
    fs::write(&head, count).unwrap();
    assert_eq!(SledJournal::read(folder.path()).unwrap(), Some(whole));
}

#[test]
fn the_log_stays_small_and_takes_appends_from_many_threads() {
    let folder = tempfile::tempdir().unwrap();
    let log = Log::new(Replica::start(first(), Box::new(SledJournal::new(folder.path()))).unwrap(), drop).unwrap();
    let record = |name: u8, round: u64| {
        let (name, job, queries) = (name.to_string(), "x".repeat(30_000), vec![QueryEntry::default()]);
        LogRecord {
            record: Some(Record::Submitted(JobEntry {
                name,
                job,
                submitted_ms: round as i64,
                queries,
                ..Default::default()
            })),
        }
    };
    std::thread::scope(|scope| {
        for name in 0..3 {
            let log = &log;
            scope.spawn(move || (1..=100).for_each(|round| log.append(1, &record(name, round)).unwrap()));
        }
    });
    assert!(bytes_under(folder.path()) < 8 << 20, "9 MB of records take {} bytes", bytes_under(folder.path()));
    let catalog = replay(SledJournal::read(folder.path()).unwrap().unwrap()).unwrap();
    assert_eq!(Vec::from_iter(catalog.jobs.iter().map(|job| job.submitted_ms)), [100; 3]);
    assert!(log.append(2, &record(0, 0)).unwrap_err().to_string().contains("no longer the leader"));
}

#[test]
fn an_object_journal_notices_a_gap_and_a_new_owner() {
    let temporary = tempfile::tempdir().unwrap();
    let (folder, taken) = (Location::local(temporary.path()), Arc::new(AtomicBool::new(false)));
    let is_taken = taken.clone();
    let still_owned = move || if is_taken.load(Ordering::SeqCst) { Err(Error::failed("taken")) } else { Ok(()) };
    let mut journal = ObjectJournal::new(folder.clone(), still_owned);
    fill(&mut journal, &[1, 2, 3, 4]);
    let whole = fill(&mut journal, &[5, 6]);
    assert_eq!(ObjectJournal::read(&folder).unwrap(), Some(whole));
    taken.store(true, Ordering::SeqCst);
    assert_eq!(journal.append(&entry(3, 1)), Err(Error::failed("taken")));
    folder.join("00000002-0001").delete().unwrap();
    assert!(ObjectJournal::read(&folder).unwrap_err().to_string().contains("00000002-0001 is damaged: it is missing"));
}

#[test]
fn a_driver_with_no_disk_starts_only_from_what_a_majority_vouches_for() {
    let follower = |term| Recollection { term, log: None };
    let leader = |term| Recollection { term, log: Some(LogWrite { driver: 2, term, vote: 2, ..first() }) };
    let term_from =
        |answers: &[Recollection], waited| recall(1, &[1, 2, 3], answers.to_vec(), waited).map(|log| log.term);
    assert_eq!(term_from(&[follower(0), follower(0)], false), Some(0));
    assert_eq!(term_from(&[follower(0)], false), None);
    assert_eq!(term_from(&[follower(0)], true), Some(0));
    assert_eq!(term_from(&[], true), None);
    assert_eq!(term_from(&[leader(4), follower(4)], false), Some(4));
    assert_eq!(term_from(&[leader(4)], true), None);
    assert_eq!(term_from(&[leader(4), follower(0)], true), None);
    assert_eq!(term_from(&[leader(4), follower(5)], true), None);
}
