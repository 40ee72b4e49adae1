//! Plays the engine's part for a connector under test.

use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use axum::http::{HeaderMap, StatusCode};
use parking_lot::Mutex;
use serde_json::Value;
use tempfile::TempDir;
use tidewheel_codec::JsonEncoder;
use tidewheel_error::Result;
use tidewheel_functions::Session;
use tidewheel_job::{ConnectorSpec, OutputMode};
use tidewheel_proto::{Attempt, BatchId};
use tidewheel_storage::Location;

pub(crate) use crate::testing::publish;
use crate::{
    Admission, ConnectorContext, ConnectorRegistry, Malformed, SchemaRule, Sink, SinkRequest, Source, SourcePlanner,
    SourceReader, SourceRequest, SplitOutput,
};

fn spec(format: &str, options: &[(&str, &str)]) -> ConnectorSpec {
    ConnectorSpec { options: options.iter().copied().collect(), ..ConnectorSpec::new(format) }
}

pub(crate) fn source(format: &str, options: &[(&str, &str)]) -> Result<Arc<dyn Source>> {
    shared_source(format, options, &[])
}

pub(crate) fn shared_source(format: &str, options: &[(&str, &str)], queries: &[&str]) -> Result<Arc<dyn Source>> {
    ConnectorRegistry::built_in().source(&SourceRequest {
        spec: &spec(format, options),
        base: Path::new("."),
        schema: None,
        schema_rule: SchemaRule::Declared,
        session: &Session::default(),
        queries: queries.iter().map(ToString::to_string).collect(),
    })
}

pub(crate) fn sink(format: &str, options: &[(&str, &str)], schema: SchemaRef) -> Result<Arc<dyn Sink>> {
    let (spec, session) = (&spec(format, options), &Session::default());
    let request = SinkRequest { spec, base: Path::new("."), schema, output_mode: OutputMode::Append, session };
    ConnectorRegistry::built_in().sink(&request)
}

pub(crate) fn context(folder: &TempDir, query: &str) -> ConnectorContext {
    let folder = Location::local(folder.path());
    let query_id = folder.name().trim_start_matches('.').to_owned();
    ConnectorContext { query_id, query: query.to_owned(), folder, attempt: Attempt { term: 1, number: 0 } }
}

/// A loopback port that nothing listens on.
pub(crate) fn free_port() -> String {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().port().to_string()
}

#[track_caller]
pub(crate) fn wait_for<T>(mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + Duration::from_secs(60);
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "timed out");
        thread::sleep(Duration::from_millis(10));
    }
}

/// Stages `rows` with one writer, and gives its receipt.
pub(crate) fn stage(sink: &dyn Sink, context: &ConnectorContext, batch: u64, rows: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer = sink.writer(context, BatchId(batch), 0)?;
    writer.write(rows)?;
    writer.finish()
}

/// What some splits gave.
#[derive(Default)]
pub(crate) struct Output {
    pub(crate) rows: Vec<Value>,
    pub(crate) malformed: Vec<String>,
}

impl SplitOutput for Output {
    fn rows(&mut self, rows: RecordBatch) -> Result<()> {
        let mut lines = Vec::new();
        JsonEncoder::new(&Session::default()).write_lines(&rows, &mut lines)?;
        self.rows.extend(serde_json::Deserializer::from_slice(&lines).into_iter::<Value>().map(|row| row.unwrap()));
        Ok(())
    }

    fn malformed(&mut self, record: Malformed<'_>) -> Result<()> {
        self.malformed.push(record.reason.to_owned());
        Ok(())
    }
}

/// One query's use of a source. Rows are given as `to_json` writes them.
pub(crate) struct Reading {
    planner: Option<Box<dyn SourcePlanner>>,
    reader: Box<dyn SourceReader>,
    pub(crate) source: Arc<dyn Source>,
    pub(crate) context: ConnectorContext,
    pub(crate) position: Vec<u8>,
    /// The last range that was planned.
    pub(crate) range: Vec<u8>,
    /// The reasons of all malformed records so far.
    pub(crate) malformed: Vec<String>,
    _folder: TempDir,
}

impl Reading {
    pub(crate) fn new(source: Arc<dyn Source>) -> Self {
        Self::open(source, "query").unwrap()
    }

    pub(crate) fn open(source: Arc<dyn Source>, query: &str) -> Result<Self> {
        let folder = TempDir::new()?;
        let context = context(&folder, query);
        let position = source.first_position(&context, 0)?;
        let planner = Some(source.planner(&context, &position, Arc::new(|| {}))?);
        let reader = reader(&*source, &context);
        Ok(Self { planner, reader, source, context, position, range: vec![], malformed: vec![], _folder: folder })
    }

