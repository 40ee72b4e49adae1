//! From a job's `kafka.*` options, which Spark users write for Java's client, to librdkafka's settings.

use std::fmt::{self, Debug};
use std::path::Path;
use std::time::Duration;

use rdkafka::ClientConfig;
use rdkafka::config::RDKafkaLogLevel;
use rdkafka::error::KafkaError;
use regex::Regex;
use tidewheel_error::Result;
use tidewheel_job::Options;

use crate::service::count;

const PREFIX: &str = "kafka.";

/// How long a look-up waits before it counts as an outage, unless `kafka.default.api.timeout.ms` is set.
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);

/// Java's name, and librdkafka's.
const RENAMED: &[(&str, &str)] = &[
    ("fetch.max.wait.ms", "fetch.wait.max.ms"),
    ("max.request.size", "message.max.bytes"),
    ("delivery.timeout.ms", "message.timeout.ms"),
    ("request.required.acks", "acks"),
    ("send.buffer.bytes", "socket.send.buffer.bytes"),
    ("receive.buffer.bytes", "socket.receive.buffer.bytes"),
    ("ssl.truststore.certificates", "ssl.ca.pem"),
    ("ssl.keystore.certificate.chain", "ssl.certificate.pem"),
    ("ssl.keystore.key", "ssl.key.pem"),
];

/// These are read here, or tune parts of Java's client that librdkafka does not have.
const NOT_PASSED_ON: &[&str] = &[
    "default.api.timeout.ms",
    "max.poll.records",
    "max.block.ms",
    "buffer.memory",
    "ssl.truststore.type",
    "ssl.keystore.type",
];

/// Settings that are refused, and why.
const REFUSED: &[(&[&str], &str)] = &[
    (&["auto.offset.reset"], "use `startingOffsets` and `failOnDataLoss`"),
    (&["enable.auto.commit", "auto.commit.enable", "enable.auto.offset.store"], "use `commitOffsets`"),
    (&["enable.partition.eof"], "the source needs it on"),
    (&["transactional.id"], "use `delivery = \"exactly_once\"` and `transactionalIdPrefix`"),
    (&["delivery.report.only.error"], "the sink must hear of every record"),
    (
        &["key.deserializer", "value.deserializer", "key.serializer", "value.serializer"],
        "keys and values are bytes; convert them in SQL",
    ),
    (&["plugin.library.paths", "sasl.kerberos.kinit.cmd", "ssl.engine.location"], "a job may not load or run programs"),
    (
        &["ssl.truststore.password"],
        "Java's trust stores cannot be read; export the authority as PEM, and set `kafka.ssl.ca.location`",
    ),
];

/// The user's settings for every client of one source or sink.
#[derive(Clone)]
pub(super) struct Settings {
    given: Vec<(String, String)>,
    /// The bootstrap servers, which name the cluster in messages.
    pub(super) servers: String,
    pub(super) timeout: Duration,
}

impl Settings {
    pub(super) fn new(options: &Options, base: &Path) -> Result<Self> {
        let servers = options.require("kafka.bootstrap.servers")?.to_owned();
        let timeout = count(options, "kafka.default.api.timeout.ms", i32::MAX.into())?;
        let mut given = Vec::new();
        for (written, value) in options.with_prefix(PREFIX) {
            let option = format!("{PREFIX}{written}");
            let refuse = |why: String| options.error(&option, format_args!("cannot use `{option}`: {why}"));
            for (name, value) in translate(&written.to_ascii_lowercase(), value, base).map_err(refuse)? {
                check(&name, &value).map_err(refuse)?;
                given.push((name, value));
            }
        }
        Ok(Self { given, servers, timeout: timeout.map_or(DEFAULT_TIMEOUT, Duration::from_millis) })
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        self.given.iter().find(|(given, _)| given == name).map(|(_, value)| value.as_str())
    }

    /// The user's settings, over `defaults` and under `fixed`.
    pub(super) fn config(&self, defaults: &[(&str, &str)], fixed: &[(&str, &str)]) -> ClientConfig {
        let mut config = ClientConfig::new();
        config.set("client.id", "tidewheel");
        if self.get("ssl.ca.pem").is_none() {
            // OpenSSL is built in, so its own idea of where the system keeps its authorities is wrong.
            config.set("ssl.ca.location", "probe");
        }
        // Errors are reported where they matter, so the library's own log is only for those who ask for it.
        config.set_log_level(if self.get("debug").is_some() { RDKafkaLogLevel::Debug } else { RDKafkaLogLevel::Emerg });
        let given = self.given.iter().map(|(name, value)| (name.as_str(), value.as_str()));
        for (name, value) in defaults.iter().copied().chain(given).chain(fixed.iter().copied()) {
            config.set(name, value);
        }
        config
    }
}

impl Debug for Settings {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Kafka").field(&self.servers).finish()
    }
}

fn translate(name: &str, value: &str, base: &Path) -> Result<Vec<(String, String)>, String> {
    if let Some((_, why)) = REFUSED.iter().find(|(names, _)| names.contains(&name)) {
        return Err((*why).to_owned());
    }
    let file = || base.join(value).display().to_string();
    let (name, value) = match name {
        _ if NOT_PASSED_ON.contains(&name) => return Ok(Vec::new()),
        "sasl.jaas.config" => return login(value),
        "ssl.endpoint.identification.algorithm" if value.is_empty() => (name, "none".to_owned()),
        "ssl.truststore.location" => ("ssl.ca.location", file()),
        "ssl.ca.location" if value == "probe" => (name, value.to_owned()),
        _ if name.starts_with("ssl.") && name.ends_with(".location") => (name, file()),
        _ => (RENAMED.iter().find(|(java, _)| *java == name).map_or(name, |(_, ours)| ours), value.to_owned()),
    };
    Ok(vec![(name.to_owned(), value)])
}

/// The user and the password in a JAAS entry for PLAIN or SCRAM.
fn login(entry: &str) -> Result<Vec<(String, String)>, String> {
    let field = |name: &str| {
        let pattern = Regex::new(&format!(r#"\b{name}\s*=\s*(?:"((?:[^"\\]|\\.)*)"|'([^']*)'|([^\s;]+))"#)).ok()?;
        let text = pattern.captures(entry)?.iter().skip(1).flatten().next()?.as_str();
        Some((format!("sasl.{name}"), Regex::new(r"\\(.)").ok()?.replace_all(text, "$1").into_owned()))
    };
    let fields: Option<_> = ["username", "password"].into_iter().map(field).collect();
    fields.ok_or_else(|| "only a login with a `username` and a `password` is understood".to_owned())
}

/// Has librdkafka look at one setting. Its own error would quote the value, which may be a secret.
fn check(name: &str, value: &str) -> Result<(), String> {
    match ClientConfig::new().set(name, value).create_native_config() {
        Ok(_) => Ok(()),
        Err(KafkaError::ClientConfig(_, why, ..)) => {
            Err(format!("{}; see librdkafka's list of settings", why.replace(&format!("\"{value}\""), "given")))
        }
        Err(_) => Err("it holds a zero byte".to_owned()),
    }
}
