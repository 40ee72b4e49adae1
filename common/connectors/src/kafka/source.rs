//! The `kafka` source's options.

use std::sync::Arc;
use std::time::Duration;

use arrow::datatypes::SchemaRef;
use serde_json::Value;
use tidewheel_error::Result;

use super::client::{self, Consumer};
use super::offsets::{OnLoss, Spans};
use super::planner::Planner;
use super::reader::Reader;
use super::settings::Settings;
use super::subscription::{self, Start, Subscription};
use super::{columns, planner};
use crate::service::{count, options_of};
use crate::{ConnectorContext, Source, SourcePlanner, SourceReader, SourceRequest, Wake, versioned};

const OPTIONS: &[&str] = &[
    "kafka.*",
    "includeHeaders",
    "failOnDataLoss",
    "maxOffsetsPerTrigger",
    "minOffsetsPerTrigger",
    "maxTriggerDelay",
    "minPartitions",
    "maxRecordsPerPartition",
    "groupIdPrefix",
    "commitOffsets",
    "kafkaConsumer.pollTimeoutMs",
    // Spark's limits on retries. They are taken and ignored, since an outage is waited out.
    "fetchOffset.numRetries",
    "fetchOffset.retryIntervalMs",
];

const DEFAULT_MAX_TRIGGER_DELAY: Duration = Duration::from_mins(15);
const DEFAULT_POLL_TIMEOUT: Duration = Duration::from_mins(2);

/// Spark's, so that access rules that were written for it still hold.
const DEFAULT_GROUP_PREFIX: &str = "spark-kafka-source";

/// Makes a `kafka` source.
pub(crate) fn source(request: &SourceRequest<'_>) -> Result<Arc<dyn Source>> {
    let options = options_of(request.spec, &[OPTIONS, subscription::OPTIONS])?;
    let settings = Settings::new(options, request.base)?;
    let mirrors_offsets = options.boolean("commitOffsets")?.unwrap_or(false);
    if mirrors_offsets && settings.get("group.id").is_none() {
        return Err(options.error("commitOffsets", "`commitOffsets` needs a group to commit to; set `kafka.group.id`"));
    }
    let max_offsets = count(options, "maxOffsetsPerTrigger", i64::MAX)?;
    let min_offsets = count(options, "minOffsetsPerTrigger", i64::MAX)?;
    if max_offsets.is_some() && min_offsets > max_offsets {
        return Err(options.error("minOffsetsPerTrigger", "`minOffsetsPerTrigger` is more than `maxOffsetsPerTrigger`"));
    }
    let poll_timeout = count(options, "kafkaConsumer.pollTimeoutMs", i32::MAX.into())?;
    Ok(Arc::new(KafkaSource {
        settings,
        subscription: Subscription::new(options)?,
        start: Start::new(options)?,
        includes_headers: options.boolean("includeHeaders")?.unwrap_or(false),
        on_loss: if options.boolean("failOnDataLoss")? == Some(false) { OnLoss::Warn } else { OnLoss::Fail },
        max_offsets,
        min_offsets: min_offsets.unwrap_or(0),
        max_trigger_delay: options.duration("maxTriggerDelay")?.unwrap_or(DEFAULT_MAX_TRIGGER_DELAY),
        min_splits: count(options, "minPartitions", i32::MAX.into())?.unwrap_or(1),
        max_split_offsets: count(options, "maxRecordsPerPartition", i64::MAX)?.unwrap_or(u64::MAX),
        group_prefix: options.get("groupIdPrefix").unwrap_or(DEFAULT_GROUP_PREFIX).to_owned(),
        mirrors_offsets,
        poll_timeout: poll_timeout.map_or(DEFAULT_POLL_TIMEOUT, Duration::from_millis),
    }))
}

#[derive(Clone, Debug)]
pub(super) struct KafkaSource {
    pub(super) settings: Settings,
    pub(super) subscription: Subscription,
    pub(super) start: Start,
    includes_headers: bool,
    pub(super) on_loss: OnLoss,
    pub(super) max_offsets: Option<u64>,
    pub(super) min_offsets: u64,
    pub(super) max_trigger_delay: Duration,
    pub(super) min_splits: u64,
    pub(super) max_split_offsets: u64,
    group_prefix: String,
    pub(super) mirrors_offsets: bool,
    pub(super) poll_timeout: Duration,
}

impl KafkaSource {
    pub(super) fn consumer(&self, context: &ConnectorContext) -> Result<Consumer> {
        client::consumer(&self.settings, &format!("{}-{}", self.group_prefix, context.query_id), &[])
    }
}

impl Source for KafkaSource {
    fn schema(&self) -> SchemaRef {
        columns::schema(self.includes_headers)
    }

    fn first_position(&self, context: &ConnectorContext, _now_ms: i64) -> Result<Vec<u8>> {
        Ok(versioned::encode(&planner::first_position(self, &self.consumer(context)?)?))
    }

    fn advance(&self, position: &[u8], ranges: &[&[u8]]) -> Result<Vec<u8>> {
        Ok(ranges.last().unwrap_or(&position).to_vec())
    }

    fn describe(&self, range: &[u8]) -> Result<(Value, Value)> {
        let range = Spans::open(range)?;
        Ok((range.to_json(|span| span.start), range.to_json(|span| span.end)))
    }

    fn planner(&self, context: &ConnectorContext, position: &[u8], _wake: Wake) -> Result<Box<dyn SourcePlanner>> {
        Ok(Box::new(Planner::new(self.clone(), self.consumer(context)?, Spans::open(position)?)))
    }

    fn reader(&self, context: &ConnectorContext, columns: &[usize]) -> Result<Box<dyn SourceReader>> {
        Ok(Box::new(Reader::new(self.clone(), context.clone(), columns)?))
    }
}