    pub(crate) fn planner(&mut self) -> &mut dyn SourcePlanner {
        self.planner.as_deref_mut().unwrap()
    }

    pub(crate) fn stop(&mut self) {
        self.planner = None;
    }

    pub(crate) fn restart(&mut self) {
        self.stop();
        self.take_over().unwrap();
    }

    /// Starts again in a new term, and gives the old planner, which is still running.
    pub(crate) fn take_over(&mut self) -> Result<Option<Box<dyn SourcePlanner>>> {
        self.context.attempt.term += 1;
        self.reader = reader(&*self.source, &self.context);
        let planner = self.source.planner(&self.context, &self.position, Arc::new(|| {}))?;
        Ok(self.planner.replace(planner))
    }

    /// Plans and logs a range, if anything is new.
    pub(crate) fn plan(&mut self, now_ms: i64) -> Result<bool> {
        let Some(range) = self.planner().next_range(Admission::Limited, now_ms)? else { return Ok(false) };
        self.position = self.source.advance(&self.position, &[&range])?;
        self.range = range;
        Ok(true)
    }

    /// Reads the last range.
    pub(crate) fn read(&mut self) -> Result<Vec<Value>> {
        let mut output = Output::default();
        self.reader.splits(&self.range)?.into_iter().try_for_each(|split| split.read(&mut output))?;
        self.malformed.append(&mut output.malformed);
        Ok(output.rows)
    }

    pub(crate) fn commit(&mut self) {
        let range = self.range.clone();
        self.planner().committed(&range).unwrap();
    }

    /// Runs a whole batch, if anything is new.
    pub(crate) fn next_at(&mut self, now_ms: i64) -> Result<Option<Vec<Value>>> {
        if !self.plan(now_ms)? {
            return Ok(None);
        }
        let rows = self.read()?;
        self.commit();
        Ok(Some(rows))
    }

    pub(crate) fn next(&mut self) -> Result<Option<Vec<Value>>> {
        self.next_at(0)
    }

    /// Waits for a batch or an error.
    pub(crate) fn wait(&mut self) -> Result<Vec<Value>> {
        wait_for(|| self.next().transpose())
    }

    /// Runs batches until they have given `count` rows, and gives one column of them.
    pub(crate) fn take(&mut self, count: usize, column: &str) -> Vec<Value> {
        let mut values = Vec::new();
        while values.len() < count {
            values.extend(self.wait().unwrap().iter().map(|row| row[column].clone()));
        }
        values
    }
}

fn reader(source: &dyn Source, context: &ConnectorContext) -> Box<dyn SourceReader> {
    source.reader(context, &Vec::from_iter(0..source.schema().fields().len())).unwrap()
}

/// A request that a [`MockServer`] got.
#[derive(Clone)]
pub(crate) struct MockRequest {
    headers: HeaderMap,
    pub(crate) body: Value,
}

impl MockRequest {
    pub(crate) fn header(&self, name: &str) -> String {
        self.headers[name].to_str().unwrap().to_owned()
    }
}

/// An HTTP server on loopback that takes JSON. Dropping it stops it.
pub(crate) struct MockServer {
    pub(crate) url: String,
    requests: Arc<Mutex<Vec<MockRequest>>>,
    _runtime: tokio::runtime::Runtime,
}

impl MockServer {
    pub(crate) fn start(answer: impl Fn(&MockRequest) -> (u16, String) + Send + Sync + 'static) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let socket = runtime.block_on(tokio::net::TcpListener::bind("127.0.0.1:0")).unwrap();
        let url = format!("http://{}", socket.local_addr().unwrap());
        let (requests, answer) = (Arc::<Mutex<Vec<_>>>::default(), Arc::new(answer));
        let seen = requests.clone();
        let handler = move |headers: HeaderMap, body: String| async move {
            let request = MockRequest { headers, body: serde_json::from_str(&body).unwrap() };
            let (status, body) = answer(&request);
            seen.lock().push(request);
            (StatusCode::from_u16(status).unwrap(), body)
        };
        runtime.spawn(axum::serve(socket, axum::Router::new().fallback(handler)).into_future());
        Self { url, requests, _runtime: runtime }
    }

    pub(crate) fn requests(&self) -> Vec<MockRequest> {
        self.requests.lock().clone()
    }
}
