//! Decides which offsets each batch reads.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use rdkafka::consumer::{CommitMode, Consumer as _};
use tidewheel_error::{Error, Result};

use super::client::Consumer;
use super::cluster::{Cluster, Topology, partition_list};
use super::offsets::{self, Partition, Span, Spans};
use super::source::KafkaSource;
use super::subscription::{EARLIEST, LATEST};
use crate::{Admission, Backlog, SourcePlanner, versioned};

/// New topics and partitions are looked for this often.
const TOPOLOGY_LIFETIME: Duration = Duration::from_secs(1);

pub(super) fn first_position(source: &KafkaSource, consumer: &Consumer) -> Result<Spans> {
    let cluster = Cluster { consumer, timeout: source.settings.timeout };
    let topology = cluster.topology(&source.subscription)?;
    let mut spans = cluster.stored(&topology, &cluster.edges(&topology.partitions, LATEST)?)?;

    let start = &source.start;
    let refuse = |why: String| Error::refused(format_args!("cannot start from `{}`: {why}", start.option));
    let mut offsets = start.values(&Vec::from_iter(&topology.partitions)).map_err(refuse)?;
    if start.is_by_time {
        offsets = cluster.offsets(topology.partitions.iter().zip(offsets))?;
    }
    for (span, offset) in spans.iter_mut().zip(offsets) {
        span.end = match offset {
            ..0 if start.is_by_time && !start.falls_back_to_latest => {
                let advice = "to start at its end, set `startingOffsetsByTimestampStrategy = \"latest\"`";
                return Err(refuse(format!("{} has no record at or after that time; {advice}", span.partition)));
            }
            EARLIEST => span.start,
            ..0 => span.end,
            _ => offset,
        };
        span.start = span.end;
    }
    Ok(Spans { spans })
}

pub(super) struct Planner {
    source: KafkaSource,
    consumer: Consumer,
    /// Each span's end is where its partition is read on from.
    planned: Vec<Span>,
    topology: Option<(Topology, Instant)>,
    /// Each partition's latest offset, when last asked.
    latest: Vec<i64>,
    /// The offsets that no batch may pass, once there are any.
    stop: Option<BTreeMap<Partition, i64>>,
    /// When the last batch was planned, or the first was asked for.
    waiting_since_ms: Option<i64>,
    warned_of: Option<String>,
}

impl Planner {
    pub(super) fn new(source: KafkaSource, consumer: Consumer, position: Spans) -> Self {
        // What the job no longer asks for is not lost.
        let planned = position.spans.into_iter().filter(|span| source.subscription.includes(&span.partition)).collect();
        let (topology, latest, stop, waiting_since_ms, warned_of) = Default::default();
        Self { source, consumer, planned, topology, latest, stop, waiting_since_ms, warned_of }
    }

    /// What is left to read in each partition. A query that does not wait for input does not wait for a topic.
    fn unread(&mut self, waits_for_topics: bool) -> Result<Vec<Span>> {
        let cluster = Cluster { consumer: &self.consumer, timeout: self.source.settings.timeout };
        cluster.drain();
        // It is put back only if all goes well, since a change of topology is one cause of errors.
        let (topology, listed) = match self.topology.take() {
            Some((topology, listed)) if waits_for_topics && listed.elapsed() < TOPOLOGY_LIFETIME => (topology, listed),
            _ => (cluster.topology(&self.source.subscription)?, Instant::now()),
        };
        let latest = cluster.edges(&topology.partitions, LATEST)?;
        let planned = self.planned.iter().map(|span| (&span.partition, &span.end));
        let unread = if planned.eq(topology.partitions.iter().zip(&latest)) {
            self.planned.iter().map(|span| Span { start: span.end, ..span.clone() }).collect()
        } else {
            offsets::unread(&self.planned, cluster.stored(&topology, &latest)?, self.source.on_loss)?
        };

        let missing = self.source.subscription.missing(&topology.partitions);
        if let Some(missing) = &missing {
            let message = format!("Kafka at {} has no {missing}", self.source.settings.servers);
            if !waits_for_topics && self.source.on_loss == offsets::OnLoss::Fail {
                return Err(Error::failed(format_args!("{message}; check its name, or create it")));
            } else if self.warned_of.as_ref() != Some(missing) {
                tracing::warn!("{message}; it will be read from its start once it exists");
            }
        }
        self.warned_of = missing;
        self.topology = Some((topology, listed));
        self.latest = unread.iter().map(|span| span.end).collect();
        // A loss that was warned of is skipped for good.
        self.planned = unread.iter().map(|span| Span { end: span.start, ..span.clone() }).collect();
        Ok(unread)
    }

