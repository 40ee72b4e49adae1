//! What an `http` source does with a request.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use axum::body::BodyDataStream;
use axum::extract::{Query, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderName, HeaderValue, Method, StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use parking_lot::Mutex;
use serde_json::json;
use subtle::ConstantTimeEq;
use tokio::sync::{Semaphore, SemaphorePermit, oneshot};
use tokio::time::{Instant, sleep, timeout};

use super::IDEMPOTENCY_KEY;
use super::source::Endpoint;
use crate::Inbox;
use crate::receiver::lines::Lines;
use crate::receiver::{Delivery, Reply};

/// The bodies that are being read may together take this much memory, or one largest body if that is more.
const MAX_BUFFERED_BYTES: usize = 64 << 20;

/// Each line costs memory however short it is, so a body's size alone is no bound.
const MAX_REQUEST_LINES: usize = 1_000_000;

/// How long a body may take to arrive.
const BODY_TIMEOUT: Duration = Duration::from_secs(60);

/// How long the rest of a refused body is read, so that its sender sees the answer and not a reset.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(5);

/// How long a request waits for a query that is starting, and how often it looks.
const READER_WAIT: (Duration, Duration) = (Duration::from_secs(2), Duration::from_millis(10));

/// A status other than 200, and what the sender should know.
type Refusal = (StatusCode, String);

/// An endpoint, and the queries that are reading it now.
pub(super) struct Intake {
    endpoint: Endpoint,
    readers: Mutex<BTreeMap<String, Inbox>>,
    /// A permit for each byte.
    memory: Semaphore,
}

impl Intake {
    pub(super) fn new(endpoint: Endpoint) -> Self {
        let memory = Semaphore::new(MAX_BUFFERED_BYTES.max(endpoint.max_request_bytes));
        Self { endpoint, readers: Mutex::default(), memory }
    }

    /// Whether `inbox` belongs here: it is another query's of the same job, or takes over from its own query's.
    pub(super) fn admits(&self, endpoint: &Endpoint, inbox: &Inbox) -> bool {
        let context = inbox.context();
        self.endpoint == *endpoint
            && match self.readers.lock().get(&context.query) {
                Some(reader) => {
                    reader.context().query_id == context.query_id && reader.context().folder == context.folder
                }
                None => endpoint.queries.contains(&context.query),
            }
    }

    pub(super) fn add(&self, inbox: &Inbox) {
        self.readers.lock().insert(inbox.context().query.clone(), inbox.clone());
    }

    pub(super) fn remove(&self, inbox: &Inbox) {
        self.readers.lock().retain(|_, reader| !std::ptr::eq(reader.context(), inbox.context()));
    }

    pub(super) fn has_readers(&self) -> bool {
        !self.readers.lock().is_empty()
    }

    pub(super) fn router(self: Arc<Self>) -> Router {
        Router::new().fallback(answer).with_state(self)
    }

    async fn take(&self, head: &Parts, body: &mut BodyDataStream) -> Result<Response, Refusal> {
        self.check(head)?;
        let inboxes = self.inboxes().await?;
        check_room(&inboxes)?;
        let too_slow = |_| (StatusCode::REQUEST_TIMEOUT, "the body took too long to arrive".to_owned());
        let (bytes, _memory) = timeout(BODY_TIMEOUT, self.read(body)).await.map_err(too_slow)??;
        check_room(&inboxes)?;
        let delivery = self.parse(head, bytes)?;

        let offer = |inbox: &Inbox| {
            let (sender, outcome) = oneshot::channel();
            let reply: Reply = Box::new(move |stored| drop(sender.send(stored)));
            inbox.offer(delivery.clone(), reply);
            outcome
        };
        let mut is_repeat = true;
        for outcome in inboxes.iter().map(offer).collect::<Vec<_>>() {
            // The cause may name the checkpoint, so it goes to the query's log and not to the sender.
            let unstored =
                || (StatusCode::SERVICE_UNAVAILABLE, "the lines could not be stored; send them again".into());
            is_repeat &= !outcome.await.ok().and_then(Result::ok).ok_or_else(unstored)?;
        }
        Ok(axum::Json(json!({ "lines": delivery.row_count(), "duplicate": is_repeat })).into_response())
    }

    /// All that can be refused without reading the body.
    fn check(&self, head: &Parts) -> Result<(), Refusal> {
        if let Some(token) = &self.endpoint.token {
            let bearer = text(head, &header::AUTHORIZATION).and_then(|value| value.split_once(' '));
            let bearer = bearer.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")).map(|(_, token)| token);
            let query =
                Query::<HashMap<String, String>>::try_from_uri(&head.uri).map(|query| query.0).unwrap_or_default();
            let given = bearer.or(query.get("token").map(String::as_str)).unwrap_or_default();
            if !bool::from(given.as_bytes().ct_eq(token.as_bytes())) {
                return Err((StatusCode::UNAUTHORIZED, "send the token as `Authorization: Bearer TOKEN`".into()));
            }
        }
        if head.method != Method::POST && head.method != Method::PUT {
            return Err((StatusCode::METHOD_NOT_ALLOWED, "POST lines of text here".into()));
        }
        let length = text(head, &header::CONTENT_LENGTH).and_then(|length| length.parse().ok());
        self.check_size(length.unwrap_or(0))
    }

    fn check_size(&self, bytes: usize) -> Result<(), Refusal> {
        let limit = self.endpoint.max_request_bytes;
        if bytes > limit {
            let advice = format!("the body is over {limit} bytes; send less at a time, or raise `maxRequestBytes`");
            return Err((StatusCode::PAYLOAD_TOO_LARGE, advice));
        }
        Ok(())
    }

    /// The inbox of every query that reads the source. With one missing, an acknowledgement would be a lie.
    async fn inboxes(&self) -> Result<Vec<Inbox>, Refusal> {
        let (patience, pause) = READER_WAIT;
        let deadline = Instant::now() + patience;
        loop {
            let readers = self.readers.lock().clone();
            let missing = self.endpoint.queries.iter().find(|query| !readers.contains_key(*query));
            if missing.is_none() && !readers.is_empty() {
                return Ok(readers.into_values().collect());
            }
            if Instant::now() >= deadline {
                let query = missing.map_or("the query".to_owned(), |query| format!("query `{query}`"));
                return Err((StatusCode::SERVICE_UNAVAILABLE, format!("{query} is not running; try again later")));
            }
            sleep(pause).await;
        }
    }

    /// The body, and its share of the memory.
    async fn read(&self, body: &mut BodyDataStream) -> Result<(Vec<u8>, SemaphorePermit<'_>), Refusal> {
        let busy = |_| (StatusCode::TOO_MANY_REQUESTS, "too much is arriving at once; try again".to_owned());
        let (mut bytes, mut memory) = (Vec::new(), self.memory.try_acquire_many(0).map_err(busy)?);
        while let Some(piece) = body.next().await {
            let piece = piece.map_err(|error| (StatusCode::BAD_REQUEST, format!("the body broke off: {error}")))?;
            self.check_size(bytes.len() + piece.len())?;
            memory.merge(self.memory.try_acquire_many(piece.len() as u32).map_err(busy)?);
            bytes.extend_from_slice(&piece);
        }
        Ok((bytes, memory))
    }

    fn parse(&self, head: &Parts, mut bytes: Vec<u8>) -> Result<Delivery, Refusal> {
        let limit = self.endpoint.max_request_bytes;
        match text(head, &header::CONTENT_ENCODING).map(str::to_ascii_lowercase).as_deref() {
            None | Some("identity") => {}
            Some("gzip") => {
                let packed = std::mem::take(&mut bytes);
                let unpacked =
                    flate2::read::MultiGzDecoder::new(&*packed).take(limit as u64 + 1).read_to_end(&mut bytes);
                unpacked.map_err(|error| (StatusCode::BAD_REQUEST, format!("the body is not gzip: {error}")))?;
                self.check_size(bytes.len())?;
            }
            Some(_) => return Err((StatusCode::UNSUPPORTED_MEDIA_TYPE, "send the body plain, or with gzip".into())),
        }
        if let Err(error) = str::from_utf8(&bytes) {
            let advice = format!("byte {} of the body is not UTF-8; convert the text first", error.valid_up_to());
            return Err((StatusCode::BAD_REQUEST, advice));
        }
        if [b'\n', b'\r'].iter().any(|&ending| memchr::memchr_iter(ending, &bytes).count() > MAX_REQUEST_LINES) {
            let advice = format!("the body has over {MAX_REQUEST_LINES} lines; send fewer at a time");
            return Err((StatusCode::PAYLOAD_TOO_LARGE, advice));
        }
        let mut lines = Lines::new(String::new(), limit);
        lines.push(&bytes);
        lines.finish();
        let key = head.headers.get(IDEMPOTENCY_KEY).map(HeaderValue::as_bytes).filter(|key| !key.is_empty());
        Ok(lines.take().map_err(|error| (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()))?.with_key(key))
    }
}

async fn answer(State(intake): State<Arc<Intake>>, request: Request) -> Response {
    let (head, body) = request.into_parts();
    let mut body = body.into_data_stream();
    let (status, reason) = match intake.take(&head, &mut body).await {
        Ok(response) => return response,
        Err(refusal) => refusal,
    };
    // A sender that asked first is not sending, unless the body is asked for.
    if !head.headers.contains_key(header::EXPECT) {
        let _ = timeout(DISCARD_TIMEOUT, async { while let Some(Ok(_)) = body.next().await {} }).await;
    }
    let advice = match status {
        StatusCode::UNAUTHORIZED => Some([(header::WWW_AUTHENTICATE, "Bearer")]),
        StatusCode::METHOD_NOT_ALLOWED => Some([(header::ALLOW, "POST, PUT")]),
        StatusCode::TOO_MANY_REQUESTS | StatusCode::SERVICE_UNAVAILABLE => Some([(header::RETRY_AFTER, "1")]),
        _ => None,
    };
    (status, advice, axum::Json(json!({ "error": reason }))).into_response()
}

fn check_room(inboxes: &[Inbox]) -> Result<(), Refusal> {
    match inboxes.iter().find(|inbox| inbox.is_behind()) {
        Some(inbox) => {
            let query = &inbox.context().query;
            Err((StatusCode::TOO_MANY_REQUESTS, format!("query `{query}` is behind; try again later")))
        }
        None => Ok(()),
    }
}

fn text<'a>(head: &'a Parts, name: &HeaderName) -> Option<&'a str> {
    head.headers.get(name)?.to_str().ok()
}
