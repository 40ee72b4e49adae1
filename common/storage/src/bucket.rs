//! Clients for the object stores, configured from the environment.

use std::collections::BTreeMap;
use std::fmt::{self, Display};
use std::sync::Arc;
use std::time::Duration;

use object_store::aws::{AmazonS3Builder, AwsCredentialProvider};
use object_store::azure::MicrosoftAzureBuilder;
use object_store::gcp::GoogleCloudStorageBuilder;
use object_store::{ClientConfigKey, ObjectStore, RetryConfig};
use parking_lot::Mutex;
use tidewheel_error::{Error, Result};

/// How often, and for how long, one request is tried again before it counts as a passing fault.
const MAX_RETRIES: usize = 4;
const RETRY_TIMEOUT: Duration = Duration::from_secs(30);

/// Lets a client without credentials ask the machine's metadata service for some. That is never done
/// unasked: anywhere but in that cloud it is a long wait for a misleading error.
const INSTANCE_CREDENTIALS: &str = "TIDEWHEEL_INSTANCE_CREDENTIALS";

static CLIENTS: Mutex<BTreeMap<Bucket, Arc<dyn ObjectStore>>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
enum Cloud {
    Amazon,
    Azure,
    Google,
}

/// A bucket, or an Azure container.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Bucket {
    cloud: Cloud,
    name: Arc<str>,
}

impl Bucket {
    pub(crate) fn parse(scheme: &str, name: &str) -> Result<Self> {
        let cloud = match scheme.to_ascii_lowercase().as_str() {
            "s3" | "s3a" => Cloud::Amazon,
            "az" => Cloud::Azure,
            "gs" => Cloud::Google,
            _ => {
                let known = "use a local path, s3://, az:// or gs://";
                return Err(Error::refused(format_args!("{scheme}:// is not supported; {known}")));
            }
        };
        if name.is_empty() || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte)) {
            return Err(Error::refused(format_args!("a bucket's name must follow {scheme}://")));
        }
        Ok(Self { cloud, name: name.into() })
    }

    /// The process's one client for this bucket.
    pub(crate) fn client(&self) -> Result<Arc<dyn ObjectStore>> {
        let mut clients = CLIENTS.lock();
        if let Some(client) = clients.get(self) {
            return Ok(client.clone());
        }
        self.prepare()?;
        let client = self.connect().map_err(Error::failed)?;
        clients.insert(self.clone(), client.clone());
        Ok(client)
    }

    /// Does what must come before a client is built.
    fn prepare(&self) -> Result<()> {
        #[allow(deprecated, reason = "ring is the one provider that the workspace builds")]
        let _ = rustls::crypto::ring::default_provider().install_default();
        self.check_credentials(&variable)
    }

    /// Fails in every case where the client would fall back on the metadata service.
    pub(crate) fn check_credentials(&self, variable: &dyn Fn(&str) -> Option<String>) -> Result<()> {
        let (ways, switches): (&[&[&str]], &[&str]) = match self.cloud {
            Cloud::Amazon => (
                &[
                    &["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"],
                    &["AWS_WEB_IDENTITY_TOKEN_FILE", "AWS_ROLE_ARN"],
                    &["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"],
                    &["AWS_CONTAINER_CREDENTIALS_FULL_URI", "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"],
                ],
                &["AWS_SKIP_SIGNATURE"],
            ),
            Cloud::Azure => (
                &[
                    &["AZURE_STORAGE_ACCOUNT_NAME", "AZURE_STORAGE_ACCOUNT_KEY"],
                    &["AZURE_STORAGE_ACCESS_KEY"],
                    &["AZURE_STORAGE_SAS_KEY"],
                    &["AZURE_STORAGE_TOKEN"],
                    &["AZURE_CLIENT_ID", "AZURE_TENANT_ID", "AZURE_CLIENT_SECRET"],
                    &["AZURE_CLIENT_ID", "AZURE_TENANT_ID", "AZURE_FEDERATED_TOKEN_FILE"],
                ],
                &["AZURE_SKIP_SIGNATURE", "AZURE_STORAGE_USE_EMULATOR", "AZURE_USE_AZURE_CLI"],
            ),
            Cloud::Google => (
                &[&["GOOGLE_APPLICATION_CREDENTIALS"], &["GOOGLE_SERVICE_ACCOUNT"], &["GOOGLE_SERVICE_ACCOUNT_KEY"]],
                &["GOOGLE_SKIP_SIGNATURE"],
            ),
        };
        let is_on = |name: &&str| variable(name).is_some_and(|value| value.eq_ignore_ascii_case("true"));
        let is_given = |way: &&[&str]| way.iter().all(|name| variable(name).is_some());
        if ways.iter().any(is_given) || switches.iter().chain([&INSTANCE_CREDENTIALS]).any(is_on) {
            return Ok(());
        }
        Err(Error::failed(format_args!(
            "there are no credentials; set {}, or {INSTANCE_CREDENTIALS}=true to use this machine's own role",
            ways[0].join(" and ")
        )))
    }

    fn connect(&self) -> object_store::Result<Arc<dyn ObjectStore>> {
        let retry = RetryConfig { max_retries: MAX_RETRIES, retry_timeout: RETRY_TIMEOUT, ..RetryConfig::default() };
        // Whoever names an http:// endpoint has already chosen to go without TLS.
        let is_plain =
            |names: &[&str]| names.iter().filter_map(|name| variable(name)).any(|url| url.starts_with("http://"));
        Ok(match self.cloud {
            Cloud::Amazon => {
                let mut builder = AmazonS3Builder::from_env().with_bucket_name(&*self.name).with_retry(retry);
                if is_plain(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"]) {
                    builder = builder.with_allow_http(true);
                }
                Arc::new(builder.build()?)
            }
            Cloud::Azure => {
                let mut builder = MicrosoftAzureBuilder::from_env().with_container_name(&*self.name).with_retry(retry);
                if is_plain(&["AZURE_STORAGE_ENDPOINT", "AZURE_ENDPOINT"]) {
                    builder = builder.with_allow_http(true);
                }
                Arc::new(builder.build()?)
            }
            Cloud::Google => {
                let mut builder = GoogleCloudStorageBuilder::from_env().with_bucket_name(&*self.name).with_retry(retry);
                if is_plain(&["GOOGLE_BASE_URL"]) {
                    let key = object_store::gcp::GoogleConfigKey::Client(ClientConfigKey::AllowHttp);
                    builder = builder.with_config(key, "true");
                }
                Arc::new(builder.build()?)
            }
        })
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// The credentials that `s3://` paths use, for Amazon's other services.
pub fn amazon_credentials() -> Result<AwsCredentialProvider> {
    // The builder wants a bucket, though nothing is asked of it.
    let bucket = Bucket { cloud: Cloud::Amazon, name: "none".into() };
    bucket.prepare()?;
    let store = AmazonS3Builder::from_env().with_bucket_name(&*bucket.name).build().map_err(Error::failed)?;
    Ok(store.credentials().clone())
}

impl Display for Bucket {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scheme = match self.cloud {
            Cloud::Amazon => "s3",
            Cloud::Azure => "az",
            Cloud::Google => "gs",
        };
        write!(f, "{scheme}://{}", self.name)
    }
}
