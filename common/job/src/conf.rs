//! The names of the settings under `[conf]`. Their values are in [`Job::conf`](crate::Job::conf).

/// The session's time zone. The default is UTC.
pub const TIME_ZONE: &str = "spark.sql.session.timeZone";
/// Whether overflow and bad casts are errors (the default) or nulls.
pub const ANSI: &str = "spark.sql.ansi.enabled";
/// How many partitions each operator has. The default is one for each core.
pub const SHUFFLE_PARTITIONS: &str = "spark.sql.shuffle.partitions";
/// `min` (the default) or `max`: how several watermarks combine.
pub const WATERMARK_POLICY: &str = "spark.sql.streaming.multipleWatermarkPolicy";
/// Whether a file source may leave out its schema. The default is false.
pub const SCHEMA_INFERENCE: &str = "spark.sql.streaming.schemaInference";
/// Whether a batch runs with no input when the watermark has advanced. The default is true.
pub const NO_DATA_BATCHES: &str = "spark.sql.streaming.noDataMicroBatches.enabled";
/// How many key groups a new checkpoint gets, which is the most partitions that it can have. The default is 256.
pub const KEY_GROUPS: &str = "tidewheel.keyGroups";

/// Every setting.
pub const ALL: &[&str] =
    &[TIME_ZONE, ANSI, SHUFFLE_PARTITIONS, WATERMARK_POLICY, SCHEMA_INFERENCE, NO_DATA_BATCHES, KEY_GROUPS];
