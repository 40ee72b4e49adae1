//! A keyed function with event-time timeouts, for job files to call. Try `cargo run --bin visits -- run visits.toml`.
//!
//! A visit is a key's events until it has been quiet for 30 seconds. Each is reported with its longest pause, which
//! takes its events in order of time. They may arrive in any order, so they wait in the state for the watermark.

use std::process::ExitCode;
use std::time::Duration;

use tidewheel::{Keyed, Outcome, State, Tidewheel, Timeout, Timestamp};

const QUIET: Duration = Duration::from_secs(30);

/// The key, the start, the number of events, and the longest pause.
type Visit = (String, Timestamp, i64, Option<i64>);

fn visits(key: String, mut times: Vec<Timestamp>, state: &mut State<Vec<Timestamp>>) -> Outcome<Vec<Visit>> {
    times.extend(state.remove().unwrap_or_default());
    times.sort();
    let (mut ended, mut reported) = (Vec::new(), 0);
    for visit in times.chunk_by(|&a, &b| b <= a + QUIET) {
        let end = visit[visit.len() - 1] + QUIET;
        if end >= state.watermark() {
            state.set(times[reported..].to_vec());
            state.set_timeout(end);
            break;
        }
        let pauses = visit.windows(2).map(|pair| pair[1].as_millis() - pair[0].as_millis());
        ended.push((key.clone(), visit[0], visit.len() as i64, pauses.max()));
        reported += visit.len();
    }
    Ok(ended)
}

fn main() -> ExitCode {
    let function = Keyed::new(["key", "start", "events", "longest_pause_ms"], visits).timeout(Timeout::EventTime);
    Tidewheel::new().keyed("visits", function).main()
}
