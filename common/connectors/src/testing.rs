//! Drives connectors as the engine does, in a temporary folder.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arrow::array::{Array, AsArray, RecordBatch};
use tempfile::TempDir;
use tidewheel_error::Result;
use tidewheel_functions::types::{STRING, parse_schema};
use tidewheel_functions::{CastMode, Session, cast_array};
use tidewheel_job::{ConnectorSpec, OutputMode};
use tidewheel_proto::{Attempt, BatchId};
use tidewheel_storage::Location;

use crate::{
    CommittedOutput, ConnectorContext, ConnectorRegistry, Malformed, Publisher, SchemaRule, Sink, SinkRequest, Source,
    SourceRequest, Split, SplitOutput, Table,
};

/// A job's folder, with a checkpoint in it.
pub(crate) struct Site {
    folder: TempDir,
    pub registry: ConnectorRegistry,
}

impl Site {
    pub(crate) fn new() -> Self {
        // The brackets show that the job's own folder is never taken for a glob.
        Self { folder: TempDir::with_prefix("job[1]").unwrap(), registry: ConnectorRegistry::built_in() }
    }

    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes a file that is dated `second`s after the epoch.
    pub(crate) fn write(&self, name: &str, second: u64, contents: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, contents).unwrap();
        File::open(&path).unwrap().set_modified(SystemTime::UNIX_EPOCH + Duration::from_secs(second)).unwrap();
    }

    /// Every file under a folder, hidden ones too, by path from it.
    pub(crate) fn files(&self, folder: &str) -> Vec<String> {
        let entries = Location::local(self.path(folder)).list().unwrap();
        let under =
            |name: &str| self.files(&format!("{folder}/{name}")).iter().map(|file| format!("{name}/{file}")).collect();
        entries
            .into_iter()
            .flat_map(|entry| if entry.is_folder { under(&entry.name) } else { vec![entry.name] })
            .collect()
    }

    pub(crate) fn context(&self, term: u64) -> ConnectorContext {
        let folder = Location::local(self.path("checkpoint"));
        ConnectorContext { query_id: "id".into(), query: "q".into(), folder, attempt: Attempt { term, number: 0 } }
    }

    fn with_request<T>(&self, spec: &ConnectorSpec, rule: SchemaRule, make: impl Fn(&SourceRequest<'_>) -> T) -> T {
        let schema = spec.schema.as_deref().map(|text| parse_schema(text).unwrap());
        let (base, session) = (self.base(), &Session::default());
        make(&SourceRequest { spec, base, schema, schema_rule: rule, queries: Vec::new(), session })
    }

    pub(crate) fn base(&self) -> &Path {
        self.folder.path()
    }

    pub(crate) fn source(&self, spec: &ConnectorSpec) -> Result<Arc<dyn Source>> {
        self.with_request(spec, SchemaRule::Declared, |request| self.registry.source(request))
    }

    pub(crate) fn table(&self, spec: &ConnectorSpec) -> Result<Arc<dyn Table>> {
        self.with_request(spec, SchemaRule::Inferred, |request| self.registry.table(request))
    }

    /// All of a table, as it is now.
    pub(crate) fn read(&self, spec: &ConnectorSpec) -> Result<Vec<RecordBatch>> {
        let table = self.table(spec)?;
        let columns: Vec<usize> = (0..table.schema().fields().len()).collect();
        read_splits(table.splits(&self.context(1), None, &columns)?)
    }

    pub(crate) fn sink(&self, spec: &ConnectorSpec, rows: &RecordBatch, mode: OutputMode) -> Result<Arc<dyn Sink>> {
        let (base, session) = (self.base(), &Session::default());
        self.registry.sink(&SinkRequest { spec, base, schema: rows.schema(), output_mode: mode, session })
    }

    /// Stages rows in one writer, and gives its receipt.
    pub(crate) fn stage(&self, sink: &dyn Sink, term: u64, batch: u64, chunks: &[RecordBatch]) -> Vec<u8> {
        let mut writer = sink.writer(&self.context(term), BatchId(batch), 0).unwrap();
        chunks.iter().for_each(|rows| writer.write(rows).unwrap());
        writer.finish().unwrap()
    }

    /// Takes one batch all the way through a sink.
    pub(crate) fn deliver(&self, spec: &ConnectorSpec, chunks: &[RecordBatch]) {
        let sink = self.sink(spec, &chunks[0], OutputMode::Append).unwrap();
        let mut publisher = sink.publisher(&self.context(1)).unwrap();
        let receipt = self.stage(&*sink, 1, 0, chunks);
        assert!(receipt.len() <= 64 << 10);
        publish(&mut *publisher, 0, &[&receipt]).unwrap();
        publisher.forget(CommittedOutput { batch: BatchId(0), watermark_ms: None, receipts: &[&receipt] }).unwrap();
    }
}

