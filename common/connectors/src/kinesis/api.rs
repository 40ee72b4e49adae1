//! The three calls of the Kinesis API that a reader needs, signed with Signature Version 4.

use std::sync::Arc;
use std::time::Duration;

use object_store::StaticCredentialProvider;
use object_store::aws::{AwsAuthorizer, AwsCredential, AwsCredentialProvider};
use object_store::client::{HttpRequest, HttpRequestBody};
use reqwest::header::{CONTENT_TYPE, HeaderValue};
use reqwest::{Method, Url};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_job::Options;

use crate::service::{Runtime, web};

/// The options that this module reads.
pub(super) const OPTIONS: &[&str] =
    &["streamName", "region", "endpointUrl", "awsAccessKeyId", "awsSecretKey", "awsSessionToken"];

const REQUEST_TIMEOUT: Duration = Duration::from_secs(30);

/// The most pages of shards, of 1,000 each, that are listed.
const MAX_SHARD_PAGES: usize = 100;

/// A stream, and how to reach it.
#[derive(Clone)]
pub(super) struct Stream {
    pub(super) name: String,
    region: String,
    endpoint: Url,
    keys: Option<AwsCredentialProvider>,
}

impl Stream {
    pub(super) fn new(options: &Options) -> Result<Self> {
        let name = options.require("streamName")?.to_owned();
        let endpoint = web::url(options, "endpointUrl")?;
        let in_endpoint = endpoint.as_ref().and_then(|url| url.host_str()?.strip_prefix("kinesis.")?.split('.').next());
        let region = match in_endpoint {
            Some(region) => options.get("region").unwrap_or(region),
            None => options.require("region")?,
        };
        if region.is_empty() || !region.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-') {
            return Err(options.error("region", "`region` must be a region's code, such as \"eu-west-1\""));
        }
        let region = region.to_owned();
        let domain = if region.starts_with("cn-") { "amazonaws.com.cn" } else { "amazonaws.com" };
        let public =
            || format!("https://kinesis.{region}.{domain}").parse().map_err(|error| options.error("region", error));
        let endpoint = endpoint.map_or_else(public, Ok)?;

        let keys = match (options.get("awsAccessKeyId"), options.get("awsSecretKey"), options.get("awsSessionToken")) {
            (None, None, None) => None,
            (.., token) => Some(Arc::new(StaticCredentialProvider::new(AwsCredential {
                key_id: options.require("awsAccessKeyId")?.to_owned(),
                secret_key: options.require("awsSecretKey")?.to_owned(),
                token: token.map(String::from),
            })) as AwsCredentialProvider),
        };
        Ok(Self { name, region, endpoint, keys })
    }
}

impl std::fmt::Debug for Stream {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_tuple("Stream").field(&self.name).field(&self.region).finish()
    }
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Shard {
    pub(super) shard_id: String,
    parent_shard_id: Option<String>,
    adjacent_parent_shard_id: Option<String>,
    sequence_number_range: SequenceNumberRange,
}

#[derive(Clone, Deserialize)]
#[serde(rename_all = "PascalCase")]
struct SequenceNumberRange {
    ending_sequence_number: Option<String>,
}

impl Shard {
    pub(super) fn parents(&self) -> impl Iterator<Item = &String> {
        self.parent_shard_id.iter().chain(&self.adjacent_parent_shard_id)
    }

    pub(super) fn is_closed(&self) -> bool {
        self.sequence_number_range.ending_sequence_number.is_some()
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Page {
    pub(super) records: Vec<Record>,
    /// Absent at the end of a closed shard.
    pub(super) next_shard_iterator: Option<String>,
    #[serde(default)]
    pub(super) millis_behind_latest: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(super) struct Record {
    /// In base 64.
    pub(super) data: String,
    pub(super) partition_key: Option<String>,
    pub(super) sequence_number: String,
    /// In seconds.
    approximate_arrival_timestamp: Option<f64>,
}

impl Record {
    pub(super) fn arrival_ms(&self) -> Option<i64> {
        self.approximate_arrival_timestamp.map(|seconds| (seconds * 1000.0).round() as i64)
    }
}

/// Why a call failed.
pub(super) enum Fault {
    Throttled,
    ExpiredIterator,
    Other(Error),
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl From<Fault> for Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Throttled => Self::transient("Kinesis is limiting the rate of requests"),
            Fault::ExpiredIterator => Self::transient("a Kinesis iterator expired"),
            Fault::Other(error) => error,
        }
    }
}

pub(super) struct Api {
    pub(super) stream: Stream,
    client: reqwest::blocking::Client,
    credentials: AwsCredentialProvider,
    runtime: Runtime,
}

impl Api {
    pub(super) fn new(stream: Stream) -> Result<Self> {
        let client = web::client(&stream.endpoint, REQUEST_TIMEOUT, Vec::new())?;
        let credentials = stream.keys.clone().map_or_else(tidewheel_storage::amazon_credentials, Ok)?;
        Ok(Self { stream, client, credentials, runtime: Runtime::new()? })
    }

