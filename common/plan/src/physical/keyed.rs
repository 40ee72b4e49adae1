//! Users' functions with state for each key, as the planner and the executor see them.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, SchemaRef};
use tidewheel_error::Result;

/// A keyed function under the name that the job calls it by.
#[derive(Clone, Debug)]
pub struct Keyed {
    /// The name.
    pub name: String,
    /// What it takes and gives.
    pub shape: KeyedShape,
    /// The code.
    pub function: Arc<dyn KeyedFunction>,
}

/// What a keyed function takes and gives, and when it is called.
#[derive(Clone, Debug)]
pub struct KeyedShape {
    /// The types of the key's columns.
    pub key: Vec<DataType>,
    /// The types of the other columns of its input, or of each of its two inputs.
    pub inputs: Vec<Vec<DataType>>,
    /// The columns that it emits.
    pub output: SchemaRef,
    /// What its timeouts go by, if it may set them.
    pub timeout: Option<Timeout>,
    /// Whether every batch calls it for every key that has state, with or without rows.
    pub every_key: bool,
}

/// The clock that a keyed function's timeouts go by. A timeout fires once that clock is past it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Timeout {
    /// The watermark. The function's input needs one, and rows that are late for it are dropped.
    EventTime,
    /// Each batch's logged time, which a replay of the batch sees again.
    BatchTime,
}

/// The code of a keyed function. Its errors name it, and it does not panic.
pub trait KeyedFunction: Debug + Send + Sync {
    /// Fails unless it can read state of this version.
    fn check_version(&self, version: u32) -> Result<()>;

    /// Runs once for each of some keys, in order.
    fn call(&self, input: KeyedInput<'_>) -> Result<KeyedOutput>;
}

/// What is kept for a key. A key with neither a value nor a timeout is forgotten.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KeyState {
    /// The version of the user's state, and its bytes.
    pub value: Option<(u32, Vec<u8>)>,
    /// When the key times out.
    pub timeout_ms: Option<i64>,
}

/// Some keys, with their rows of one batch.
#[derive(Debug)]
pub struct KeyedInput<'a> {
    /// The key's columns, with an element for each key.
    pub keys: Vec<ArrayRef>,
    /// What is kept for each key.
    pub states: Vec<&'a KeyState>,
    /// The rows of each input.
    pub inputs: Vec<KeyedRows>,
    /// Whether these keys are here because they timed out. If so, they have no rows.
    pub timed_out: bool,
    /// The batch's logged time.
    pub batch_time_ms: i64,
    /// The batch's eviction watermark.
    pub watermark_ms: i64,
}

/// One input's rows for some keys.
#[derive(Debug)]
pub struct KeyedRows {
    /// The first key's rows, then the second's, and so on.
    pub columns: Vec<ArrayRef>,
    /// How many rows each key has.
    pub counts: Vec<usize>,
}

/// What a keyed function made of a [`KeyedInput`].
#[derive(Debug)]
pub struct KeyedOutput {
    /// The rows to emit. There is at least one column.
    pub columns: Vec<ArrayRef>,
    /// What to keep for each key.
    pub states: Vec<KeyState>,
}
