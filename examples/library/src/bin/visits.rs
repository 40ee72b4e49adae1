//! A keyed function with event-time timeouts, for job files to call.
//!
//! A visit is a key's events until it has been quiet for 30 seconds of event time, or has had 100 of them: a rule
//! that `session_window` cannot express. Try `cargo run --bin visits -- run visits.toml`.

use std::process::ExitCode;
use std::time::Duration;

use tidewheel::{Keyed, Outcome, State, Tidewheel, Timeout, Timestamp};

const QUIET: Duration = Duration::from_secs(30);
const MOST_EVENTS: i64 = 100;

/// Its first time, its last time, and how many events it has.
type Visit = (Timestamp, Timestamp, i64);

fn visits(key: String, mut times: Vec<Timestamp>, state: &mut State<Visit>) -> Outcome<Vec<(String, Timestamp, Timestamp, i64)>> {
    let mut ended = Vec::new();
    if state.timed_out() {
        ended.extend(state.remove());
    }
    times.sort();
    for time in times {
        match state.remove() {
            Some((first, last, events)) if time <= last + QUIET && events < MOST_EVENTS => {
                state.set((first.min(time), last.max(time), events + 1));
            }
            over => {
                ended.extend(over);
                state.set((time, time, 1));
            }
        }
    }
    if let Some(&(_, last, _)) = state.get() {
        state.set_timeout(last + QUIET);
    }
    Ok(ended.into_iter().map(|(first, last, events)| (key.clone(), first, last, events)).collect())
}

fn main() -> ExitCode {
    let function = Keyed::new(["key", "first", "last", "events"], visits).timeout(Timeout::EventTime);
    Tidewheel::new().keyed("visits", function).main()
}
