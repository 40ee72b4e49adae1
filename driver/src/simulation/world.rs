//! Simulated time, and the faults that happen in it.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};

use rand::rngs::SmallRng;
use rand::{Rng, SeedableRng};
use tidewheel_job::Trigger;
use tidewheel_proto::RaftMessage;

use super::drivers::Driver;
use super::loops::Loop;
use super::model::Model;
use super::{Checked, Sabotage};
use crate::trigger::{Command, Event};

/// Faults happen until this time, in milliseconds.
pub const STORM_MS: u64 = 5000;
/// By this time the query must have finished.
const DEADLINE_MS: u64 = 60_000;

/// The one violation that is of liveness, not of safety.
pub const STALLED: &str = "the query did not finish once the faults had stopped";

/// Something that is due at some time. Drivers and loops are named by position.
#[derive(Debug)]
pub enum Action {
    Fault,
    Boot(usize),
    /// A tick for one life of a driver.
    Tick(usize, u64),
    Deliver(RaftMessage),
    Tell(usize, Event),
    /// A loop's timer, with the time that it was set for.
    Wake(usize, u64),
    /// One of a loop's commands takes effect.
    Perform(usize, Command),
}

pub struct World {
    pub random: SmallRng,
    pub sabotage: Option<Sabotage>,
    pub now: u64,
    pub drivers: Vec<Driver>,
    pub loops: Vec<Loop>,
    pub model: Model,
    pub trigger: Trigger,
    /// By time, then by the time that a pause has put them off from, then in the order that they were added.
    agenda: BTreeMap<(u64, u64, u64), Action>,
    added: u64,
    verbose: bool,
}

impl World {
    pub fn new(seed: u64, sabotage: Option<Sabotage>, verbose: bool) -> Self {
        let mut random = SmallRng::seed_from_u64(seed);
        let size = [1, 1, 3, 3, 3, 3, 3, 5][random.random_range(0..8)];
        let interval = Trigger::Interval(std::time::Duration::from_millis(400));
        let trigger = [Trigger::Default, interval, Trigger::AvailableNow][random.random_range(0..3)];
        let mut world = Self {
            drivers: (1..=size).map(|id| Driver::new(id, size, sabotage != Some(Sabotage::NoSync))).collect(),
            model: Model::new(trigger == Trigger::AvailableNow),
            random,
            sabotage,
            now: 0,
            loops: Vec::new(),
            trigger,
            agenda: BTreeMap::new(),
            added: 0,
            verbose,
        };
        (0..world.drivers.len()).for_each(|driver| world.after(0, Action::Boot(driver)));
        world.after(if size == 1 { 50 } else { 1000 }, Action::Fault);
        world
    }

    pub fn run(mut self) -> Checked<u64> {
        let mut digest = DefaultHasher::new();
        while !self.model.has_ended {
            let ((time, due, number), action) = self.agenda.pop_first().ok_or("nothing is left to happen")?;
            self.now = time;
            if time > DEADLINE_MS {
                return Err(STALLED.into());
            }
            if let Some(thaw) = self.driver_of(&action).map(|it| self.drivers[it].frozen_until).filter(|&it| it > time)
            {
                self.agenda.insert((thaw, due, number), action);
                continue;
            }
            (time, number).hash(&mut digest);
            if self.verbose && !matches!(action, Action::Tick(..)) {
                println!("{time} {action:?}");
            }
            match action {
                Action::Fault => self.fault(),
                Action::Boot(driver) => self.boot(driver)?,
                Action::Tick(driver, life) => self.tick(driver, life)?,
                Action::Deliver(message) => self.deliver(message)?,
                Action::Tell(id, event) => self.tell(id, event)?,
                Action::Wake(id, time) if self.loops[id].wake_at == Some(time) => self.tell(id, Event::Tick)?,
                Action::Wake(..) => {}
                Action::Perform(id, command) => self.perform(id, command)?,
            }
        }
        Ok(digest.finish())
    }

    pub fn after(&mut self, delay: u64, action: Action) {
        self.added += 1;
        self.agenda.insert((self.now + delay, self.now + delay, self.added), action);
    }

    /// Whether something goes wrong that does so this often in a hundred, while the storm lasts.
    pub fn mishap(&mut self, percent: u32) -> bool {
        self.now < STORM_MS && self.random.random_ratio(percent, 100)
    }

    /// How long a step takes: mostly up to `usual`, and now and then far longer.
    pub fn delay(&mut self, usual: u64) -> u64 {
        let most = if self.mishap(4) { 1500 } else { usual };
        self.random.random_range(1..=most)
    }

    /// The process in which an action happens.
    fn driver_of(&self, action: &Action) -> Option<usize> {
        match action {
            Action::Fault | Action::Boot(_) => None,
            Action::Tick(driver, _) => Some(*driver),
            Action::Deliver(message) => Some(message.to as usize - 1),
            Action::Tell(id, _) | Action::Wake(id, _) | Action::Perform(id, _) => Some(self.loops[*id].driver),
        }
    }

    fn fault(&mut self) {
        if self.now >= STORM_MS {
            self.model.revive_executors();
            return self.announce_executors();
        }
        let leader = self.drivers.iter().position(|driver| driver.leading().is_some());
        let victim = leader.filter(|_| self.random.random_bool(0.5));
        let victim = victim.unwrap_or_else(|| self.random.random_range(0..self.drivers.len()));
        let until = self.now + self.random.random_range(100..2500);
        match self.random.random_range(0..12) {
            0 | 1 => self.crash(victim),
            2 => (0..self.drivers.len()).for_each(|driver| self.crash(driver)),
            3 | 4 => self.drivers[victim].frozen_until = until,
            5 => self.drivers[victim].cut_off_until = until,
            6 | 7 => self.drivers[victim].fail_next_write(self.random.random()),
            8 => self.lose_disk(victim),
            _ => {
                self.model.disturb_executor(&mut self.random);
                self.announce_executors();
            }
        }
        let pause = self.random.random_range(50..900);
        self.after(pause, Action::Fault);
    }
}
