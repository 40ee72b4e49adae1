//! Functions of dates, timestamps and intervals.

pub(super) mod arithmetic;
pub(super) mod construct;
pub(super) mod convert;
pub(super) mod fields;

use arrow::datatypes::DataType;

use crate::types::{self, TIMESTAMP_NTZ};
use crate::{Binding, Zone};

/// The timestamp type to take an argument as, and the zone that gives its local time. A `TIMESTAMP_NTZ` stays one.
pub(super) fn clock_of(b: &Binding<'_>, position: usize) -> (DataType, Zone) {
    match b.data_type(position) {
        TIMESTAMP_NTZ => (TIMESTAMP_NTZ, Zone::UTC),
        _ => (types::timestamp(), b.session.time_zone),
    }
}
