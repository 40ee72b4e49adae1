//! The exactly-once protocol under crashes and rival leaders.
//!
//! It runs on a model of Kafka's transactions. If `TIDEWHEEL_TEST_KAFKA` holds the address of a broker, the same
//! suite runs there too, in new topics whose names start with `tidewheel-test-`.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::atomic::{AtomicI64, Ordering};

use arrow::array::{AsArray, RecordBatch};
use parking_lot::Mutex;
use rdkafka::admin::{AdminClient, AdminOptions, NewTopic, TopicReplication};
use tempfile::TempDir;
use tidewheel_error::{Error, ErrorKind};
use tidewheel_proto::BatchId;

use super::*;
use crate::StagedRows;
use crate::kafka::exactly_once::{Broker, ExactlyOnce, Transactor};
use crate::kafka::settings::Settings;
use crate::kafka::transactions::Transactions;
use crate::service::testing::{context, publish, wait_for};

/// One transactional id and one topic.
trait World {
    fn broker(&self) -> Box<dyn Broker>;

    /// What a reader of committed records sees.
    fn visible(&self) -> Vec<String>;
}

#[derive(Clone, Default)]
struct Model(Arc<Mutex<Log>>);

#[derive(Default)]
struct Log {
    epoch: u64,
    /// Each producer's open transaction.
    open: BTreeMap<u64, (Vec<String>, Option<BatchId>)>,
    rows: Vec<String>,
    marker: Option<BatchId>,
    /// Breaks the model, to show that the suite notices.
    never_fences: bool,
}

impl World for Model {
    fn broker(&self) -> Box<dyn Broker> {
        Box::new(self.clone())
    }

    fn visible(&self) -> Vec<String> {
        self.0.lock().rows.clone()
    }
}

impl Broker for Model {
    fn fence(&self) -> Result<Box<dyn Transactor>> {
        let mut log = self.0.lock();
        log.epoch += 1;
        Ok(Box::new(ModelProducer { model: self.clone(), epoch: log.epoch }))
    }

    fn last_marker(&self) -> Result<Option<BatchId>> {
        Ok(self.0.lock().marker)
    }
}

struct ModelProducer {
    model: Model,
    epoch: u64,
}

impl ModelProducer {
    fn unless_fenced(&self, action: impl FnOnce(&mut Log)) -> Result<()> {
        let mut log = self.model.0.lock();
        if log.epoch != self.epoch && !log.never_fences {
            return Err(Error::transient("fenced"));
        }
        action(&mut log);
        Ok(())
    }
}

impl Transactor for ModelProducer {
    fn begin(&mut self) -> Result<()> {
        self.unless_fenced(|log| assert!(log.open.insert(self.epoch, Default::default()).is_none()))
    }

    fn send(&mut self, rows: &RecordBatch) -> Result<()> {
        let values = rows.column(0).as_string_view().iter().flatten().map(String::from);
        self.unless_fenced(|log| log.open.get_mut(&self.epoch).unwrap().0.extend(values))
    }

    fn mark(&mut self, batch: BatchId) -> Result<()> {
        self.unless_fenced(|log| log.open.get_mut(&self.epoch).unwrap().1 = Some(batch))
    }

    fn commit(&mut self) -> Result<()> {
        self.unless_fenced(|log| {
            let (rows, marker) = log.open.remove(&self.epoch).unwrap();
            log.rows.extend(rows);
            log.marker = marker.or(log.marker);
        })
    }

    fn abort(&mut self) {
        self.model.0.lock().open.remove(&self.epoch);
    }
}

impl Transactions {
    fn on_real(servers: &str) -> Self {
        let topic = format!("tidewheel-test-{:016x}", rand::random::<u64>());
        let admin: AdminClient<_> = client(servers).create().unwrap();
        let new = NewTopic::new(&topic, 1, TopicReplication::Fixed(-1));
        futures::executor::block_on(admin.create_topics([&new], &AdminOptions::new())).unwrap().remove(0).unwrap();
        let settings = Settings::new(&[("kafka.bootstrap.servers", servers)].into_iter().collect(), Path::new("."));
        Self {
            settings: settings.unwrap(),
            id: topic.clone(),
            marker_topic: format!("{topic}-markers"),
            topic: Some(topic),
        }
    }
}

impl World for Transactions {
    fn broker(&self) -> Box<dyn Broker> {
        Box::new(self.clone())
    }

    fn visible(&self) -> Vec<String> {
        // A commit returns before readers can see it, and a fence waits until they can.
        wait_for(|| self.fence().ok());
        values(&everything(&self.settings.servers, self.topic.as_deref().unwrap()))
    }
}

/// Something that happens between two of a publisher's steps. An error ends the step, and stands for a crash.
#[derive(Clone)]
struct Interruption {
    /// Each step counts once before it acts and once after, and `event` happens when this reaches zero.
    countdown: Arc<AtomicI64>,
    event: Arc<dyn Fn() -> Result<()> + Send + Sync>,
}

