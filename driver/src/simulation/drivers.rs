//! Real replicas, on a model of disks and of the network between them.

use std::sync::Arc;

use parking_lot::Mutex;
use rand::Rng;
use tidewheel_error::{Error, Result};
use tidewheel_proto::{LogWrite, RaftMessage};

use super::Checked;
use super::model::Model;
use super::world::{Action, World};
use crate::log::{Journal, Replica, TICK, founding_write, merge, recall};

/// Small, so that compaction and snapshots happen all the time.
const WRITES_PER_GENERATION: usize = 8;

pub struct Driver {
    pub replica: Option<Replica>,
    /// Rises with each crash.
    pub life: u64,
    pub frozen_until: u64,
    pub cut_off_until: u64,
    /// The last term for which it started a loop.
    pub led: Option<u64>,
    disk: Arc<Mutex<Disk>>,
}

#[derive(Default)]
struct Disk {
    writes: Vec<LogWrite>,
    /// How many of them are sure to survive a crash.
    synced: usize,
    syncs: bool,
    /// The next write is cut short by a crash: after its sync if this is true, or else before.
    fails: Option<bool>,
}

struct SimulatedJournal(Arc<Mutex<Disk>>);

impl Journal for SimulatedJournal {
    fn append(&mut self, write: &LogWrite) -> Result<()> {
        let mut disk = self.0.lock();
        disk.writes.push(write.clone());
        if disk.syncs && disk.fails != Some(false) {
            disk.synced = disk.writes.len();
        }
        disk.fails.take().map_or(Ok(()), |_| Err(Error::failed("the power failed")))
    }

    fn replace(&mut self, write: &LogWrite) -> Result<()> {
        let mut disk = self.0.lock();
        if disk.fails != Some(false) {
            (disk.writes, disk.synced) = (vec![write.clone()], 1);
        }
        disk.fails.take().map_or(Ok(()), |_| Err(Error::failed("the power failed")))
    }

    fn is_due(&self) -> bool {
        self.0.lock().writes.len() > WRITES_PER_GENERATION
    }
}

impl Driver {
    pub fn new(id: u64, group: u64, syncs: bool) -> Self {
        let writes = vec![founding_write(id, (1..=group).collect(), &Model::catalog())];
        let disk = Arc::new(Mutex::new(Disk { writes, synced: 1, syncs, fails: None }));
        Self { replica: None, life: 0, frozen_until: 0, cut_off_until: 0, led: None, disk }
    }

    pub fn leading(&self) -> Option<u64> {
        self.replica.as_ref()?.role().leading()
    }

    pub fn fail_next_write(&self, after_sync: bool) {
        self.disk.lock().fails = Some(after_sync);
    }

    fn has_voted(&self) -> bool {
        let disk = self.disk.lock();
        disk.writes[..disk.synced].iter().any(|write| write.term > 0)
    }
}

impl World {
    pub fn crash(&mut self, position: usize) {
        let driver = &mut self.drivers[position];
        if driver.replica.take().is_some() {
            (driver.life, driver.frozen_until, driver.led) = (driver.life + 1, 0, None);
            let mut disk = driver.disk.lock();
            let kept = self.random.random_range(disk.synced..=disk.writes.len());
            disk.writes.truncate(kept);
            disk.synced = kept;
            drop(disk);
            let downtime = self.random.random_range(1..1200);
            self.after(downtime, Action::Boot(position));
        }
    }

    /// A group survives the loss of one disk at a time, once all its drivers have joined.
    pub fn lose_disk(&mut self, position: usize) {
        if self.drivers.len() > 1 && self.drivers.iter().all(Driver::has_voted) {
            self.crash(position);
            let mut disk = self.drivers[position].disk.lock();
            (disk.writes, disk.synced) = (Vec::new(), 0);
        }
    }

    pub fn boot(&mut self, position: usize) -> Checked {
        let disk = self.drivers[position].disk.clone();
        let stored = merge(disk.lock().writes.clone()).ok();
        let whole = stored.or_else(|| {
            let can_answer = |driver: &&Driver| driver.frozen_until.max(driver.cut_off_until) <= self.now;
            let others = self.drivers.iter().filter(can_answer).filter_map(|driver| driver.replica.as_ref());
            let voters = Vec::from_iter(1..=self.drivers.len() as u64);
            recall(position as u64 + 1, &voters, others.map(Replica::recollection).collect(), false)
        });
        let Some(replica) = whole.and_then(|whole| Replica::start(whole, Box::new(SimulatedJournal(disk))).ok()) else {
            self.after(200, Action::Boot(position));
            return Ok(());
        };
        self.drivers[position].replica = Some(replica);
        self.tick(position, self.drivers[position].life)
    }

    pub fn tick(&mut self, position: usize, life: u64) -> Checked {
        let (alone, driver) = (self.drivers.len() == 1, &mut self.drivers[position]);
        let Some(replica) = driver.replica.as_mut().filter(|_| driver.life == life) else { return Ok(()) };
        replica.tick();
        if !alone {
            self.after(TICK.as_millis() as u64, Action::Tick(position, life));
        }
        self.advance(position)
    }

    pub fn deliver(&mut self, message: RaftMessage) -> Checked {
        let position = message.to as usize - 1;
        self.drivers[position].replica.iter_mut().for_each(|replica| replica.step(message.clone()));
        self.advance(position)
    }

    /// Does all that follows from what a replica was given.
    pub fn advance(&mut self, position: usize) -> Checked {
        let Some(replica) = &mut self.drivers[position].replica else { return Ok(()) };
        let (mut sent, applied) = (Vec::new(), replica.applied());
        let written = replica.advance(&mut |message| sent.push(message));
        if written.is_ok() && replica.applied() > applied {
            self.model.observe(replica.catalog())?;
        }
        sent.into_iter().for_each(|message| self.send(message));
        if written.is_err() {
            self.crash(position);
        }
        self.supervise(position);
        Ok(())
    }

    fn send(&mut self, message: RaftMessage) {
        let is_cut =
            [message.from, message.to].iter().any(|&id| self.drivers[id as usize - 1].cut_off_until > self.now);
        if is_cut || self.mishap(4) {
            return;
        }
        if self.mishap(4) {
            let delay = self.delay(100);
            self.after(delay, Action::Deliver(message.clone()));
        }
        let delay = self.delay(5);
        self.after(delay, Action::Deliver(message));
    }
}
