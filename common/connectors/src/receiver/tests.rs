use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;
use std::{fs, thread};

use arrow::array::{AsArray, Int64Array, RecordBatch, StringViewArray};
use arrow::datatypes::DataType;
use parking_lot::Mutex;
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tidewheel_error::{Error, ErrorKind};
use tidewheel_storage::Location;

use super::keys::{self, KeyFiles, REMEMBERED_KEYS, RecentKeys};
use super::lines::Lines;
use super::*;
use crate::service::schema_of;
use crate::service::testing::{Reading, wait_for};

/// Hands each inbox that it is given to the test.
#[derive(Clone, Debug, Default)]
struct Manual(Arc<Mutex<Option<Inbox>>>);

impl Manual {
    fn inbox(&self) -> Inbox {
        wait_for(|| self.0.lock().take())
    }
}

impl Receiver for Manual {
    fn schema(&self) -> SchemaRef {
        schema_of([("n", DataType::Int64)])
    }

    fn receive(&self, inbox: &Inbox) -> Result<()> {
        *self.0.lock() = Some(inbox.clone());
        inbox.pause(Duration::MAX);
        Ok(())
    }
}

fn start(max_backlog: u64) -> (Manual, Reading) {
    let receiver = Manual::default();
    (receiver.clone(), Reading::new(Arc::new(ReceiverSource::new(receiver).with_max_backlog(max_backlog))))
}

fn row(n: i64) -> RecordBatch {
    RecordBatch::try_new(Manual::default().schema(), vec![Arc::new(Int64Array::from(vec![n]))]).unwrap()
}

fn blocks(reading: &Reading) -> Vec<Location> {
    let folder = reading.context.folder.join("blocks");
    folder.list().unwrap().iter().map(|entry| folder.join(&entry.name)).collect()
}

#[test]
fn stored_rows_survive_a_restart_and_go_once_committed() {
    let (receiver, mut reading) = start(1 << 20);
    let inbox = receiver.inbox();
    inbox.store(row(1)).unwrap();
    assert!(reading.plan(0).unwrap());
    inbox.store(row(2)).unwrap();

    reading.restart();
    assert_eq!(inbox.store(row(3)).unwrap_err().kind(), ErrorKind::Transient);
    assert_eq!(reading.read().unwrap(), [serde_json::json!({"n": 1})]);
    reading.commit();
    assert_eq!(blocks(&reading).len(), 1);
    assert_eq!(reading.take(1, "n"), [2]);
    assert_eq!(blocks(&reading), []);
}

#[test]
fn a_deposed_leader_acknowledges_nothing_and_overwrites_nothing() {
    let (receiver, mut reading) = start(1 << 20);
    let stale = receiver.inbox();
    assert!(stale.store_once("a", row(1)).unwrap());
    let _still_running = reading.take_over().unwrap();
    let current = receiver.inbox();

    assert!(stale.store_once("b", row(2)).unwrap_err().to_string().contains("taken over"));
    assert!(!current.store_once("b", row(2)).unwrap(), "the sender's retry finds the stale leader's block");
    current.store(row(3)).unwrap();
    assert_eq!(reading.take(3, "n"), [1, 2, 3]);
}

#[test]
fn a_stale_block_under_a_committed_number_neither_counts_nor_blocks_its_key() {
    let (receiver, mut reading) = start(1 << 20);
    let stale = receiver.inbox();
    let _still_running = reading.take_over().unwrap();
    receiver.inbox().store(row(1)).unwrap();
    assert_eq!(reading.take(1, "n"), [1]);

    stale.store_once("b", row(2)).unwrap_err();
    reading.restart();
    assert!(receiver.inbox().store_once("b", row(2)).unwrap());
    assert_eq!(reading.take(1, "n"), [2]);
    assert_eq!(blocks(&reading), []);
}

#[test]
fn keys_outlive_their_blocks_and_a_restart() {
    let (receiver, mut reading) = start(1 << 20);
    let inbox = receiver.inbox();
    for (key, n) in [("a", 1), ("b", 2)] {
        assert!(inbox.store_once(key, row(n)).unwrap());
        assert_eq!(reading.take(1, "n"), [n]);
    }
    assert!(inbox.store_once("c", row(3)).unwrap());
    reading.restart();
    let inbox = receiver.inbox();
    assert_eq!(["a", "b", "c", "d"].map(|key| inbox.store_once(key, row(4)).unwrap()), [false, false, false, true]);
    assert_eq!(reading.take(2, "n"), [3, 4]);
}

#[test]
fn key_files_keep_the_promised_number_and_little_more() {
    let folder = tempfile::tempdir().unwrap();
    let folder = Location::local(folder.path());
    let mut files = KeyFiles::open(folder.clone(), &mut RecentKeys::default()).unwrap();
    let all: Vec<_> = (0..150_000_u128).map(u128::to_le_bytes).collect();
    for (index, chunk) in all.chunks(3000).enumerate() {
        files.append(format!("{index:020}"), chunk).unwrap();
    }
    let mut recent = RecentKeys::default();
    KeyFiles::open(folder.clone(), &mut recent).unwrap();
    let oldest = all.len() - REMEMBERED_KEYS;
    assert!(all[oldest..].iter().all(|key| recent.contains(key)) && !recent.contains(&all[oldest - 1]));
    assert_eq!(folder.list().unwrap().len(), 17);
    assert_eq!(u128::from_le_bytes(keys::hash(b"")), 0x99aa_06d3_0147_98d8_6001_c324_468d_497f);
}

