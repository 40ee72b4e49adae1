//! Functions with state for each key.

use std::collections::BTreeMap;
use std::fmt::{self, Debug};
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::{DataType, Schema};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tidewheel_error::{Error, Result};
use tidewheel_plan::physical::{self, KeyState, KeyedFunction, KeyedInput, KeyedOutput, KeyedRows, KeyedShape};

use super::scalar::fields_of;
use super::state::{decode, encode};
use crate::user_code::UserCode;
use crate::values::read_all;
use crate::{Outcome, Row, State, Tidewheel, Timeout, Timestamp};

type Body<S> = Box<dyn Fn(&KeyedInput<'_>, &mut [State<S>]) -> Outcome<Vec<ArrayRef>> + Send + Sync>;
type Upgrade<S> = Box<dyn Fn(&[u8]) -> Outcome<S> + Send + Sync>;

/// A function that keeps state of type `S` for each key: Spark's `updateStateByKey`, `mapGroupsWithState` and
/// `flatMapGroupsWithState`.
///
/// In each batch it is called once for each key that has rows, with the key, its rows in input order and its
/// [`State`], and then once for each key that has timed out. It returns any number of rows. The state is
/// checkpointed with the batch, so a call takes effect exactly once, though after a failure it may be made again.
///
/// ```
/// # use tidewheel::*;
/// let count = Keyed::new(["word", "total"], |word: String, rows: Vec<()>, state: &mut State<i64>| {
///     *state.get_or_default() += rows.len() as i64;
///     Ok(state.get().map(|&total| (word, total)))
/// });
/// ```
pub struct Keyed<S> {
    shape: KeyedShape,
    body: Body<S>,
    version: u32,
    upgrades: BTreeMap<u32, Upgrade<S>>,
}

impl<S: Serialize + DeserializeOwned + 'static> Keyed<S> {
    /// A function of one input. `columns` names the columns of the rows that it returns.
    pub fn new<K: Row, A: Row, R: Row, I: IntoIterator<Item = R>, const N: usize>(
        columns: [&str; N],
        function: impl Fn(K, Vec<A>, &mut State<S>) -> Outcome<I> + Send + Sync + 'static,
    ) -> Self {
        let inputs = vec![A::data_types()];
        Self::of(columns, inputs, move |key, rows, _: Vec<()>, state| function(key, rows, state))
    }

    /// A function of two inputs, which gets a key's rows from each. Either may have none.
    pub fn cogroup<K: Row, A: Row, B: Row, R: Row, I: IntoIterator<Item = R>, const N: usize>(
        columns: [&str; N],
        function: impl Fn(K, Vec<A>, Vec<B>, &mut State<S>) -> Outcome<I> + Send + Sync + 'static,
    ) -> Self {
        Self::of(columns, vec![A::data_types(), B::data_types()], function)
    }

    /// Lets the function [set timeouts](State::set_timeout) by this clock.
    #[must_use]
    pub fn timeout(mut self, clock: Timeout) -> Self {
        self.shape.timeout = Some(clock);
        self
    }

    /// Calls the function in every batch for every key that has state, with or without rows, as `updateStateByKey`
    /// does. With an interval trigger, the query then runs a batch in every interval.
    #[must_use]
    pub fn every_key(mut self) -> Self {
        self.shape.every_key = true;
        self
    }

    /// Sets the version that is stored with each key's state. It starts at 1. Raise it when serde can no longer read
    /// the old state as an `S`, and add an [`upgrade`](Self::upgrade).
    #[must_use]
    pub fn version(self, version: u32) -> Self {
        Self { version, ..self }
    }

    /// Says how to read state that was stored under another version. A key is upgraded when it is next called, so
    /// keep this for as long as such keys may be left.
    #[must_use]
    pub fn upgrade<Old: DeserializeOwned>(
        mut self,
        from: u32,
        upgrade: impl Fn(Old) -> Outcome<S> + Send + Sync + 'static,
    ) -> Self {
        self.upgrades.insert(from, Box::new(move |bytes| upgrade(decode(bytes)?)));
        self
    }

    fn of<K: Row, A: Row, B: Row, R: Row, I: IntoIterator<Item = R>, const N: usize>(
        columns: [&str; N],
        inputs: Vec<Vec<DataType>>,
        function: impl Fn(K, Vec<A>, Vec<B>, &mut State<S>) -> Outcome<I> + Send + Sync + 'static,
    ) -> Self {
        let body = move |input: &KeyedInput<'_>, states: &mut [State<S>]| {
            let (mut first, mut second) = (by_key(input.inputs.first())?, by_key(input.inputs.get(1))?);
            let mut results = Vec::new();
            for (key, state) in read_all(&input.keys, states.len())?.into_iter().zip(states) {
                results.extend(function(
                    key,
                    first.next().unwrap_or_default(),
                    second.next().unwrap_or_default(),
                    state,
                )?);
            }
            Ok(R::to_columns(results))
        };
        let output = Arc::new(Schema::new(fields_of::<R, N>(columns)));
        let shape = KeyedShape { key: K::data_types(), inputs, output, timeout: None, every_key: false };
        Self { shape, body: Box::new(body), version: 1, upgrades: BTreeMap::new() }
    }

    fn check(&self, version: u32) -> Result<()> {
        if version == self.version || self.upgrades.contains_key(&version) {
            return Ok(());
        }
        Err(Error::failed(format_args!(
            "the checkpoint holds state of version {version}, and the function is at version {}; \
             add `.upgrade({version}, ...)` to it",
            self.version
        )))
    }

    fn load(&self, kept: &KeyState, input: &KeyedInput<'_>) -> Outcome<State<S>> {
        let value = match &kept.value {
            None => None,
            Some((version, bytes)) => Some(match self.upgrades.get(version) {
                Some(upgrade) if *version != self.version => upgrade(bytes)?,
                _ => decode(bytes)?,
            }),
        };
        let (batch_time, watermark) =
            (Timestamp::from_millis(input.batch_time_ms), Timestamp::from_millis(input.watermark_ms));
        Ok(State { value, timeout: None, timed_out: input.timed_out, batch_time, watermark })
    }

    fn keep(&self, state: &State<S>) -> Result<KeyState> {
        if state.timeout.is_some() && self.shape.timeout.is_none() {
            return Err(Error::failed(
                "it set a timeout, but has no clock for it; add `.timeout(...)` to the function",
            ));
        }
        let value = state.value.as_ref().map(encode).transpose()?.map(|bytes| (self.version, bytes));
        Ok(KeyState { value, timeout_ms: state.timeout.map(Timestamp::as_millis) })
    }
}

