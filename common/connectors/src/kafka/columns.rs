//! Records as rows, in Spark's layout.

use std::sync::Arc;

use arrow::array::{
    ArrayBuilder, ArrayRef, BinaryBuilder, Int32Array, Int64Array, ListArray, RecordBatch, StringViewBuilder,
    StructArray, TimestampMicrosecondArray,
};
use arrow::buffer::OffsetBuffer;
use arrow::datatypes::{DataType, Field, Fields, SchemaRef};
use rdkafka::Timestamp;
use tidewheel_error::Result;
use tidewheel_functions::types;

use super::cursor::Record;
use super::offsets::Partition;
use crate::CHUNK_ROWS;
use crate::service::{batch_of, schema_of};

/// A batch of rows is handed over once its records take this much, however few they are.
const CHUNK_BYTES: usize = 4 << 20;

fn header_fields() -> Fields {
    [Field::new("key", types::STRING, true), Field::new("value", DataType::Binary, true)].into_iter().collect()
}

pub(super) fn schema(includes_headers: bool) -> SchemaRef {
    let always = [
        ("key", DataType::Binary),
        ("value", DataType::Binary),
        ("topic", types::STRING),
        ("partition", DataType::Int32),
        ("offset", DataType::Int64),
        ("timestamp", types::timestamp()),
        ("timestampType", DataType::Int32),
    ];
    let headers = ("headers", types::list_of(DataType::Struct(header_fields())));
    schema_of(always.into_iter().chain(includes_headers.then_some(headers)))
}

/// Collects one partition's records. Keys and values are copied only if they are asked for.
pub(super) struct Columns<'a> {
    schema: &'a SchemaRef,
    partition: &'a Partition,
    keys: Option<BinaryBuilder>,
    values: Option<BinaryBuilder>,
    offsets: Vec<i64>,
    timestamps: Vec<Timestamp>,
    header_counts: Vec<usize>,
    header_names: StringViewBuilder,
    header_values: BinaryBuilder,
    bytes: usize,
}

impl<'a> Columns<'a> {
    pub(super) fn new(schema: &'a SchemaRef, partition: &'a Partition) -> Self {
        let [keys, values] = ["key", "value"].map(|name| schema.column_with_name(name).map(|_| BinaryBuilder::new()));
        let (offsets, timestamps, header_counts, header_names, header_values) = Default::default();
        Self {
            schema,
            partition,
            keys,
            values,
            offsets,
            timestamps,
            header_counts,
            header_names,
            header_values,
            bytes: 0,
        }
    }

    pub(super) fn push(&mut self, record: &Record<'_>) {
        for (builder, bytes) in [(&mut self.keys, &record.key), (&mut self.values, &record.value)] {
            if let Some(builder) = builder {
                builder.append_option(bytes.as_deref());
                self.bytes += bytes.as_deref().map_or(0, <[u8]>::len);
            }
        }
        self.offsets.push(record.offset);
        self.timestamps.push(record.timestamp);
        self.header_counts.push(record.headers.len());
        for (name, value) in &record.headers {
            self.header_names.append_value(name);
            self.header_values.append_option(value.as_deref());
            self.bytes += name.len() + value.as_deref().map_or(0, <[u8]>::len);
        }
    }

    pub(super) fn is_full(&self) -> bool {
        self.offsets.len() >= CHUNK_ROWS || self.bytes >= CHUNK_BYTES
    }

    /// Takes the rows so far, if there are any.
    pub(super) fn take(&mut self) -> Result<Option<RecordBatch>> {
        let mut full = std::mem::replace(self, Self::new(self.schema, self.partition));
        let rows = full.offsets.len();
        if rows == 0 {
            return Ok(None);
        }
        let columns = self.schema.fields().iter().map(|field| full.column(field.name())).collect::<Result<_>>()?;
        batch_of(self.schema, columns, rows).map(Some)
    }

    fn column(&mut self, name: &str) -> Result<ArrayRef> {
        let rows = self.offsets.len();
        // Java's client gives -1 for a missing time, and for its type.
        let times = self.timestamps.iter().map(|timestamp| match *timestamp {
            Timestamp::NotAvailable => (-1, -1),
            Timestamp::CreateTime(ms) => (ms, 0),
            Timestamp::LogAppendTime(ms) => (ms, 1),
        });
        Ok(match (name, &mut self.keys, &mut self.values) {
            ("key", Some(bytes), _) | ("value", _, Some(bytes)) => ArrayBuilder::finish(bytes),
            ("topic", ..) => {
                let mut topics = StringViewBuilder::with_capacity(rows);
                topics.try_append_value_n(&self.partition.topic, rows)?;
                Arc::new(topics.finish())
            }
            ("partition", ..) => Arc::new(Int32Array::from_value(self.partition.index, rows)),
            ("offset", ..) => Arc::new(Int64Array::from(self.offsets.clone())),
            ("timestamp", ..) => {
                let micros = TimestampMicrosecondArray::from_iter_values(times.map(|(ms, _)| ms.saturating_mul(1000)));
                Arc::new(micros.with_data_type(types::timestamp()))
            }
            ("timestampType", ..) => Arc::new(Int32Array::from_iter_values(times.map(|(_, kind)| kind))),
            _ => self.headers()?,
        })
    }

    /// As in Spark, a record with no headers has null, not an empty array.
    fn headers(&mut self) -> Result<ArrayRef> {
        let parts: Vec<ArrayRef> = vec![Arc::new(self.header_names.finish()), Arc::new(self.header_values.finish())];
        Ok(Arc::new(ListArray::try_new(
            types::element_field(DataType::Struct(header_fields())),
            OffsetBuffer::from_lengths(self.header_counts.iter().copied()),
            Arc::new(StructArray::try_new(header_fields(), parts, None)?),
            Some(self.header_counts.iter().map(|&count| count > 0).collect()),
        )?))
    }
}
