//! Look-ups of partitions and offsets.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::time::{Duration, Instant};

use rdkafka::consumer::Consumer as _;
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{Offset, TopicPartitionList};
use tidewheel_error::{Error, Result};

use super::client::Consumer;
use super::native;
use super::offsets::{Partition, Span};
use super::subscription::{EARLIEST, Subscription};

/// A consumer, used to ask questions.
#[derive(Clone, Copy)]
pub(super) struct Cluster<'a> {
    pub(super) consumer: &'a Consumer,
    pub(super) timeout: Duration,
}

/// The partitions of a subscription, in order.
#[derive(Clone, Default)]
pub(super) struct Topology {
    pub(super) partitions: Vec<Partition>,
    /// A broker that leads one of them, and so was up.
    broker: i32,
}

impl Cluster<'_> {
    pub(super) fn topology(self, subscription: &Subscription) -> Result<Topology> {
        let requests = subscription.topics().map_or(vec![None], |topics| topics.into_iter().map(Some).collect());
        let mut topology = Topology { partitions: Vec::new(), broker: -1 };
        for request in requests {
            let metadata = self.check("list partitions", self.consumer.fetch_metadata(request, self.timeout))?;
            for topic in metadata.topics().iter().filter(|topic| subscription.includes_topic(topic.name())) {
                if let Some(code) = topic.error().map(Code::from).filter(|&code| code != Code::UnknownTopicOrPartition)
                {
                    return Err(
                        self.explain(format_args!("describe `{}`", topic.name()), &KafkaError::MetadataFetch(code))
                    );
                }
                for partition in topic.partitions() {
                    topology.broker = topology.broker.max(partition.leader());
                    topology.partitions.push(Partition { topic: topic.name().to_owned(), index: partition.id() });
                }
            }
        }
        topology.partitions.retain(|partition| subscription.includes(partition));
        topology.partitions.sort();
        Ok(topology)
    }

    /// For each partition, the first offset at or after a time, which may also be `EARLIEST` or `LATEST`.
    /// It is negative if there is no such record. One request goes to each broker.
    pub(super) fn offsets<'p>(self, times: impl IntoIterator<Item = (&'p Partition, i64)>) -> Result<Vec<i64>> {
        let list = self.check("look up offsets", partition_list(times))?;
        if list.count() == 0 {
            return Ok(Vec::new());
        }
        let list = self.check("look up offsets", self.consumer.offsets_for_times(list, self.timeout))?;
        let offsets = list.elements().into_iter().map(|element| {
            let what = format_args!("look up the offsets of {}-{}", element.topic(), element.partition());
            self.check(what, element.error()).map(|()| element.offset().to_raw().unwrap_or(-1))
        });
        offsets.collect()
    }

    /// The `EARLIEST` or the `LATEST` offset of each partition.
    ///
    /// If a broker answers but not for all at once, each is asked for alone. That names the partition at fault, and
    /// works with the mock broker of `kcat` 1.7, which garbles an answer about several.
    pub(super) fn edges(self, partitions: &[Partition], edge: i64) -> Result<Vec<i64>> {
        let asked = Instant::now();
        match self.edges_at_once(partitions, edge) {
            Err(_) if partitions.len() > 1 && asked.elapsed() < self.timeout / 2 => {
                partitions.chunks(1).map(|one| Ok(self.edges_at_once(one, edge)?[0])).collect()
            }
            outcome => outcome,
        }
    }

    fn edges_at_once(self, partitions: &[Partition], edge: i64) -> Result<Vec<i64>> {
        let offsets = self.offsets(partitions.iter().map(|partition| (partition, edge)))?;
        match partitions.iter().zip(&offsets).find(|(_, offset)| **offset < 0) {
            Some((partition, _)) => Err(Error::transient(format_args!("Kafka has no offsets for {partition} yet"))),
            None => Ok(offsets),
        }
    }

    /// What each partition holds, given its `latest` offset. The ids are asked for last, so that a topic that is
    /// recreated meanwhile is seen as such.
    pub(super) fn stored(self, topology: &Topology, latest: &[i64]) -> Result<Vec<Span>> {
        let earliest = self.edges(&topology.partitions, EARLIEST)?;
        let ids = self.topic_ids(topology)?;
        let span = |((partition, start), &end): ((&Partition, i64), &i64)| Span {
            topic_id: ids.get(&partition.topic).map_or_else(Vec::new, |id| id.to_vec()),
            partition: partition.clone(),
            start,
            end: end.max(start),
        };
        Ok(topology.partitions.iter().zip(earliest).zip(latest).map(span).collect())
    }

    pub(super) fn topic_ids(self, topology: &Topology) -> Result<BTreeMap<String, [u8; 16]>> {
        let topics: BTreeSet<&str> = topology.partitions.iter().map(|partition| partition.topic.as_str()).collect();
        if topics.is_empty() {
            return Ok(BTreeMap::new());
        }
        let ids = native::topic_ids(self.consumer, topology.broker, &Vec::from_iter(topics), self.timeout);
        Ok(self.check("describe topics", ids)?.into_iter().collect())
    }

    /// Takes the client's pending reports, which would otherwise pile up. It also discards any fetched records.
    pub(super) fn drain(self) {
        while self.consumer.poll(Duration::ZERO).is_some() {}
    }

    pub(super) fn check<T>(self, what: impl Display, outcome: KafkaResult<T>) -> Result<T> {
        outcome.map_err(|error| self.explain(what, &error))
    }

    pub(super) fn explain(self, what: impl Display, error: &KafkaError) -> Error {
        // With nothing assigned, the drain has an end.
        let _ = self.consumer.unassign();
        self.drain();
        self.consumer.context().explain(what, error)
    }
}

pub(super) fn partition_list<'p>(
    offsets: impl IntoIterator<Item = (&'p Partition, i64)>,
) -> KafkaResult<TopicPartitionList> {
    let mut list = TopicPartitionList::new();
    for (partition, offset) in offsets {
        list.add_partition(&partition.topic, partition.index).set_offset(Offset::from_raw(offset))?;
    }
    Ok(list)
}
