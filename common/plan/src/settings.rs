//! The job's `[conf]`, checked and typed.

use tidewheel_error::Result;
use tidewheel_functions::{Session, Zone};
use tidewheel_job::{Job, conf};

use crate::physical::WatermarkPolicy;

const DEFAULT_KEY_GROUPS: u32 = 256;
const MAX_KEY_GROUPS: i64 = 32_768;

pub(crate) struct Settings {
    pub(crate) session: Session,
    pub(crate) partitions: Option<u32>,
    pub(crate) key_groups: u32,
    pub(crate) watermark_policy: WatermarkPolicy,
    pub(crate) infers_schemas: bool,
    pub(crate) runs_without_data: bool,
}

impl Settings {
    pub(crate) fn read(job: &Job) -> Result<Self> {
        let options = &job.conf;
        let policies = [("min", WatermarkPolicy::Min), ("max", WatermarkPolicy::Max)];
        Ok(Self {
            session: session(job)?,
            partitions: options.integer(conf::SHUFFLE_PARTITIONS, 1..=i32::MAX.into())?.map(|count| count as u32),
            key_groups: options.integer(conf::KEY_GROUPS, 1..=MAX_KEY_GROUPS)?.map_or(DEFAULT_KEY_GROUPS, |n| n as u32),
            watermark_policy: options.choice(conf::WATERMARK_POLICY, &policies)?.unwrap_or(WatermarkPolicy::Min),
            infers_schemas: options.boolean(conf::SCHEMA_INFERENCE)?.unwrap_or(false),
            runs_without_data: options.boolean(conf::NO_DATA_BATCHES)?.unwrap_or(true),
        })
    }
}

/// The time zone and the ANSI mode that a job's expressions are evaluated under.
pub fn session(job: &Job) -> Result<Session> {
    let zone = job.conf.get(conf::TIME_ZONE).map(Zone::parse).transpose();
    Ok(Session {
        time_zone: zone.map_err(|error| job.conf.error(conf::TIME_ZONE, error))?.unwrap_or(Zone::UTC),
        ansi: job.conf.boolean(conf::ANSI)?.unwrap_or(true),
    })
}
