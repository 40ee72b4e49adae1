//! Rows as an Arrow IPC stream.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, RecordBatchOptions, make_array};
use arrow::buffer::Buffer;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::ipc::reader::StreamDecoder;
use arrow::ipc::writer::StreamWriter;
use bytes::Bytes;
use tidewheel_error::Result;

/// What ends an Arrow IPC stream.
const END_OF_STREAM: [u8; 8] = [0xFF, 0xFF, 0xFF, 0xFF, 0, 0, 0, 0];

/// Encodes batches of one schema.
pub fn encode(schema: &SchemaRef, batches: &[RecordBatch]) -> Result<Vec<u8>> {
    let mut writer = StreamWriter::try_new(Vec::new(), schema)?;
    for batch in batches {
        writer.write(&compact(batch)?)?;
    }
    Ok(writer.into_inner()?)
}

/// Decodes a stream, or several end to end. The batches share their memory.
pub fn decode(stream: Bytes) -> Result<Vec<RecordBatch>> {
    let mut rest = Buffer::from(stream);
    let mut decoder = StreamDecoder::new();
    let mut batches = Vec::new();
    while !rest.is_empty() {
        batches.extend(decoder.decode(&mut rest)?);
        if rest.starts_with(&END_OF_STREAM) {
            std::mem::take(&mut decoder).finish()?;
            rest.advance(END_OF_STREAM.len());
        }
    }
    decoder.finish()?;
    Ok(batches)
}

/// The same rows, without the text that they do not use. A string column is views into the buffers that it
/// was read from, and storing, sending or keeping it would take those buffers along whole.
pub fn compact(batch: &RecordBatch) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(compact_array).collect::<Result<_>>()?;
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(batch.schema(), columns, &options)?)
}

fn compact_array(array: &ArrayRef) -> Result<ArrayRef> {
    match array.data_type() {
        DataType::Utf8View => {
            let strings = array.as_string_view();
            let held: usize = strings.data_buffers().iter().map(Buffer::capacity).sum();
            let tight = held == 0 || held <= strings.total_buffer_bytes_used() / 4 * 5;
            Ok(if tight { array.clone() } else { Arc::new(strings.gc()) })
        }
        nested if nested.is_nested() => {
            let data = array.to_data();
            let children =
                data.child_data().iter().map(|child| Ok(compact_array(&make_array(child.clone()))?.to_data()));
            let children = children.collect::<Result<_>>()?;
            Ok(make_array(data.into_builder().child_data(children).build()?))
        }
        _ => Ok(array.clone()),
    }
}

#[cfg(test)]
mod tests {
    use arrow::array::{StringViewArray, StructArray};
    use arrow::datatypes::Field;

    use super::*;

    #[test]
    fn a_slice_is_encoded_without_the_rest_of_its_text() {
        let text: ArrayRef = Arc::new(StringViewArray::from_iter_values((0..1000).map(|row| format!("{row:100}"))));
        let nested = StructArray::from(vec![(Arc::new(Field::new("s", DataType::Utf8View, true)), text.clone())]);
        let batch = RecordBatch::try_from_iter([("text", text), ("nested", Arc::new(nested))]).unwrap().slice(5, 2);
        let stream = encode(&batch.schema(), &[batch.clone(), batch.clone()]).unwrap();
        assert!(stream.len() < 5000, "{} bytes", stream.len());
        assert_eq!(decode(stream.into()).unwrap(), [batch.clone(), batch]);
    }
}
