//! Ranges of offsets, and the pure decisions about them.

use std::collections::BTreeMap;
use std::fmt::{self, Display};

use prost::Message;
use serde_json::{Value, json};
use tidewheel_error::{Error, Result};

use crate::versioned;

/// One partition of a topic.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Message)]
pub(super) struct Partition {
    #[prost(string, tag = "1")]
    pub(super) topic: String,
    #[prost(int32, tag = "2")]
    pub(super) index: i32,
}

impl Display for Partition {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}-{}", self.topic, self.index)
    }
}

/// A partition's offsets from `start` up to, but not including, `end`. Any or all of them may have no record.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Span {
    #[prost(message, required, tag = "1")]
    pub(super) partition: Partition,
    /// Empty if the broker gives none.
    #[prost(bytes = "vec", tag = "2")]
    pub(super) topic_id: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub(super) start: i64,
    #[prost(int64, tag = "4")]
    pub(super) end: i64,
}

impl Span {
    pub(super) fn len(&self) -> u64 {
        (self.end - self.start).try_into().unwrap_or(0)
    }

    /// Whether this span's topic is known not to be the one with that id.
    pub(super) fn is_other_than(&self, topic_id: &[u8]) -> bool {
        !self.topic_id.is_empty() && !topic_id.is_empty() && self.topic_id != topic_id
    }
}

/// A range, with a span for every partition in order, even the empty ones. The last range is also the position.
#[derive(Clone, PartialEq, Message)]
pub(super) struct Spans {
    #[prost(message, repeated, tag = "1")]
    pub(super) spans: Vec<Span>,
}

impl Spans {
    pub(super) fn open(bytes: &[u8]) -> Result<Self> {
        versioned::decode(bytes, "a Kafka source's offsets")
    }

    /// One offset of each span, in the JSON that `startingOffsets` takes.
    pub(super) fn to_json(&self, offset: fn(&Span) -> i64) -> Value {
        self.spans.iter().fold(json!({}), |mut topics, span| {
            topics[&span.partition.topic][span.partition.index.to_string()] = offset(span).into();
            topics
        })
    }
}

/// What to do when records are gone before they were read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum OnLoss {
    Fail,
    Warn,
}

/// A way to lose records.
#[derive(Clone, Copy)]
pub(super) enum Loss {
    Deleted,
    Recreated,
    Truncated { end: i64 },
    Expired { earliest: i64 },
}

impl OnLoss {
    /// Reports that `partition` cannot be read on from the offset `next`.
    pub(super) fn report(self, partition: &Partition, next: i64, loss: Loss) -> Result<()> {
        let cause = match loss {
            Loss::Deleted => "it no longer exists".to_owned(),
            Loss::Recreated => "its topic was deleted and recreated".to_owned(),
            Loss::Truncated { end } => {
                format!("it now ends at offset {end}, so it was truncated or its topic recreated")
            }
            Loss::Expired { earliest } => {
                format!("it now starts at offset {earliest}, so retention has deleted records")
            }
        };
        let message =
            format!("data may be lost: Kafka partition {partition} was to be read from offset {next}, but {cause}");
        if self == Self::Fail {
            return Err(Error::failed(format_args!(
                "{message}; to go on with what is there, set `failOnDataLoss = false`"
            )));
        }
        tracing::warn!("{message}");
        Ok(())
    }
}

/// What is left to read of each partition, given what was `planned` and what the brokers now have `stored`.
pub(super) fn unread(planned: &[Span], stored: Vec<Span>, on_loss: OnLoss) -> Result<Vec<Span>> {
    let mut planned: BTreeMap<_, _> = planned.iter().map(|span| (&span.partition, span)).collect();
    let mut unread = Vec::with_capacity(stored.len());
    for mut span in stored {
        // A partition that is new is read from its start.
        if let Some(before) = planned.remove(&span.partition) {
            let report = |loss| on_loss.report(&before.partition, before.end, loss);
            if before.is_other_than(&span.topic_id) {
                report(Loss::Recreated)?;
            } else if span.end < before.end {
                report(Loss::Truncated { end: span.end })?;
                // With no id to tell, it may be a new topic, none of which has been read.
                span.start = if before.topic_id.is_empty() { span.start } else { span.end };
            } else if span.start > before.end {
                report(Loss::Expired { earliest: span.start })?;
            } else {
                span.start = before.end;
                if span.topic_id.is_empty() {
                    span.topic_id.clone_from(&before.topic_id);
                }
            }
        }
        unread.push(span);
    }
    planned.values().try_for_each(|gone| on_loss.report(&gone.partition, gone.end, Loss::Deleted))?;
    Ok(unread)
}

/// Shares `most` offsets among the spans in proportion to their lengths. As in Spark, each gets at least one.
pub(super) fn limit(spans: &mut [Span], most: u64) {
    let total = spans.iter().map(Span::len).sum::<u64>() as f64;
    for span in spans.iter_mut().filter(|span| span.len() > 0) {
        let share = (most as f64 * (span.len() as f64 / total)) as u64;
        span.end = span.start + share.clamp(1, span.len()).cast_signed();
    }
}

/// Cuts a span into `pieces` of nearly equal length, or fewer if it is short.
pub(super) fn cut(span: &Span, pieces: u64) -> impl Iterator<Item = Span> {
    let pieces = pieces.clamp(1, span.len().max(1));
    let edge = move |piece: u64| span.start + (u128::from(span.len()) * u128::from(piece) / u128::from(pieces)) as i64;
    (0..pieces).map(move |piece| Span { start: edge(piece), end: edge(piece + 1), ..span.clone() })
}
