//! Makes librdkafka's clients, and turns what they report into errors of the right kind.

use std::fmt::Display;
use std::sync::atomic::{AtomicI64, Ordering};

use parking_lot::Mutex;
use rdkafka::config::{FromClientConfigAndContext, RDKafkaLogLevel};
use rdkafka::consumer::{BaseConsumer, ConsumerContext};
use rdkafka::error::{KafkaError, KafkaResult, RDKafkaErrorCode as Code};
use rdkafka::{ClientConfig, ClientContext, TopicPartitionList};
use tidewheel_error::{Error, ErrorKind, Result};

use super::settings::Settings;

pub(super) type Consumer = BaseConsumer<Events>;

/// Hears what a client reports on the side. A call that times out does not say why, and this does.
pub(super) struct Events {
    servers: String,
    last_fault: Mutex<Option<(Code, String)>>,
    end_offset: AtomicI64,
}

pub(super) fn create<T: FromClientConfigAndContext<Events>>(settings: &Settings, config: &ClientConfig) -> Result<T> {
    let events = Events { servers: settings.servers.clone(), last_fault: Mutex::default(), end_offset: (-1).into() };
    config.create_with_context(events).map_err(|error| {
        let why = if let KafkaError::ClientConfig(_, why, ..) = error { why } else { error.to_string() };
        Error::failed(format_args!("cannot make a Kafka client: {why}; check the `kafka.*` options"))
    })
}

/// A consumer that is only ever assigned partitions. It uses `group` unless the user names one.
pub(super) fn consumer(settings: &Settings, group: &str, fixed: &[(&str, &str)]) -> Result<Consumer> {
    let defaults = [
        ("group.id", group),
        // What each consumer may hold ahead of its reader.
        ("queued.max.messages.kbytes", "4096"),
        ("fetch.queue.backoff.ms", "20"),
        // It joins no group, so this only bounds how long a commit waits for a coordinator.
        ("session.timeout.ms", "10000"),
    ];
    let always = [("enable.auto.commit", "false"), ("enable.partition.eof", "true"), ("auto.offset.reset", "error")];
    create(settings, &settings.config(&defaults, &[&always, fixed].concat()))
}

impl Events {
    /// The offset in the last report that a partition has no more records, which the report's own type leaves out.
    pub(super) fn end_offset(&self) -> i64 {
        self.end_offset.load(Ordering::Relaxed)
    }

    /// The error for a failure to do `what`.
    pub(super) fn explain(&self, what: impl Display, error: &KafkaError) -> Error {
        let (mut kind, mut advice) = judge(error);
        let mut cause = error.to_string();
        if let Some((code, reason)) = self.last_fault.lock().take().filter(|_| kind == ErrorKind::Transient) {
            // A broker that goes down in the middle of a login is reported as a failed login.
            if matches!(code, Code::Authentication | Code::SSL) && !reason.contains("isconnected") {
                (kind, advice) = (ErrorKind::Failed, "; check the `kafka.sasl.*` and `kafka.ssl.*` options");
            }
            cause = format!("{cause}, after: {reason}");
        }
        Error::new(kind, format_args!("Kafka at {}: cannot {what}: {cause}{advice}", self.servers))
    }
}

fn judge(error: &KafkaError) -> (ErrorKind, &'static str) {
    let code = match error {
        // A lookup says this of a partition whose leader the client has not learnt again since an outage. One that is
        // really gone is missing from the topic's metadata, which is checked first.
        KafkaError::MetadataFetch(Code::UnknownPartition) => return (ErrorKind::Transient, ""),
        KafkaError::Transaction(error) => Some(error.code()),
        KafkaError::AdminOp(code) => Some(*code),
        _ => error.rdkafka_error_code(),
    };
    code.map_or((ErrorKind::Failed, ""), classify)
}

/// Only what needs a person fails a query. All else is waited out.
pub(super) fn classify(code: Code) -> (ErrorKind, &'static str) {
    let advice = match code {
        Code::TopicAuthorizationFailed | Code::ClusterAuthorizationFailed => "; grant this user access",
        Code::GroupAuthorizationFailed => "; grant access to the group, or set `kafka.group.id` or `groupIdPrefix`",
        Code::TransactionalIdAuthorizationFailed => "; grant access to the id, or set `transactionalIdPrefix`",
        Code::SaslAuthenticationFailed | Code::UnsupportedSASLMechanism => "; check the `kafka.sasl.*` options",
        Code::MessageSizeTooLarge | Code::MessageBatchTooLarge => {
            "; raise `kafka.max.request.size`, and the topic's `max.message.bytes`"
        }
        Code::UnknownPartition => "; the topic has no such partition",
        Code::UnknownTopic => "; create the topic",
        Code::InvalidTransactionTimeout => "; lower `kafka.transaction.timeout.ms`",
        Code::InvalidTopic
        | Code::InvalidRecord
        | Code::InvalidTimestamp
        | Code::InvalidRequiredAcks
        | Code::InvalidArgument
        | Code::PolicyViolation
        | Code::BadCompression
        | Code::BadMessage
        | Code::NotImplemented
        | Code::UnsupportedVersion
        | Code::UnsupportedCompressionType
        | Code::UnsupportedForMessageFormat => "",
        _ => return (ErrorKind::Transient, ""),
    };
    (ErrorKind::Failed, advice)
}

impl ClientContext for Events {
    fn log(&self, _level: RDKafkaLogLevel, facility: &str, message: &str) {
        tracing::info!("librdkafka {facility}: {message}");
    }

    fn error(&self, error: KafkaError, reason: &str) {
        match error.rdkafka_error_code() {
            Some(Code::PartitionEOF) => {
                let offset = reason.split_once("at offset ").and_then(|(_, rest)| rest.split(' ').next()?.parse().ok());
                self.end_offset.store(offset.unwrap_or(-1), Ordering::Relaxed);
            }
            // It follows the fault that caused it, and says less.
            Some(Code::AllBrokersDown) | None => {}
            Some(code) => *self.last_fault.lock() = Some((code, reason.to_owned())),
        }
    }
}

impl ConsumerContext for Events {
    fn commit_callback(&self, result: KafkaResult<()>, _offsets: &TopicPartitionList) {
        if let Err(error) = result {
            tracing::warn!("cannot mirror offsets to the consumer group, which the query does not need: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_partition_is_waited_out_in_a_lookup_but_fails_a_record() {
        assert_eq!(judge(&KafkaError::MetadataFetch(Code::UnknownPartition)).0, ErrorKind::Transient);
        assert_eq!(judge(&KafkaError::MessageProduction(Code::UnknownPartition)).0, ErrorKind::Failed);
    }
}
