//! Users' state: how a keyed function sees it, and how it is stored.

use serde::Serialize;
use serde::de::DeserializeOwned;
use tidewheel_error::{Error, Result};

use crate::Timestamp;

/// One key's state and timeout, during one call of a [`Keyed`](crate::Keyed) function. Spark calls it `GroupState`.
#[derive(Debug)]
pub struct State<S> {
    pub(super) value: Option<S>,
    pub(super) timeout: Option<Timestamp>,
    pub(super) timed_out: bool,
    pub(super) batch_time: Timestamp,
    pub(super) watermark: Timestamp,
}

impl<S> State<S> {
    /// The state, if the key has any.
    pub fn get(&self) -> Option<&S> {
        self.value.as_ref()
    }

    /// The state, to change in place. A key with none gets the default.
    pub fn get_or_default(&mut self) -> &mut S
    where
        S: Default,
    {
        self.value.get_or_insert_default()
    }

    /// Replaces the state.
    pub fn set(&mut self, value: S) {
        self.value = Some(value);
    }

    /// Takes the state away. A key with no state and no timeout costs nothing.
    pub fn remove(&mut self) -> Option<S> {
        self.value.take()
    }

    /// Asks for a call with no rows once the function's [`Timeout`](crate::Timeout) clock is past this time, to the
    /// millisecond. As in Spark, every call clears the key's timeout, so set it each time.
    pub fn set_timeout(&mut self, time: Timestamp) {
        self.timeout = Some(time);
    }

    /// Whether this call is for the key's timeout.
    pub fn timed_out(&self) -> bool {
        self.timed_out
    }

    /// The batch's logged time. Unlike the system's clock, it is the same when a batch is run again.
    pub fn batch_time(&self) -> Timestamp {
        self.batch_time
    }

    /// The batch's watermark, or the start of 1970 if there is none yet.
    pub fn watermark(&self) -> Timestamp {
        self.watermark
    }
}

/// State is stored as MessagePack with field names, so that serde's defaults and aliases let a type evolve.
pub(super) fn encode<S: Serialize>(state: &S) -> Result<Vec<u8>> {
    rmp_serde::to_vec_named(state).map_err(|error| Error::failed(error).at("its state cannot be stored"))
}

pub(super) fn decode<S: DeserializeOwned>(bytes: &[u8]) -> Result<S> {
    rmp_serde::from_slice(bytes).map_err(|error| {
        let name = std::any::type_name::<S>();
        Error::failed(format_args!(
            "its stored state is not a `{name}` ({error}); put the old type back, or give a keyed function a new \
             version and an upgrade from the old one"
        ))
    })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[derive(Debug, PartialEq, Serialize, serde::Deserialize)]
    struct Sample {
        n: i64,
        by: BTreeMap<(bool, String), f64>,
    }

    #[test]
    fn the_stored_form_does_not_change() {
        let sample = Sample { n: 300, by: [((true, "a".to_owned()), f64::INFINITY)].into() };
        let stored = b"\x82\xa1n\xcd\x01\x2c\xa2by\x81\x92\xc3\xa1a\xcb\x7f\xf0\0\0\0\0\0\0";
        assert_eq!(encode(&sample).unwrap(), stored);
        assert_eq!(decode::<Sample>(stored).unwrap(), sample);
    }
}