    pub(super) fn shards(&self) -> Result<Vec<Shard>> {
        #[derive(Deserialize)]
        #[serde(rename_all = "PascalCase")]
        struct Listing {
            shards: Vec<Shard>,
            next_token: Option<String>,
        }

        let (mut shards, mut request) = (Vec::new(), json!({ "StreamName": self.stream.name }));
        for _ in 0..MAX_SHARD_PAGES {
            let listing: Listing = self.call("ListShards", &request)?;
            shards.extend(listing.shards);
            // A request with a token may not name the stream.
            let Some(token) = listing.next_token else { return Ok(shards) };
            request = json!({ "NextToken": token });
        }
        Err(Error::failed(format_args!("the shards of `{}` fill over {MAX_SHARD_PAGES} pages", self.stream.name)))
    }

    /// An iterator at a sequence number, or else at a time, or else at the oldest record.
    pub(super) fn iterator(
        &self,
        shard: &str,
        at: Option<&str>,
        since_ms: Option<i64>,
    ) -> Result<Option<String>, Fault> {
        let mut request = match (at, since_ms) {
            (Some(number), _) => json!({ "ShardIteratorType": "AT_SEQUENCE_NUMBER", "StartingSequenceNumber": number }),
            (None, Some(ms)) => json!({ "ShardIteratorType": "AT_TIMESTAMP", "Timestamp": ms as f64 / 1000.0 }),
            (None, None) => json!({ "ShardIteratorType": "TRIM_HORIZON" }),
        };
        request["StreamName"] = self.stream.name.as_str().into();
        request["ShardId"] = shard.into();
        Ok(self.call::<Value>("GetShardIterator", &request)?["ShardIterator"].as_str().map(String::from))
    }

    pub(super) fn page(&self, iterator: &str, records: u64) -> Result<Page, Fault> {
        self.call("GetRecords", &json!({ "ShardIterator": iterator, "Limit": records }))
    }

    fn call<T: DeserializeOwned>(&self, action: &str, request: &Value) -> Result<T, Fault> {
        let (url, body) = (&self.stream.endpoint, request.to_string());
        let headers = self.sign(action, &body)?.into_parts().0.headers;
        let unanswered = |error| web::unanswered(url, error);
        let response = self.client.post(url.clone()).headers(headers).body(body).send().map_err(unanswered)?;
        let place = format!("Kinesis stream `{}`: {action}", self.stream.name);
        let status = response.status();
        if status.is_success() {
            let answer = serde_json::from_slice(&response.bytes().map_err(unanswered)?);
            return Ok(answer.map_err(|error| Error::failed(format_args!("{place}: cannot read the answer: {error}")))?);
        }

        let text = web::excerpt(response);
        let answer: Value = serde_json::from_str(&text).unwrap_or_default();
        let name = answer["__type"].as_str().and_then(|name| name.rsplit('#').next()).unwrap_or(status.as_str());
        let mut message = answer["message"].as_str().or(answer["Message"].as_str()).unwrap_or_default();
        let kind = match name {
            "ProvisionedThroughputExceededException" | "LimitExceededException" | "429" => {
                return Err(Fault::Throttled);
            }
            "ThrottlingException" | "KMSThrottlingException" => return Err(Fault::Throttled),
            "ExpiredIteratorException" => return Err(Fault::ExpiredIterator),
            "ResourceInUseException" | "ExpiredNextTokenException" | "InternalFailureException" => ErrorKind::Transient,
            // A start time that is ahead of Kinesis's clock comes good by itself.
            "InvalidArgumentException" if message.contains("timestampInMillis") => ErrorKind::Transient,
            "InvalidSignatureException" => {
                // Its own message quotes the request, session token and all.
                message = "check the secret key, and this machine's clock";
                ErrorKind::Failed
            }
            _ if status.is_server_error() => ErrorKind::Transient,
            _ => ErrorKind::Failed,
        };
        Err(Error::new(kind, format_args!("{place} failed with {name}: {message}")).into())
    }

    fn sign(&self, action: &str, body: &str) -> Result<HttpRequest> {
        let credential = self.runtime.block_on(self.credentials.get_credential());
        let credential = credential.map_err(|error| Error::transient(error).at("cannot get AWS credentials"))?;
        if [Some(&credential.key_id), credential.token.as_ref()]
            .into_iter()
            .flatten()
            .any(|it| HeaderValue::from_str(it).is_err())
        {
            return Err(Error::failed("the AWS key id or session token has a character that a header cannot hold"));
        }
        let mut request = http::Request::builder()
            .method(Method::POST)
            .uri(self.stream.endpoint.as_str())
            .header(CONTENT_TYPE, "application/x-amz-json-1.1")
            .header("x-amz-target", format!("Kinesis_20131202.{action}"))
            .body(HttpRequestBody::from(body.to_owned()))
            .map_err(Error::failed)?;
        let authorizer = AwsAuthorizer::new(&credential, "kinesis", &self.stream.region);
        authorizer.try_authorize(&mut request, None).map_err(Error::failed)?;
        Ok(request)
    }
}