impl Interruption {
    fn around<T>(&self, step: impl FnOnce() -> Result<T>) -> Result<T> {
        let tick = || if self.countdown.fetch_sub(1, Ordering::Relaxed) == 0 { (self.event)() } else { Ok(()) };
        tick()?;
        let outcome = step()?;
        tick().map(|()| outcome)
    }
}

struct Interrupted<T>(T, Interruption);

impl Broker for Interrupted<Box<dyn Broker>> {
    fn fence(&self) -> Result<Box<dyn Transactor>> {
        Ok(Box::new(Interrupted(self.1.around(|| self.0.fence())?, self.1.clone())))
    }

    fn last_marker(&self) -> Result<Option<BatchId>> {
        self.1.around(|| self.0.last_marker())
    }
}

impl Transactor for Interrupted<Box<dyn Transactor>> {
    fn begin(&mut self) -> Result<()> {
        self.1.around(|| self.0.begin())
    }

    fn send(&mut self, rows: &RecordBatch) -> Result<()> {
        self.1.around(|| self.0.send(rows))
    }

    fn mark(&mut self, batch: BatchId) -> Result<()> {
        self.1.around(|| self.0.mark(batch))
    }

    fn commit(&mut self) -> Result<()> {
        self.1.around(|| self.0.commit())
    }

    /// A crashed process aborts nothing.
    fn abort(&mut self) {}
}

/// Two batches of two rows each, staged a row at a time.
struct Batches {
    staged: StagedRows,
    receipts: Vec<Vec<u8>>,
    _folder: TempDir,
}

impl Batches {
    const ROWS: [&str; 4] = ["a", "b", "c", "d"];

    fn new() -> Self {
        let folder = TempDir::new().unwrap();
        let staged = StagedRows::new(&context(&folder, "q"));
        let stage = |(batch, values): (u64, &[&str])| {
            let mut writer = staged.clone().writer(BatchId(batch), 0);
            values.iter().for_each(|value| writer.write(&sink::rows(&[value])).unwrap());
            writer.finish().unwrap()
        };
        Self { receipts: (0..).zip(Self::ROWS.chunks(2)).map(stage).collect(), staged, _folder: folder }
    }

    /// Publishes both as the driver would, which tries again after a passing fault.
    fn publish(&self, broker: impl Fn() -> Box<dyn Broker>) {
        fn retry<T>(mut step: impl FnMut() -> Result<T>) -> T {
            wait_for(|| step().inspect_err(|error| assert_eq!(error.kind(), ErrorKind::Transient, "{error}")).ok())
        }
        let mut publisher = retry(|| ExactlyOnce::start(broker(), self.staged.clone()));
        (0..).zip(&self.receipts).for_each(|(batch, receipt)| retry(|| publish(&mut publisher, batch, &[receipt])));
    }
}

/// At every point of the protocol, has the publisher crash, or be overtaken by a rival and then go on.
fn suite(new_world: &dyn Fn() -> Arc<dyn World + Send + Sync>) -> Result<(), String> {
    let batches = Arc::new(Batches::new());
    for is_overtaken in [false, true] {
        for point in 0.. {
            let world = new_world();
            let (rivals_batches, rivals_world) = (batches.clone(), world.clone());
            let event = move || {
                if !is_overtaken {
                    return Err(Error::transient("crashed"));
                }
                rivals_batches.publish(|| rivals_world.broker());
                Ok(())
            };
            let interruption = Interruption { countdown: Arc::new(point.into()), event: Arc::new(event) };
            batches.publish(|| Box::new(Interrupted(world.broker(), interruption.clone())));
            // The log had not yet said that they were published.
            batches.publish(|| world.broker());

            let visible = world.visible();
            if visible != Batches::ROWS {
                return Err(format!("{visible:?} after point {point}, overtaken: {is_overtaken}"));
            }
            if interruption.countdown.load(Ordering::Relaxed) >= 0 {
                assert_eq!(point, 24, "two steps to start and five for each batch, before and after each");
                break;
            }
        }
    }
    Ok(())
}

#[test]
fn every_row_is_visible_once_wherever_a_crash_or_a_rival_falls() {
    suite(&|| Arc::new(Model::default())).unwrap();
    if let Ok(servers) = std::env::var("TIDEWHEEL_TEST_KAFKA") {
        suite(&|| Arc::new(Transactions::on_real(&servers))).unwrap();
    }
}

#[test]
fn the_suite_fails_without_fencing() {
    let outcome = suite(&|| Arc::new(Model(Arc::new(Mutex::new(Log { never_fences: true, ..Log::default() })))));
    assert!(outcome.unwrap_err().contains("overtaken: true"));
}