/// Each key's rows in turn, or nothing for an input that the function does not have.
fn by_key<A: Row>(input: Option<&KeyedRows>) -> Result<impl Iterator<Item = Vec<A>>> {
    let (rows, counts) = match input {
        Some(input) => (read_all(&input.columns, input.counts.iter().sum())?, &input.counts[..]),
        None => (Vec::new(), &[][..]),
    };
    let mut rows = rows.into_iter();
    Ok(counts.iter().map(move |&count| rows.by_ref().take(count).collect()))
}

impl<S> Debug for Keyed<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Keyed").field("shape", &self.shape).field("version", &self.version).finish_non_exhaustive()
    }
}

impl Tidewheel {
    /// Adds a keyed function. A view calls it with [`View::keyed`](crate::View::keyed), or in a job file with
    /// `keyed = { function = "NAME", key = ["COLUMN"] }`.
    #[must_use]
    pub fn keyed<S: Serialize + DeserializeOwned + 'static>(mut self, name: &str, function: Keyed<S>) -> Self {
        let (name, shape) = (name.to_lowercase(), function.shape.clone());
        let function = Arc::new(Named { code: UserCode::new("keyed function", &name), function });
        self.extensions.keyed.insert(name.clone(), physical::Keyed { name, shape, function });
        self
    }
}

struct Named<S> {
    code: UserCode,
    function: Keyed<S>,
}

impl<S> Debug for Named<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.code.fmt(f)
    }
}

impl<S: Serialize + DeserializeOwned + 'static> KeyedFunction for Named<S> {
    fn check_version(&self, version: u32) -> Result<()> {
        self.code.guard(|| self.function.check(version))
    }

    /// State is decoded for every call, so a query that was restored sees just what one that never stopped sees.
    fn call(&self, input: KeyedInput<'_>) -> Result<KeyedOutput> {
        let function = &self.function;
        self.code.call(|| {
            let mut states =
                input.states.iter().map(|kept| function.load(kept, &input)).collect::<Outcome<Vec<_>>>()?;
            let columns = (function.body)(&input, &mut states)?;
            Ok(KeyedOutput { columns, states: states.iter().map(|state| function.keep(state)).collect::<Result<_>>()? })
        })
    }
}
