//! Reads exactly one span of a partition, however many of its offsets have no record.
//!
//! Compaction and transactions leave gaps, so a span is over not when its last offset has come, but when the
//! consumer is shown to be past it: by a later record, by its position, or by the end of the partition.

use std::borrow::Cow;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, RDKafkaErrorCode as Code};
use rdkafka::message::BorrowedMessage;
use rdkafka::{Message, Timestamp};
use tidewheel_error::{ErrorKind, Result};

use super::client::{Consumer, classify};
use super::cluster::{Cluster, partition_list};
use super::native::{self, Header};
use super::offsets::{Loss, OnLoss, Span};
use super::subscription::{EARLIEST, LATEST, Subscription};

/// With no record for this long, the consumer's position is looked at.
const POLL: Duration = Duration::from_millis(10);

/// With no record for this long, the brokers are asked whether the span is still there.
const STALL: Duration = Duration::from_secs(2);

/// A record, which borrows from the client unless it is kept for the next span.
pub(super) struct Record<'a> {
    pub(super) offset: i64,
    pub(super) timestamp: Timestamp,
    pub(super) key: Option<Cow<'a, [u8]>>,
    pub(super) value: Option<Cow<'a, [u8]>>,
    pub(super) headers: Vec<Header<'a>>,
}

impl<'a> Record<'a> {
    fn new(message: &'a BorrowedMessage<'_>, with_headers: bool) -> Self {
        Self {
            offset: message.offset(),
            timestamp: message.timestamp(),
            key: message.key().map(Cow::Borrowed),
            value: message.payload().map(Cow::Borrowed),
            headers: if with_headers { native::headers(message) } else { Vec::new() },
        }
    }

    fn into_owned(self) -> Record<'static> {
        let own = |bytes: Option<Cow<'_, [u8]>>| bytes.map(|bytes| Cow::Owned(bytes.into_owned()));
        let headers = self.headers.into_iter().map(|(name, value)| (name.into_owned().into(), own(value))).collect();
        Record { offset: self.offset, timestamp: self.timestamp, key: own(self.key), value: own(self.value), headers }
    }
}

/// How a cursor reads.
#[derive(Clone, Copy)]
pub(super) struct Rules {
    pub(super) with_headers: bool,
    pub(super) on_loss: OnLoss,
    /// Whether a span may end past what can be read yet, because of an open transaction.
    pub(super) awaits_transactions: bool,
    pub(super) lookup_timeout: Duration,
    /// With no record for this long, the read is a passing fault.
    pub(super) poll_timeout: Duration,
}

/// A consumer that goes on fetching between spans, so the next one's records are already there.
pub(super) struct Cursor {
    consumer: Consumer,
    rules: Rules,
    /// The last span, if it was read through and the consumer has given nothing past it but `held`.
    finished: Option<Span>,
    held: Option<Record<'static>>,
    /// Whether a record has come since the last seek. Until then, the position may be the one from before it.
    has_position: bool,
}

impl Cursor {
    pub(super) fn new(consumer: Consumer, rules: Rules) -> Self {
        Self { consumer, rules, finished: None, held: None, has_position: false }
    }

    /// Whether reading `span` needs no seek.
    pub(super) fn continues_at(&self, span: &Span) -> bool {
        self.finished.as_ref().is_some_and(|last| {
            (&last.partition, &last.topic_id, last.end) == (&span.partition, &span.topic_id, span.start)
        })
    }

    pub(super) fn is_on_partition_of(&self, span: &Span) -> bool {
        self.finished.as_ref().is_some_and(|last| last.partition == span.partition)
    }

