//! Prints each batch, as a table or as a line of JSON.

mod table;
#[cfg(test)]
mod tests;

use std::io::{ErrorKind, Write};
use std::sync::{Arc, Once};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use chrono::{DateTime, SecondsFormat};
use tidewheel_codec::JsonEncoder;
use tidewheel_error::{Context, Result};
use tidewheel_functions::Session;
use tidewheel_proto::{Attempt, BatchId};

use crate::{CommittedOutput, ConnectorContext, Print, Publisher, Sink, SinkRequest, SinkWriter, StagedRows};

const OPTIONS: &[&str] = &["numRows", "style", "truncate"];

/// Spark's defaults: how many rows a table shows, and how many characters of a cell.
const DEFAULT_ROWS: i64 = 20;
const TRUNCATED_WIDTH: usize = 20;

#[derive(Clone, Copy, Debug)]
enum Style {
    Table { rows: usize, truncate: Option<usize> },
    Json,
}

#[derive(Clone, Debug)]
struct ConsoleSink {
    style: Style,
    schema: SchemaRef,
    session: Session,
}

pub(crate) fn sink(request: &SinkRequest<'_>) -> Result<Arc<dyn Sink>> {
    let options = &request.spec.options;
    options.check_names(&[OPTIONS])?;
    request.refuse_file_keys()?;
    let table = Style::Table {
        rows: options.integer("numRows", 0..=i32::MAX.into())?.unwrap_or(DEFAULT_ROWS) as usize,
        truncate: options.boolean("truncate")?.unwrap_or(true).then_some(TRUNCATED_WIDTH),
    };
    let style = options.choice("style", &[("table", table), ("json", Style::Json)])?.unwrap_or(table);
    Ok(Arc::new(ConsoleSink { style, schema: request.schema.clone(), session: *request.session }))
}

impl Sink for ConsoleSink {
    fn keeps_order(&self) -> bool {
        true
    }

    fn publisher(&self, context: &ConnectorContext) -> Result<Box<dyn Publisher>> {
        Ok(Box::new(Printer { sink: self.clone(), staged: StagedRows::new(context), print: None }))
    }

    fn writer(&self, context: &ConnectorContext, batch: BatchId, part: u64) -> Result<Box<dyn SinkWriter>> {
        let staged = StagedRows::new(context).writer(batch, part);
        Ok(match self.style {
            // One row more than is shown tells that there are more.
            Style::Table { rows, .. } => Box::new(FirstRows { staged, room: rows + 1 }),
            Style::Json => staged,
        })
    }
}

struct FirstRows {
    staged: Box<dyn SinkWriter>,
    room: usize,
}

impl SinkWriter for FirstRows {
    fn write(&mut self, rows: &RecordBatch) -> Result<()> {
        let count = rows.num_rows().min(self.room);
        self.room -= count;
        if count == 0 { Ok(()) } else { self.staged.write(&rows.slice(0, count)) }
    }

    fn finish(self: Box<Self>) -> Result<Vec<u8>> {
        self.staged.finish()
    }
}

struct Printer {
    sink: ConsoleSink,
    staged: StagedRows,
    print: Option<Print>,
}

impl Printer {
    fn json(&self, output: CommittedOutput<'_>) -> Result<Vec<u8>> {
        let mut line = format!("{{\"batchId\":{}", output.batch).into_bytes();
        if let Some(watermark) = output.watermark_ms.and_then(DateTime::from_timestamp_millis) {
            write!(line, ",\"watermark\":\"{}\"", watermark.to_rfc3339_opts(SecondsFormat::Millis, true))?;
        }
        line.extend_from_slice(b",\"rows\":[");
        let encoder = JsonEncoder::new(&self.sink.session);
        self.staged.read(output.receipts, &mut |batch| {
            let rows = encoder.rows(&batch)?;
            for row in 0..batch.num_rows() {
                rows.write(row, &mut line);
                line.push(b',');
            }
            Ok(())
        })?;
        line.pop_if(|last| *last == b',');
        line.extend_from_slice(b"]}\n");
        Ok(line)
    }

    fn table(&self, output: CommittedOutput<'_>, most_rows: usize, truncate: Option<usize>) -> Result<Vec<u8>> {
        let mut table = table::Table::new(&self.sink.schema, most_rows, truncate);
        self.staged.read(output.receipts, &mut |batch| table.add(&batch, &self.sink.session))?;
        let rule = "-".repeat(43);
        Ok(format!("{rule}\nBatch: {}\n{rule}\n{table}\n", output.batch).into_bytes())
    }
}

impl Publisher for Printer {
    fn redirect(&mut self, print: Print) {
        self.print = Some(print);
    }

    fn publish(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        let text = match self.sink.style {
            Style::Table { rows, truncate } => self.table(output, rows, truncate)?,
            Style::Json => self.json(output)?,
        };
        match &self.print {
            Some(print) => print(&text),
            None => print_whole(&text)?,
        }
        Ok(())
    }

    fn forget(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        self.staged.forget(output.receipts)
    }

    fn discard_stale(&mut self, current: Attempt) -> Result<()> {
        self.staged.discard_stale(current)
    }
}

/// One write under the lock, so that the batches of queries that run side by side never mix.
fn print_whole(text: &[u8]) -> Result<()> {
    static CLOSED: Once = Once::new();
    let mut stdout = std::io::stdout().lock();
    match stdout.write_all(text).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => {
            CLOSED.call_once(|| tracing::warn!("standard output is closed, so the console sink's rows are dropped"));
            Ok(())
        }
        other => other.at(|| "cannot write to standard output"),
    }
}