    /// Whether `minOffsetsPerTrigger` holds back a batch of this size.
    fn holds_back(&mut self, offsets: u64, now_ms: i64) -> bool {
        let waited_ms = now_ms - *self.waiting_since_ms.get_or_insert(now_ms);
        offsets < self.source.min_offsets && i128::from(waited_ms) < self.source.max_trigger_delay.as_millis() as i128
    }
}

impl SourcePlanner for Planner {
    fn stop_at_available(&mut self, _now_ms: i64) -> Result<()> {
        self.stop = Some(self.unread(false)?.into_iter().map(|span| (span.partition, span.end)).collect());
        Ok(())
    }

    fn next_range(&mut self, admission: Admission, now_ms: i64) -> Result<Option<Vec<u8>>> {
        let is_endless = admission == Admission::Limited && self.stop.is_none();
        let mut spans = self.unread(admission == Admission::Limited)?;
        if let Some(stop) = &self.stop {
            for span in &mut spans {
                span.end = stop.get(&span.partition).map_or(span.start, |stop| *stop.clamp(&span.start, &span.end));
            }
        }
        let offsets = spans.iter().map(Span::len).sum();
        if (is_endless && self.holds_back(offsets, now_ms)) || offsets == 0 {
            return Ok(None);
        }
        if let Some(most) = self.source.max_offsets.filter(|&most| admission == Admission::Limited && offsets > most) {
            offsets::limit(&mut spans, most);
        }
        self.waiting_since_ms = Some(now_ms);
        self.planned.clone_from(&spans);
        Ok(Some(versioned::encode(&Spans { spans })))
    }

    fn committed(&mut self, range: &[u8]) -> Result<()> {
        if self.source.mirrors_offsets {
            let range = Spans::open(range)?;
            let offsets = partition_list(range.spans.iter().map(|span| (&span.partition, span.end)));
            // The group is only for those who watch it, so it neither holds up nor fails the query.
            if let Err(error) = offsets.and_then(|offsets| self.consumer.commit(&offsets, CommitMode::Async)) {
                tracing::warn!("cannot mirror offsets to the consumer group: {error}");
            }
        }
        Ok(())
    }

    fn is_cheap_to_ask(&self) -> bool {
        true
    }

    fn backlog(&self) -> Backlog {
        let lags: Vec<u64> =
            self.planned.iter().zip(&self.latest).map(|(span, latest)| latest.abs_diff(span.end)).collect();
        let amount = lags.iter().sum();
        let mut metrics = Vec::new();
        if let (Some(least), Some(most)) = (lags.iter().min(), lags.iter().max()) {
            metrics.push(("minOffsetsBehindLatest".to_owned(), least.to_string()));
            metrics.push(("maxOffsetsBehindLatest".to_owned(), most.to_string()));
            metrics.push(("avgOffsetsBehindLatest".to_owned(), format!("{:?}", amount as f64 / lags.len() as f64)));
        }
        let each = self.planned.iter().zip(&lags);
        metrics.extend(each.map(|(span, lag)| (format!("offsetsBehindLatest.{}", span.partition), lag.to_string())));
        Backlog { amount, unit: "offsets", metrics }
    }
}
