//! A state table's rows, in memory and as Arrow.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch};
use arrow::datatypes::{DataType, Field, Fields, Int64Type, Schema, SchemaRef};
use tidewheel_error::{Error, Result};
use tidewheel_keys::Keys;

use crate::columns;
use crate::time::Clock;

/// The expiry of a row that takes back an earlier one.
pub(crate) const REMOVED: i64 = i64::MIN;

/// How a table's rows relate to those that earlier batches stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Writes {
    /// Every row stands until it expires. The table has no slots.
    Insert,
    /// A row replaces the one with the same key and slot, and expires no sooner than that did, unless it is
    /// [`REMOVED`]. A batch stores each key and slot at most once.
    Replace,
}

/// What a table's expiries are compared with.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TableClock {
    /// The operator's eviction watermark, in microseconds.
    Watermark,
    /// The batch id.
    Batch,
}

impl TableClock {
    /// Rows that expire at or before this are gone once the batch is over.
    pub(crate) fn read(self, clock: &Clock) -> i64 {
        match self {
            Self::Watermark => clock.eviction_us,
            Self::Batch => clock.batch.0 as i64,
        }
    }
}

/// One of an operator's state tables.
#[derive(Clone, Debug)]
pub(crate) struct TableSpec {
    pub name: String,
    pub writes: Writes,
    pub clock: TableClock,
    /// `key`, `expires`, `slot` if it replaces, then the operator's columns.
    schema: SchemaRef,
}

impl TableSpec {
    /// Stored columns are matched to `values` by name, so a later plan may reorder them or need fewer.
    pub(crate) fn new(name: String, writes: Writes, clock: TableClock, values: &Fields) -> Self {
        let mut fields =
            vec![Field::new("key", DataType::Binary, false), Field::new("expires", DataType::Int64, false)];
        fields.extend((writes == Writes::Replace).then(|| Field::new("slot", DataType::Int64, false)));
        fields.extend(
            values.iter().map(|field| Field::new(format!("value.{}", field.name()), field.data_type().clone(), true)),
        );
        Self { name, writes, clock, schema: Arc::new(Schema::new(fields)) }
    }

    /// The names of the operator's columns.
    pub(crate) fn value_names(&self) -> impl Iterator<Item = &str> {
        self.schema.fields().iter().filter_map(|field| field.name().strip_prefix("value."))
    }

    pub(super) fn encode(&self, rows: StateRows) -> Result<RecordBatch> {
        let mut stored: Vec<ArrayRef> =
            vec![Arc::new(rows.keys.to_array()?), Arc::new(Int64Array::from(rows.expiries))];
        if self.writes == Writes::Replace {
            stored.push(Arc::new(Int64Array::from(rows.slots)));
        }
        stored.extend(rows.values);
        columns::batch(&self.schema, stored, rows.keys.len())
    }

    pub(super) fn decode(&self, batch: &RecordBatch) -> Result<StateRows> {
        let column = |field: &Arc<Field>| {
            let found = batch.column_by_name(field.name()).filter(|column| column.data_type() == field.data_type());
            found.cloned().ok_or_else(|| {
                Error::failed(format!("it has no column `{}` of type {}", field.name(), field.data_type()))
            })
        };
        let mut stored = self.schema.fields().iter().map(column).collect::<Result<Vec<_>>>()?;
        let values = stored.split_off(if self.writes == Writes::Replace { 3 } else { 2 });
        let numbers = |column: &ArrayRef| column.as_primitive::<Int64Type>().values().to_vec();
        Ok(StateRows {
            keys: Keys::from_array(stored[0].as_binary()),
            expiries: numbers(&stored[1]),
            slots: stored.get(2).map(numbers).unwrap_or_default(),
            values,
        })
    }
}

/// Some rows of a state table.
#[derive(Debug)]
pub(crate) struct StateRows {
    pub keys: Keys,
    /// Empty in a table that only inserts.
    pub slots: Vec<i64>,
    pub expiries: Vec<i64>,
    pub values: Vec<ArrayRef>,
}

impl StateRows {
    pub(crate) fn len(&self) -> usize {
        self.keys.len()
    }

    pub(super) fn take(&self, rows: &[u32]) -> Result<Self> {
        Ok(Self {
            keys: self.keys.take(rows),
            slots: if self.slots.is_empty() { Vec::new() } else { columns::pick(&self.slots, rows) },
            expiries: columns::pick(&self.expiries, rows),
            values: columns::take(&self.values, rows)?,
        })
    }

    pub(super) fn concat(runs: Vec<Self>) -> Result<Self> {
        Ok(Self {
            keys: Keys::concat(runs.iter().map(|run| &run.keys)),
            slots: runs.iter().flat_map(|run| &run.slots).copied().collect(),
            expiries: runs.iter().flat_map(|run| &run.expiries).copied().collect(),
            values: columns::concat(&runs.iter().map(|run| &run.values[..]).collect::<Vec<_>>())?,
        })
    }

    /// The rows that still say something when the table's clock reads `now`.
    pub(super) fn unexpired(self, now: i64) -> Result<Self> {
        let matters = |expiry: i64| expiry > now || (expiry == REMOVED && !self.slots.is_empty());
        if self.expiries.iter().all(|&expiry| matters(expiry)) {
            return Ok(self);
        }
        self.take(&(0..self.len() as u32).filter(|&row| matters(self.expiries[row as usize])).collect::<Vec<_>>())
    }
}
