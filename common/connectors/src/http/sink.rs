//! Posts each committed batch to a web service.

use std::fmt::{self, Debug};
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, Instant};

use reqwest::blocking::Client;
use reqwest::header::{self, HeaderMap, HeaderName, HeaderValue};
use reqwest::{Certificate, StatusCode, Url};
use tidewheel_codec::JsonEncoder;
use tidewheel_error::{Context, Error, ErrorKind, Result};
use tidewheel_functions::Session;
use tidewheel_job::Options;
use tidewheel_proto::{Attempt, BatchId};

use super::IDEMPOTENCY_KEY;
use crate::service::{options_of, size, web, with_causes};
use crate::{CommittedOutput, ConnectorContext, Publisher, Sink, SinkRequest, SinkWriter, StagedRows};

const DEFAULT_MAX_REQUEST_BYTES: usize = 8 << 20;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(30);

/// The longest `Retry-After` that is obeyed.
const MAX_RETRY_AFTER: Duration = Duration::from_secs(300);

/// Options that start this way are headers.
const HEADER_PREFIX: &str = "header.";

/// Makes an `http` sink.
pub(crate) fn sink(request: &SinkRequest<'_>) -> Result<Arc<dyn Sink>> {
    let names = ["url", "style", "token", "header.*", "timeout", "maxRequestBytes", "tlsCa"];
    let options = options_of(request.spec, &[&names])?;
    let missing = || options.error("url", "the option `url` is missing; set it to the address to post to");
    let style = options.choice("style", &[("json", Style::Object), ("lines", Style::Lines)])?.unwrap_or(Style::Object);
    Ok(Arc::new(HttpSink {
        url: web::url(options, "url")?.ok_or_else(missing)?,
        style,
        headers: headers(options, style)?,
        timeout: options.duration("timeout")?.filter(|timeout| !timeout.is_zero()).unwrap_or(DEFAULT_TIMEOUT),
        max_request_bytes: size(options, "maxRequestBytes")?.unwrap_or(DEFAULT_MAX_REQUEST_BYTES),
        authority: options.get("tlsCa").map(|file| request.base.join(file)),
        session: *request.session,
    }))
}

fn headers(options: &Options, style: Style) -> Result<HeaderMap> {
    let content_type = if style == Style::Lines { "application/x-ndjson" } else { "application/json" };
    let mut headers = HeaderMap::from_iter([(header::CONTENT_TYPE, HeaderValue::from_static(content_type))]);
    let mut set = |option: &str, name: &str, value: &str| {
        let (Ok(name), Ok(mut value)) = (HeaderName::try_from(name), HeaderValue::try_from(value)) else {
            return Err(options.error(option, format_args!("`{option}` has a character that a header cannot hold")));
        };
        let is_ours = [IDEMPOTENCY_KEY, "content-length", "transfer-encoding"].contains(&name.as_str());
        if is_ours || name.as_str().starts_with("tidewheel-") {
            return Err(options.error(option, format_args!("the sink sets the header `{name}` itself; remove it")));
        }
        value.set_sensitive(true);
        headers.insert(name, value);
        Ok(())
    };
    if let Some(token) = options.get("token") {
        set("token", "authorization", &format!("Bearer {token}"))?;
    }
    for (name, value) in options.with_prefix(HEADER_PREFIX) {
        set(&format!("{HEADER_PREFIX}{name}"), name, value)?;
    }
    Ok(headers)
}

#[derive(Clone, Copy, PartialEq)]
enum Style {
    /// One object, with the rows in an array.
    Object,
    /// A line for each row.
    Lines,
}

#[derive(Clone)]
struct HttpSink {
    url: Url,
    style: Style,
    headers: HeaderMap,
    timeout: Duration,
    max_request_bytes: usize,
    /// A file of the certificate authorities to trust.
    authority: Option<PathBuf>,
    session: Session,
}

impl Debug for HttpSink {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("HttpSink").field(&web::origin(&self.url)).finish()
    }
}

impl Sink for HttpSink {
    fn publisher(&self, context: &ConnectorContext) -> Result<Box<dyn Publisher>> {
        let read = |file: &PathBuf| {
            let place = || format!("cannot read `tlsCa`, {}", file.display());
            let pem = std::fs::read(file).at(place)?;
            Certificate::from_pem_bundle(&pem).map_err(|error| Error::failed(with_causes(&error))).at(place)
        };
        let authorities = self.authority.as_ref().map(read).transpose()?.unwrap_or_default();
        Ok(Box::new(Poster {
            client: web::client(&self.url, self.timeout, authorities)?,
            sink: self.clone(),
            staged: StagedRows::new(context),
            key_prefix: format!("{}-{}", context.query_id, context.folder.name()),
            accepted: None,
            not_before: Instant::now(),
        }))
    }

