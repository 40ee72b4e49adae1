//! A job's latest events, kept for those who follow it.

use std::collections::VecDeque;
use std::io::Write;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use prost::Message;
use tidewheel_proto::{JobEvent, job_event};
use tokio::sync::watch;

/// How many bytes of events are kept. The latest event is kept whatever its size.
const MAX_BYTES: usize = 8 << 20;
/// For this long after a follower's last call, console output waits for it.
const FOLLOWER_PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Feed {
    state: Mutex<State>,
    taken: Condvar,
    news: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    events: VecDeque<JobEvent>,
    bytes: usize,
    /// The number of `events[0]`.
    first: u64,
    /// Some follower has every event before this one.
    taken: u64,
    last_call: Option<Instant>,
}

impl Feed {
    /// Adds an event. Console output lives nowhere else once its batch counts as published, so this waits until a
    /// follower has it, if there is one. The death of this leader then cannot lose it.
    pub fn push(&self, query: &str, event: job_event::Event) {
        let is_output = matches!(event, job_event::Event::Output(_));
        let is_followed = self.state.lock().last_call.is_some_and(|call| call.elapsed() < FOLLOWER_PATIENCE);
        if let (job_event::Event::Output(output), false) = (&event, is_followed) {
            // As in Spark, it shows on the driver's console. A driver without one must go on all the same.
            let _ = std::io::stdout().write_all(&output.text);
        }
        let event = JobEvent { query: query.to_owned(), event: Some(event) };
        let mut state = self.state.lock();
        state.bytes += event.encoded_len();
        state.events.push_back(event);
        while state.bytes > MAX_BYTES && state.events.len() > 1 {
            state.bytes -= state.events.pop_front().map_or(0, |event| event.encoded_len());
            state.first += 1;
        }
        self.wake();
        let end = state.first + state.events.len() as u64;
        while let Some(deadline) = state.last_call.map(|call| call + FOLLOWER_PATIENCE)
            && is_output
            && state.taken < end
            && Instant::now() < deadline
        {
            self.taken.wait_until(&mut state, deadline);
        }
    }

    /// The events from number `next` on, and the number of the first of them.
    pub fn since(&self, next: u64) -> (u64, Vec<JobEvent>) {
        let mut state = self.state.lock();
        (state.taken, state.last_call) = (state.taken.max(next), Some(Instant::now()));
        self.taken.notify_all();
        let start = next.max(state.first);
        (start, state.events.iter().skip((start - state.first) as usize).cloned().collect())
    }

    /// Frees the events, once nobody can be expected to ask for them.
    pub fn clear(&self) {
        let mut state = self.state.lock();
        *state = State { first: state.first + state.events.len() as u64, ..State::default() };
    }

    /// Makes followers look again.
    pub fn wake(&self) {
        self.news.send_replace(());
    }

    pub fn watch(&self) -> watch::Receiver<()> {
        self.news.subscribe()
    }
}