#[test]
fn a_full_backlog_holds_the_receiver_until_a_commit() {
    let (receiver, mut reading) = start(1);
    let inbox = receiver.inbox();
    inbox.store(row(1)).unwrap();
    let second = thread::spawn({
        let inbox = inbox.clone();
        move || inbox.store(row(2))
    });
    assert!(reading.plan(0).unwrap());
    assert_eq!(reading.read().unwrap().len(), 1);
    assert!(inbox.is_behind() && !second.is_finished());
    reading.commit();
    second.join().unwrap().unwrap();
    assert_eq!(reading.take(1, "n"), [2]);
}

#[test]
fn nothing_is_acknowledged_once_the_input_has_an_end() {
    let (receiver, mut reading) = start(1 << 20);
    let inbox = receiver.inbox();
    inbox.store(row(1)).unwrap();
    reading.planner().stop_at_available(0).unwrap();
    inbox.store(row(2)).unwrap_err();
    assert_eq!(reading.take(1, "n"), [1]);
    assert_eq!(reading.next().unwrap(), None);
}

#[test]
fn a_damaged_or_missing_block_is_named() {
    let (receiver, mut reading) = start(1 << 20);
    let inbox = receiver.inbox();
    [1, 2].into_iter().for_each(|n| inbox.store(row(n)).unwrap());
    reading.stop();
    let first = blocks(&reading).remove(0);
    let mut bytes = first.read().unwrap().to_vec();
    bytes[40] ^= 1;
    fs::write(first.as_local().unwrap(), bytes).unwrap();
    assert!(reading.take_over().err().unwrap().to_string().contains(first.name()));
    first.delete().unwrap();
    assert!(reading.take_over().err().unwrap().to_string().contains("is missing"));
}

#[test]
fn rows_of_another_type_are_refused() {
    let (receiver, _reading) = start(1 << 20);
    let text = RecordBatch::try_from_iter([("n", Arc::new(StringViewArray::from(vec!["1"])) as _)]).unwrap();
    assert!(receiver.inbox().store(text).unwrap_err().to_string().contains("do not fit its schema"));
}

#[test]
fn a_receiver_is_restarted_after_a_passing_fault_but_not_after_a_panic() {
    #[derive(Debug, Default)]
    struct Flaky(AtomicUsize);

    impl Receiver for Flaky {
        fn schema(&self) -> SchemaRef {
            Manual::default().schema()
        }

        fn receive(&self, inbox: &Inbox) -> Result<()> {
            match self.0.fetch_add(1, Ordering::Relaxed) {
                0 => Err(Error::transient("not yet")),
                1 => inbox.store(row(7)),
                _ => panic!("broken"),
            }
        }
    }

    let mut reading = Reading::new(Arc::new(ReceiverSource::new(Flaky::default())));
    assert_eq!(reading.take(1, "n"), [7]);
    assert_eq!(reading.wait().unwrap_err(), Error::failed("the receiver panicked: broken"));
}

/// Set `TIDEWHEEL_FUZZ_SECONDS` to go on for that long.
#[test]
fn lines_do_not_depend_on_how_the_bytes_arrive() {
    const LIMIT: usize = 6;
    let seconds = std::env::var("TIDEWHEEL_FUZZ_SECONDS").map_or(0, |seconds| seconds.parse().unwrap());
    let deadline = std::time::Instant::now() + Duration::from_secs(seconds);
    for seed in (0..).take_while(|&seed| seed < 2000 || std::time::Instant::now() < deadline) {
        let mut random = StdRng::seed_from_u64(seed);
        let alphabet = b"abc\r\n\xc3\xa9\xff";
        let bytes: Vec<u8> = (0..random.random_range(0..40)).map(|_| alphabet[random.random_range(0..8)]).collect();

        let is_lf_of_crlf = |index: usize| bytes[..=index].ends_with(b"\r\n");
        let plain: Vec<u8> =
            (0..bytes.len()).filter(|&index| !is_lf_of_crlf(index)).map(|index| bytes[index]).collect();
        let mut expected: Vec<&[u8]> = plain.split(|byte| b"\r\n".contains(byte)).collect();
        expected.pop_if(|last| last.is_empty());
        let malformed = expected.iter().filter(|line| line.len() > LIMIT || str::from_utf8(line).is_err()).count();
        expected.retain(|line| line.len() <= LIMIT);

        let mut lines = Lines::new(String::new(), LIMIT);
        bytes.chunks(random.random_range(1..12)).for_each(|piece| lines.push(piece));
        lines.finish();
        let delivery = lines.take().unwrap();
        let values: Vec<_> = delivery.rows.column(0).as_string_view().iter().flatten().collect();
        assert_eq!(values, expected.into_iter().map(String::from_utf8_lossy).collect::<Vec<_>>(), "seed {seed}");
        assert_eq!(delivery.malformed.len(), malformed, "seed {seed}");
    }
}