    pub(super) fn cluster(&self) -> Cluster<'_> {
        Cluster { consumer: &self.consumer, timeout: self.rules.lookup_timeout }
    }

    /// Hands over the span's records in order.
    pub(super) fn read(&mut self, span: &Span, each: &mut dyn FnMut(&Record<'_>) -> Result<()>) -> Result<()> {
        let continues = self.continues_at(span);
        self.finished = None;
        let mut next = span.start;
        if !continues {
            let Some(start) = self.readable_from(span, next)? else { return Ok(()) };
            next = self.seek(span, start)?;
        }
        if let Some(record) = self.held.take_if(|record| record.offset < span.end) {
            each(&record)?;
            next = record.offset + 1;
        }
        let (mut stalled_since, mut checked) = (None, Duration::ZERO);
        while next < span.end && self.held.is_none() {
            let is_out_of_range = match self.consumer.poll(POLL) {
                Some(Ok(message)) => {
                    (self.has_position, stalled_since, checked) = (true, None, Duration::ZERO);
                    let record = Record::new(&message, self.rules.with_headers);
                    if record.offset >= span.end {
                        self.held = Some(record.into_owned());
                    } else if record.offset >= next {
                        each(&record)?;
                        next = record.offset + 1;
                    }
                    continue;
                }
                // A report from before the span's records were written has a lower offset.
                Some(Err(KafkaError::PartitionEOF(_))) if self.consumer.context().end_offset() >= span.end => break,
                Some(Err(error)) => self.is_out_of_range(span, &error)?,
                None if self.has_position && self.position() >= span.end => break,
                None => false,
            };

            let stalled = stalled_since.get_or_insert_with(Instant::now).elapsed();
            if stalled > self.rules.poll_timeout {
                let what = format_args!("read {} at offset {next}", span.partition);
                return Err(self.cluster().explain(what, &KafkaError::MessageConsumption(Code::OperationTimedOut)));
            }
            if is_out_of_range || stalled > checked + STALL {
                checked = stalled;
                let Some(start) = self.readable_from(span, next)? else { return Ok(()) };
                if is_out_of_range || start > next {
                    next = self.seek(span, start)?;
                }
            }
        }
        self.finished = Some(span.clone());
        Ok(())
    }

    /// Whether an error stopped the consumer at an offset that the broker does not have. It retries others itself.
    fn is_out_of_range(&self, span: &Span, error: &KafkaError) -> Result<bool> {
        match error.rdkafka_error_code() {
            Some(Code::AutoOffsetReset | Code::OffsetOutOfRange | Code::LogTruncation) => Ok(true),
            // The first is checked as a stall is. No group is joined, so the second does not matter.
            Some(Code::UnknownTopic | Code::UnknownPartition | Code::GroupAuthorizationFailed) | None => Ok(false),
            Some(code) if classify(code).0 == ErrorKind::Transient => Ok(false),
            Some(_) => Err(self.cluster().explain(format_args!("read {}", span.partition), error)),
        }
    }

    /// Checks that the span is still there from `next` on. After a loss that is allowed, gives where to go on.
    fn readable_from(&self, span: &Span, next: i64) -> Result<Option<i64>> {
        let (cluster, partition) = (self.cluster(), &span.partition);
        let report = |loss| self.rules.on_loss.report(partition, next, loss);
        let topology = cluster
            .topology(&Subscription::Partitions([(partition.topic.clone(), [partition.index].into())].into()))?;
        if topology.partitions.is_empty() {
            return report(Loss::Deleted).map(|()| None);
        }
        if cluster.topic_ids(&topology)?.values().any(|id| span.is_other_than(id)) {
            return report(Loss::Recreated).map(|()| None);
        }
        let edge = |edge| cluster.edges(&topology.partitions, edge).map(|offsets| offsets[0]);
        let (earliest, end) = (edge(EARLIEST)?, edge(LATEST)?);
        if end < span.end && !self.rules.awaits_transactions {
            return report(Loss::Truncated { end }).map(|()| None);
        }
        if earliest > next {
            report(Loss::Expired { earliest })?;
        }
        Ok(Some(next.max(earliest)).filter(|&start| start < span.end))
    }

    fn seek(&mut self, span: &Span, offset: i64) -> Result<i64> {
        (self.held, self.has_position) = (None, false);
        let assigned = partition_list([(&span.partition, offset)]).and_then(|list| self.consumer.assign(&list));
        self.cluster().check(format_args!("read {}", span.partition), assigned).map(|()| offset)
    }

    /// The offset after the last record or transaction marker that the consumer has passed.
    fn position(&self) -> i64 {
        self.consumer.position().ok().and_then(|list| list.elements().first()?.offset().to_raw()).unwrap_or(-1)
    }
}
