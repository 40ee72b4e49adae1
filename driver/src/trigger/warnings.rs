//! What a user should hear about, and how often.

use std::collections::BTreeMap;
use std::time::Duration;

use chrono::{DateTime, SecondsFormat};
use tidewheel_proto::{BatchMetrics, DeclaredWatermark, QueryCheckpoint};

use super::{Now, Rules};
use crate::catalog;

/// The least time between two warnings of one source's malformed records.
const MALFORMED_INTERVAL: Duration = Duration::from_secs(10);
/// How far a watermark may pass the clock before that is taken for a mistake in the data.
const FUTURE_MS: i64 = 24 * 60 * 60 * 1000;

/// The warnings given so far.
#[derive(Debug, Default)]
pub(super) struct Warnings {
    malformed: BTreeMap<String, Malformed>,
    /// The watermarks whose future times have been warned of.
    future: Vec<String>,
}

/// One source's malformed records since its last warning.
#[derive(Debug, Default)]
struct Malformed {
    count: u64,
    example: String,
    quiet_until: Duration,
}

impl Warnings {
    /// What to say of a batch, given the watermarks that it left.
    pub fn after_batch(
        &mut self,
        rules: &Rules,
        metrics: &BatchMetrics,
        marks: &[DeclaredWatermark],
        now: Now,
    ) -> Vec<String> {
        for (name, source) in rules.sources.iter().zip(&metrics.sources).filter(|(_, source)| source.malformed > 0) {
            let malformed = self.malformed.entry(name.clone()).or_default();
            malformed.count += source.malformed;
            malformed.example.clone_from(&source.malformed_example);
        }
        let mut warnings = self.malformed_by(now.steady);
        for (mark, seen) in marks.iter().zip(&metrics.event_times) {
            let name = &mark.name;
            if self.future.contains(name) {
                continue;
            } else if seen.too_far_ahead > 0 {
                warnings.push(format!(
                    "{} of `{name}` lay further ahead than `max_future`, and did not move the watermark",
                    counted(seen.too_far_ahead, "row")
                ));
            } else if !rules.manual_clock && mark.watermark_ms > now.clock_ms.saturating_add(FUTURE_MS) {
                let time =
                    DateTime::from_timestamp_millis(mark.watermark_ms).unwrap_or(DateTime::<chrono::Utc>::MAX_UTC);
                warnings.push(format!(
                    "the watermark of `{name}` is {}, over a day ahead of the clock, so rows of today are now late. \
                     Set `max_future` on the watermark to keep rows from the future from moving it",
                    time.to_rfc3339_opts(SecondsFormat::Secs, true)
                ));
            } else {
                continue;
            }
            self.future.push(name.clone());
        }
        warnings
    }

    /// What is left to say when the query ends.
    pub fn at_end(&mut self, checkpoint: &QueryCheckpoint, failed: bool) -> Vec<String> {
        let mut warnings = self.malformed_by(Duration::MAX);
        let open = catalog::open_windows(checkpoint);
        if open > 0 && !failed && !checkpoint.drained {
            warnings.push(format!(
                "stopped with {} still open (one for each window and key), waiting in the checkpoint for the \
                 watermark. If the input has ended, --drain emits the rest",
                counted(open, "window")
            ));
        }
        warnings
    }

    /// Warns of each source that has had malformed records and is due a warning.
    pub fn malformed_by(&mut self, now: Duration) -> Vec<String> {
        let due =
            self.malformed.iter_mut().filter(|(_, malformed)| malformed.count > 0 && malformed.quiet_until <= now);
        let warn = |(name, malformed): (&String, &mut Malformed)| {
            malformed.quiet_until = now.saturating_add(MALFORMED_INTERVAL);
            let count = counted(std::mem::take(&mut malformed.count), "malformed record");
            format!("source `{name}` had {count} (`bad_rows` keeps them), such as {}", malformed.example)
        };
        due.map(warn).collect()
    }
}

fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}
