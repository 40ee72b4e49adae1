//! Real trigger loops, whose commands act on the model after a delay.
//!
//! A loop is not told when its driver is deposed. It goes on commanding executors and the sink until the log
//! refuses it, which is the worst that a real one can do.

use std::time::Duration;

use rand::Rng;
use tidewheel_error::{Error, Result};
use tidewheel_proto::Stop;
use tidewheel_proto::query_change::Change;

use super::model::{Model, Planner, ROWS};
use super::world::{Action, World};
use super::{Checked, Sabotage};
use crate::catalog;
use crate::trigger::{Command, Event, Now, TriggerLoop};

pub struct Loop {
    pub driver: usize,
    pub wake_at: Option<u64>,
    /// Absent once it has ended.
    trigger: Option<TriggerLoop>,
    life: u64,
    term: u64,
    /// The driver, the term and the index of the write that it waits for.
    awaiting: Option<(usize, u64, u64)>,
    planner: Planner,
    /// When each of its queues will be free: they do their work in order.
    free_at: [u64; 3],
}

const SOURCES: usize = 0;
const SINKS: usize = 1;
const MEMBERSHIP: usize = 2;

impl World {
    /// Starts a loop on a driver that has come to lead, and answers the writes that it has applied.
    pub fn supervise(&mut self, position: usize) {
        let (now, driver) = (self.moment(), &mut self.drivers[position]);
        let Some((term, replica)) = driver.leading().zip(driver.replica.as_ref()) else { return };
        let applied = replica.applied();
        if driver.led.replace(term) != Some(term) {
            let query = &replica.catalog().jobs[0].queries[0];
            let trigger = Some(TriggerLoop::new(Model::rules(self.trigger), query, term, now));
            let (life, planner) = (driver.life, Planner::default());
            self.loops.push(Loop {
                driver: position,
                wake_at: None,
                trigger,
                life,
                term,
                awaiting: None,
                planner,
                free_at: [0; 3],
            });
            self.announce_executors();
        }
        for id in 0..self.loops.len() {
            let is_applied = |&mut (on, of, index): &mut _| (on, of) == (position, term) && index <= applied;
            if self.loops[id].awaiting.take_if(is_applied).is_some() {
                self.after(1, Action::Tell(id, Event::Logged));
            }
        }
    }

    pub fn announce_executors(&mut self) {
        for id in 0..self.loops.len() {
            if self.is_alive(id) {
                self.queue(id, MEMBERSHIP, Action::Tell(id, Event::Executors(self.model.executors())));
            }
        }
    }

    pub fn tell(&mut self, id: usize, mut event: Event) -> Checked {
        let (now, is_alive) = (self.moment(), self.is_alive(id));
        let this = &mut self.loops[id];
        let Some(trigger) = this.trigger.as_mut().filter(|_| is_alive) else { return Ok(()) };
        if let (Event::Ran(attempt, ..), Some(Sabotage::StaleAnswers)) = (&mut event, self.sabotage) {
            *attempt = trigger.attempt();
        }
        let commands = trigger.handle(event, now);
        let wake_at = trigger.wake_in().map(|wait| self.now + (wait.as_millis() as u64).max(1));
        if let Some(time) = wake_at.filter(|_| std::mem::replace(&mut this.wake_at, wake_at) != wake_at) {
            self.after(time - self.now, Action::Wake(id, time));
        }
        for command in commands {
            match command {
                Command::Log(changes) => self.append(id, changes)?,
                Command::OpenSources(_) | Command::Poll(_) => self.queue(id, SOURCES, Action::Perform(id, command)),
                Command::Assign(_) | Command::Run(..) => {
                    let delay = self.delay(60);
                    self.after(delay, Action::Perform(id, command));
                }
                Command::OpenSinks
                | Command::Publish(..)
                | Command::Forget(_)
                | Command::Delete(_)
                | Command::Sweep(..) => {
                    self.queue(id, SINKS, Action::Perform(id, command));
                }
                Command::Consumed(planned) => self.model.check_committed(planned.batch)?,
                _ => {}
            }
        }
        Ok(())
    }

    fn append(&mut self, id: usize, changes: Vec<Change>) -> Checked {
        let (mut position, mut term) = (self.loops[id].driver, self.loops[id].term);
        if self.sabotage == Some(Sabotage::StaleLeader) {
            let leaders = self.drivers.iter().enumerate().filter_map(|(at, driver)| Some((driver.leading()?, at)));
            (term, position) = leaders.max().unwrap_or((term, position));
        }
        let record = catalog::record_of("", "", changes);
        match self.drivers[position].replica.as_mut().map(|replica| replica.propose(term, &record)) {
            Some(Ok(index)) => self.loops[id].awaiting = Some((position, term, index)),
            _ => self.loops[id].trigger = None,
        }
        self.advance(position)
    }

    pub fn perform(&mut self, id: usize, command: Command) -> Checked {
        // A call that is on its way arrives even if its sender has died.
        if !self.is_alive(id) && !matches!(command, Command::Assign(_) | Command::Run(..)) {
            return Ok(());
        }
        let (fails_before, fails_after) = (self.mishap(3), self.mishap(3));
        let (model, planner) = (&mut self.model, &mut self.loops[id].planner);
        let answer = match command {
            Command::OpenSources(stored) => Event::SourcesOpened(unless(fails_before, Ok(planner.open(&stored)))),
            Command::Poll(_) if fails_before => Event::Polled(Err(fault())),
            Command::Poll(poll) => {
                let input = planner.poll(model.arrived(self.now), poll.finite, self.random.random());
                if model.arrived(self.now) == ROWS && !poll.finite {
                    self.after(1, Action::Tell(id, Event::Stop(Stop { drain: true })));
                }
                Event::Polled(Ok(input))
            }
            Command::Assign(assignment) => {
                Event::Assigned(assignment.attempt, unless(fails_after, model.assign(&assignment)))
            }
            Command::Run(attempt, planned) => {
                let results = unless(fails_after, model.run(attempt, &planned)?);
                if self.mishap(30) {
                    let delay = self.delay(400);
                    self.after(delay, Action::Tell(id, Event::Ran(attempt, planned.batch, results.clone())));
                }
                Event::Ran(attempt, planned.batch, results)
            }
            Command::Publish(batch, _) if !fails_before => {
                Event::SinksAnswered(unless(fails_after, Ok(model.publish(&batch)?)))
            }
            Command::OpenSinks | Command::Publish(..) => Event::SinksAnswered(unless(fails_before, Ok(()))),
            cleaning => return model.clean(cleaning),
        };
        let delay = self.delay(if matches!(answer, Event::Ran(..)) { 150 } else { 10 });
        self.after(delay, Action::Tell(id, answer));
        Ok(())
    }

    fn queue(&mut self, id: usize, queue: usize, action: Action) {
        let done = self.loops[id].free_at[queue].max(self.now) + self.delay(10);
        self.loops[id].free_at[queue] = done;
        self.after(done - self.now, action);
    }

    fn is_alive(&self, id: usize) -> bool {
        self.loops[id].life == self.drivers[self.loops[id].driver].life
    }

    fn moment(&self) -> Now {
        Now { clock_ms: self.now as i64, steady: Duration::from_millis(self.now) }
    }
}

fn fault() -> Error {
    Error::transient("a message was lost")
}

fn unless<T>(fails: bool, result: Result<T>) -> Result<T> {
    if fails { Err(fault()) } else { result }
}