    fn writer(&self, context: &ConnectorContext, batch: BatchId, part: u64) -> Result<Box<dyn SinkWriter>> {
        Ok(StagedRows::new(context).writer(batch, part))
    }
}

struct Poster {
    sink: HttpSink,
    client: Client,
    staged: StagedRows,
    key_prefix: String,
    /// The last batch and part that the service took, so that a retry goes on from there.
    accepted: Option<(BatchId, u64)>,
    not_before: Instant,
}

impl Poster {
    /// Sends one part of a batch. Each of its `rows` ends in a newline.
    fn post(&mut self, batch: BatchId, part: u64, is_last: bool, rows: &[u8]) -> Result<()> {
        if self.accepted >= Some((batch, part)) {
            return Ok(());
        }
        let body = match self.sink.style {
            Style::Lines => rows.to_vec(),
            Style::Object => {
                let mut body = format!(r#"{{"batchId":{batch},"part":{part},"last":{is_last},"rows":["#).into_bytes();
                // JSON escapes the newlines inside a row.
                body.extend(rows.trim_ascii_end().iter().map(|&byte| if byte == b'\n' { b',' } else { byte }));
                body.extend(b"]}");
                body
            }
        };
        let url = &self.sink.url;
        let request = self.client.post(url.clone()).headers(self.sink.headers.clone());
        let response = request
            .header(IDEMPOTENCY_KEY, format!("{}-{batch}-{part}", self.key_prefix))
            .header("tidewheel-batch-id", batch.0)
            .header("tidewheel-part", part)
            .header("tidewheel-last-part", is_last.to_string())
            .body(body)
            .send()
            .map_err(|error| web::unanswered(url, error))?;

        let status = response.status();
        let retry_after =
            response.headers().get(header::RETRY_AFTER).and_then(|value| value.to_str().ok()?.parse().ok());
        let reason = web::excerpt(response);
        if status.is_success() {
            self.accepted = Some((batch, part));
            return Ok(());
        }
        self.not_before = Instant::now() + retry_after.map_or(Duration::ZERO, Duration::from_secs).min(MAX_RETRY_AFTER);
        let (kind, advice) = match status {
            _ if may_pass(status) => (ErrorKind::Transient, ""),
            StatusCode::PAYLOAD_TOO_LARGE => (ErrorKind::Failed, "; lower `maxRequestBytes`, and run the job again"),
            _ if status.is_redirection() => (ErrorKind::Failed, "; set `url` to where it leads, and run the job again"),
            _ => (ErrorKind::Failed, "; the batch is kept, and is posted again when the job next runs"),
        };
        Err(Error::new(
            kind,
            format_args!("{} answered batch {batch} with {status} {reason:?}{advice}", web::origin(url)),
        ))
    }
}

/// 409 is how a service says that a request with this key is still under way.
fn may_pass(status: StatusCode) -> bool {
    status.is_server_error() || matches!(status.as_u16(), 408 | 409 | 425 | 429)
}

impl Publisher for Poster {
    fn publish(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        if Instant::now() < self.not_before {
            return Err(Error::transient(format_args!("{} asked for a pause", web::origin(&self.sink.url))));
        }
        let encoder = JsonEncoder::new(&self.sink.session);
        let (mut part, mut held, mut lines) = (0, Vec::new(), Vec::new());
        self.staged.clone().read(output.receipts, &mut |rows| {
            lines.clear();
            encoder.write_lines(&rows, &mut lines)?;
            for line in lines.split_inclusive(|&byte| byte == b'\n') {
                if !held.is_empty() && held.len() + line.len() > self.sink.max_request_bytes {
                    self.post(output.batch, part, false, &held)?;
                    part += 1;
                    held.clear();
                }
                held.extend_from_slice(line);
            }
            Ok(())
        })?;
        self.post(output.batch, part, true, &held)
    }

    fn forget(&mut self, output: CommittedOutput<'_>) -> Result<()> {
        self.staged.forget(output.receipts)
    }

    fn discard_stale(&mut self, current: Attempt) -> Result<()> {
        self.staged.discard_stale(current)
    }
}
