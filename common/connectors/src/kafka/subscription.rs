//! Which partitions a source reads, and where a new query starts in them.

use std::collections::{BTreeMap, BTreeSet};

use fancy_regex::Regex;
use tidewheel_error::Result;
use tidewheel_job::Options;

use super::offsets::Partition;

/// The offsets that stand for a partition's end and its start, both in Spark's options and in Kafka's protocol.
pub(super) const LATEST: i64 = -1;
pub(super) const EARLIEST: i64 = -2;

/// The options that this module reads.
pub(super) const OPTIONS: &[&str] = &[
    "subscribe",
    "subscribePattern",
    "assign",
    "startingOffsets",
    "startingTimestamp",
    "startingOffsetsByTimestamp",
    "startingOffsetsByTimestampStrategy",
];

/// Whether Kafka allows a topic to have this name.
pub(super) fn is_topic_name(name: &str) -> bool {
    (1..=249).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
        && !matches!(name, "." | "..")
}

#[derive(Clone, Debug)]
pub(super) enum Subscription {
    Topics(BTreeSet<String>),
    Pattern(Regex),
    Partitions(BTreeMap<String, BTreeSet<i32>>),
}

impl Subscription {
    pub(super) fn new(options: &Options) -> Result<Self> {
        let topics = options.parsed("subscribe", "the names of topics, with commas between them", |text| {
            let names: BTreeSet<_> = text.split(',').map(str::trim).filter(|name| !name.is_empty()).collect();
            let is_valid = !names.is_empty() && names.iter().all(|name| is_topic_name(name));
            is_valid.then(|| Self::Topics(names.into_iter().map(String::from).collect()))
        })?;
        let pattern = options.parsed("subscribePattern", "a regular expression", |text| {
            Regex::new(&format!("^(?:{})$", text.trim())).ok().map(Self::Pattern)
        })?;
        let partitions = options.parsed("assign", r#"JSON such as {"topicA":[0,1],"topicB":[2]}"#, |text| {
            let topics: BTreeMap<String, BTreeSet<i32>> = serde_json::from_str(text).ok()?;
            let is_valid =
                |(topic, indexes): (&String, &BTreeSet<i32>)| is_topic_name(topic) && indexes.first() >= Some(&0);
            (!topics.is_empty() && topics.iter().all(is_valid)).then_some(Self::Partitions(topics))
        })?;
        let mut given = [topics, pattern, partitions].into_iter().flatten();
        match (given.next(), given.next()) {
            (Some(subscription), None) => Ok(subscription),
            _ => Err(options.error("subscribe", "set exactly one of `subscribe`, `subscribePattern` and `assign`")),
        }
    }

    /// The topics that it names, or `None` if any topic may match.
    pub(super) fn topics(&self) -> Option<Vec<&str>> {
        match self {
            Self::Topics(topics) => Some(topics.iter().map(String::as_str).collect()),
            Self::Partitions(topics) => Some(topics.keys().map(String::as_str).collect()),
            Self::Pattern(_) => None,
        }
    }

    pub(super) fn includes_topic(&self, topic: &str) -> bool {
        match self {
            Self::Topics(topics) => topics.contains(topic),
            Self::Partitions(topics) => topics.contains_key(topic),
            Self::Pattern(pattern) => {
                !matches!(topic, "__consumer_offsets" | "__transaction_state" | "__share_group_state")
                    && pattern.is_match(topic).unwrap_or(false)
            }
        }
    }

    pub(super) fn includes(&self, partition: &Partition) -> bool {
        match self {
            Self::Partitions(topics) => topics.get(&partition.topic).is_some_and(|it| it.contains(&partition.index)),
            _ => self.includes_topic(&partition.topic),
        }
    }

    /// The first thing that it names and that is not among the partitions `found`.
    pub(super) fn missing(&self, found: &[Partition]) -> Option<String> {
        match self {
            Self::Pattern(_) => None,
            Self::Topics(topics) => {
                let missing = topics.iter().find(|&topic| !found.iter().any(|partition| partition.topic == *topic))?;
                Some(format!("topic `{missing}`"))
            }
            Self::Partitions(topics) => topics
                .iter()
                .flat_map(|(topic, indexes)| indexes.iter().map(|&index| Partition { topic: topic.clone(), index }))
                .find(|partition| !found.contains(partition))
                .map(|missing| format!("partition {missing}")),
        }
    }
}

/// Where a new query starts.
#[derive(Clone, Debug)]
pub(super) struct Start {
    /// The option that says so.
    pub(super) option: &'static str,
    values: Values,
    pub(super) is_by_time: bool,
    /// Whether a partition with no record at or after its time starts at its end. Otherwise that is an error.
    pub(super) falls_back_to_latest: bool,
}

#[derive(Clone, Debug)]
enum Values {
    Same(i64),
    Each(BTreeMap<Partition, i64>),
}

impl Start {
    pub(super) fn new(options: &Options) -> Result<Self> {
        let time = options.integer("startingTimestamp", 0..=i64::MAX)?.map(Values::Same);
        let expected = r#"JSON such as {"topicA":{"0":1700000000000}}"#;
        let times = options.parsed("startingOffsetsByTimestamp", expected, |text| each(text, 0))?;
        let expected = r#"`earliest`, `latest`, or JSON such as {"topicA":{"0":23,"1":-1}}"#;
        let offsets =
            options.parsed("startingOffsets", expected, |text| match text.trim().to_ascii_lowercase().as_str() {
                "earliest" => Some(Values::Same(EARLIEST)),
                "latest" => Some(Values::Same(LATEST)),
                _ => each(text, EARLIEST),
            })?;
        let (option, values, is_by_time) = match (time, times) {
            (Some(time), _) => ("startingTimestamp", time, true),
            (None, Some(times)) => ("startingOffsetsByTimestamp", times, true),
            (None, None) => ("startingOffsets", offsets.unwrap_or(Values::Same(LATEST)), false),
        };
        let strategy = options.choice("startingOffsetsByTimestampStrategy", &[("error", false), ("latest", true)])?;
        Ok(Self { option, values, is_by_time, falls_back_to_latest: strategy.unwrap_or(false) })
    }

    /// The offset or the time for each partition, or what is wrong with the option.
    pub(super) fn values(&self, partitions: &[&Partition]) -> Result<Vec<i64>, String> {
        let each = match &self.values {
            Values::Same(value) => return Ok(vec![*value; partitions.len()]),
            Values::Each(each) => each,
        };
        if let Some(unknown) = each.keys().find(|partition| !partitions.contains(partition)) {
            return Err(format!("it names {unknown}, which does not exist or is not subscribed to"));
        }
        let value = |&partition: &&Partition| {
            each.get(partition)
                .copied()
                .ok_or_else(|| format!("it must name every partition, and {partition} is missing"))
        };
        partitions.iter().map(value).collect()
    }
}

fn each(text: &str, least: i64) -> Option<Values> {
    let topics: BTreeMap<String, BTreeMap<i32, i64>> = serde_json::from_str(text).ok()?;
    let values = topics.iter().flat_map(|(topic, values)| {
        values
            .iter()
            .map(|(&index, &value)| (value >= least).then(|| (Partition { topic: topic.clone(), index }, value)))
    });
    values.collect::<Option<_>>().map(Values::Each)
}
