//! The encoding of ranges, positions and receipts: a version byte, then a protobuf message.
//!
//! They are kept in the log or in a manifest, which add the checksum.

use prost::Message;
use tidewheel_error::{Error, Result};

const VERSION: u8 = 1;

pub(crate) fn encode(message: &impl Message) -> Vec<u8> {
    [&[VERSION][..], &message.encode_to_vec()].concat()
}

/// `what` names the thing in an error, such as "a file source's offset".
pub(crate) fn decode<M: Message + Default>(bytes: &[u8], what: &str) -> Result<M> {
    match bytes.split_first() {
        Some((&VERSION, message)) => M::decode(message).map_err(|error| error.to_string()),
        Some((version, _)) => Err(format!("it has version {version}, and this build reads version {VERSION}")),
        None => Err("it is empty".to_owned()),
    }
    .map_err(|cause| Error::failed(format_args!("cannot read {what} in the checkpoint: {cause}")))
}