pub(crate) fn publish(publisher: &mut dyn Publisher, batch: u64, receipts: &[&[u8]]) -> Result<()> {
    publisher.publish(CommittedOutput { batch: BatchId(batch), watermark_ms: None, receipts })
}

/// A spec from `name=value` settings with `;` between them. All but the spec's own keys are options.
pub(crate) fn spec(format: &str, settings: &str) -> ConnectorSpec {
    let mut spec = ConnectorSpec::new(format);
    for (name, value) in settings.split(';').filter_map(|setting| setting.trim().split_once('=')) {
        match name {
            "path" => spec.path = Some(value.into()),
            "schema" => spec.schema = Some(value.into()),
            "partition_by" => spec.partition_by = value.split(',').map(Into::into).collect(),
            _ => spec.options.set(name, value),
        }
    }
    spec
}

pub(crate) fn read_splits(splits: Vec<Box<dyn Split>>) -> Result<Vec<RecordBatch>> {
    struct Collect(Vec<RecordBatch>);
    impl SplitOutput for Collect {
        fn rows(&mut self, rows: RecordBatch) -> Result<()> {
            self.0.push(rows);
            Ok(())
        }

        fn malformed(&mut self, _record: Malformed<'_>) -> Result<()> {
            Ok(())
        }
    }
    let mut collected = Collect(Vec::new());
    splits.into_iter().try_for_each(|split| split.read(&mut collected))?;
    Ok(collected.0)
}

/// Each row as its values' texts, with `|` between them.
pub(crate) fn lines(batches: &[RecordBatch]) -> Vec<String> {
    let of_batch = |rows: &RecordBatch| {
        let as_text = |column| cast_array(column, &STRING, CastMode::Ansi, &Session::default()).unwrap();
        let columns: Vec<_> = rows.columns().iter().map(as_text).collect();
        let line = |row| {
            let cells =
                columns.iter().map(|texts| if texts.is_null(row) { "null" } else { texts.as_string_view().value(row) });
            cells.collect::<Vec<_>>().join("|")
        };
        (0..rows.num_rows()).map(line).collect::<Vec<_>>()
    };
    batches.iter().flat_map(of_batch).collect()
}

/// Rows from lines of JSON.
pub(crate) fn json_rows(schema: &str, text: &str) -> RecordBatch {
    let site = Site::new();
    site.write("rows.json", 0, text);
    let batches = site.read(&spec("json", &format!("path=rows.json; mode=failfast; schema={schema}"))).unwrap();
    arrow::compute::concat_batches(&parse_schema(schema).unwrap(), &batches).unwrap()
}

#[track_caller]
pub(crate) fn assert_fails<T>(result: Result<T>, kind: tidewheel_error::ErrorKind, parts: &[&str]) {
    let Err(error) = result else { panic!("no error, where one with {parts:?} was expected") };
    assert!(error.kind() == kind && parts.iter().all(|part| error.to_string().contains(part)), "{error:?}");
}
