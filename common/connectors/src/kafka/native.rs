//! The two things that librdkafka offers and the `rdkafka` crate does not pass on.
#![allow(unsafe_code)]

use std::borrow::Cow;
use std::ffi::{CStr, CString};
use std::ptr::{null, null_mut};
use std::time::Duration;

use rdkafka::bindings as sys;
use rdkafka::consumer::Consumer as _;
use rdkafka::error::{IsError, KafkaError, KafkaResult, RDKafkaErrorCode};
use rdkafka::message::BorrowedMessage;

use super::client::Consumer;

/// A header's name and value.
pub(super) type Header<'a> = (Cow<'a, str>, Option<Cow<'a, [u8]>>);

/// A message's headers. The crate's own accessor panics on a name that is not UTF-8, which any producer can send.
pub(super) fn headers<'a>(message: &'a BorrowedMessage<'_>) -> Vec<Header<'a>> {
    let mut list = null_mut();
    // SAFETY: the message is alive, and `list` is a place for a pointer.
    if unsafe { sys::rd_kafka_message_headers(message.ptr(), &raw mut list) }.is_error() {
        return Vec::new();
    }
    let header = |index| {
        let (mut name, mut value, mut len) = (null(), null(), 0);
        // SAFETY: the list, its zero-terminated names and its values of `len` bytes live as long as the message.
        unsafe {
            if sys::rd_kafka_header_get_all(list, index, &raw mut name, &raw mut value, &raw mut len).is_error() {
                return None;
            }
            let value = (!value.is_null()).then(|| std::slice::from_raw_parts(value.cast::<u8>(), len).into());
            Some((CStr::from_ptr(name).to_string_lossy(), value))
        }
    };
    (0..).map_while(header).collect()
}

/// Asks a broker for the ids of some topics, which alone tell a topic from an earlier one of the same name.
///
/// A topic is left out if it is missing, or if the broker is too old to give ids.
pub(super) fn topic_ids(
    consumer: &Consumer,
    broker: i32,
    topics: &[&str],
    timeout: Duration,
) -> KafkaResult<Vec<(String, [u8; 16])>> {
    let names = topics.iter().map(|&topic| CString::new(topic)).collect::<Result<Vec<_>, _>>()?;
    let mut pointers: Vec<_> = names.iter().map(|name| name.as_ptr()).collect();
    let client = consumer.client().native_ptr();
    let timeout_ms = timeout.as_millis().try_into().unwrap_or(i32::MAX);
    let mut complaint = [0; 256];

    // SAFETY: the client and the names outlive the block. The request copies the collection and the options, and
    // counts its reference to the queue. Each thing made here is destroyed once, after its last use.
    unsafe {
        let queue = sys::rd_kafka_queue_new(client);
        let collection = sys::rd_kafka_TopicCollection_of_topic_names(pointers.as_mut_ptr(), pointers.len());
        let options =
            sys::rd_kafka_AdminOptions_new(client, sys::rd_kafka_admin_op_t::RD_KAFKA_ADMIN_OP_DESCRIBETOPICS);
        // A value out of range leaves the default, which also works.
        sys::rd_kafka_AdminOptions_set_request_timeout(options, timeout_ms, complaint.as_mut_ptr(), complaint.len());
        sys::rd_kafka_AdminOptions_set_broker(options, broker, complaint.as_mut_ptr(), complaint.len());
        sys::rd_kafka_DescribeTopics(client, collection, options, queue);
        sys::rd_kafka_AdminOptions_destroy(options);
        sys::rd_kafka_TopicCollection_destroy(collection);

        // The request always ends in one event, if only for its timeout.
        let event = sys::rd_kafka_queue_poll(queue, -1);
        let ids = if event.is_null() { Err(RDKafkaErrorCode::OperationTimedOut) } else { ids_in(event) };
        sys::rd_kafka_event_destroy(event);
        sys::rd_kafka_queue_destroy(queue);
        ids.map_err(KafkaError::MetadataFetch)
    }
}

/// # Safety
///
/// `event` is the live answer to a request to describe topics.
unsafe fn ids_in(event: *mut sys::rd_kafka_event_t) -> Result<Vec<(String, [u8; 16])>, RDKafkaErrorCode> {
    // SAFETY: all that is reached from the event lives as long as it does, and the array has `count` elements.
    unsafe {
        let error = sys::rd_kafka_event_error(event);
        if error.is_error() {
            return Err(error.into());
        }
        let mut count = 0;
        let result = sys::rd_kafka_event_DescribeTopics_result(event);
        let topics = sys::rd_kafka_DescribeTopics_result_topics(result, &raw mut count);
        let mut ids = Vec::new();
        for topic in (0..count).map(|index| *topics.add(index)) {
            let (name, id) =
                (sys::rd_kafka_TopicDescription_name(topic), sys::rd_kafka_TopicDescription_topic_id(topic));
            let high = sys::rd_kafka_Uuid_most_significant_bits(id).cast_unsigned();
            let low = sys::rd_kafka_Uuid_least_significant_bits(id).cast_unsigned();
            let id = (u128::from(high) << 64) | u128::from(low);
            if id != 0 && !name.is_null() {
                ids.push((CStr::from_ptr(name).to_string_lossy().into_owned(), id.to_be_bytes()));
            }
        }
        Ok(ids)
    }
}
