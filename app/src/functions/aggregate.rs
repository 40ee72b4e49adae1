//! Aggregate functions.

use std::cell::Cell;
use std::fmt::{self, Debug};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray};
use arrow::datatypes::DataType;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tidewheel_error::{Context, Error, Result};
use tidewheel_functions::{Binding, FunctionRegistry};

use super::state::{decode, encode};
use super::{conform, parse_types};
use crate::user_code::{UserCode, to_error};
use crate::{Accumulator, AggregateFunction, Outcome, Row, Tidewheel, Value};

impl Tidewheel {
    /// Adds an aggregate function. A group's state starts as `S::default()`. `update` adds a row to it, `merge`
    /// adds the state of later rows, and `finish` gives the result. A row with a null where there is no `Option`
    /// is skipped.
    ///
    /// The state goes into the checkpoint, so change `S` only in ways that serde can still read.
    ///
    /// ```
    /// # use tidewheel::*;
    /// # use std::collections::BTreeSet;
    /// let program = Tidewheel::new().aggregate(
    ///     "letters",
    ///     |seen: &mut BTreeSet<char>, word: String| Ok(seen.extend(word.chars())),
    ///     |seen, more| Ok(seen.extend(more)),
    ///     |seen| Ok(seen.iter().collect::<String>()),
    /// );
    /// ```
    #[must_use]
    pub fn aggregate<S, A: Row, R: Value>(
        self,
        name: &str,
        update: impl Fn(&mut S, A) -> Outcome<()> + Send + Sync + 'static,
        merge: impl Fn(&mut S, S) -> Outcome<()> + Send + Sync + 'static,
        finish: impl Fn(&S) -> Outcome<R> + Send + Sync + 'static,
    ) -> Self
    where
        S: Default + Serialize + DeserializeOwned + Send + 'static,
    {
        let closures = Closures { update: Box::new(update), merge: Box::new(merge), finish: Box::new(finish) };
        self.register_aggregate(name, Ok(A::data_types()), Arc::new(Typed(Arc::new(closures))))
    }

    /// Adds an aggregate function that combines values two at a time, for `reduce` and `reduceByKey`. `combine`
    /// must be associative. Nulls are skipped, and a group with no values gives null.
    #[must_use]
    pub fn reduce<T>(self, name: &str, combine: impl Fn(T, T) -> Outcome<T> + Send + Sync + 'static) -> Self
    where
        T: Value + Clone + Serialize + DeserializeOwned,
    {
        let update = Arc::new(move |state: &mut Option<T>, value: T| -> Outcome<()> {
            *state = Some(match state.take() {
                Some(earlier) => combine(earlier, value)?,
                None => value,
            });
            Ok(())
        });
        let merge = update.clone();
        self.aggregate(
            name,
            move |state: &mut Option<T>, value: T| update(state, value),
            move |state, later| later.map_or(Ok(()), |later| merge(state, later)),
            |state| Ok(state.clone()),
        )
    }

    /// Adds an aggregate function over Arrow arrays, through the traits that the built-in ones implement. Its
    /// accumulators get an array for each argument, cast to these SQL types.
    #[must_use]
    pub fn aggregate_arrays(self, name: &str, arguments: &[&str], function: impl AggregateFunction + 'static) -> Self {
        self.register_aggregate(name, parse_types(arguments), Arc::new(function))
    }

    fn register_aggregate(
        mut self,
        name: &str,
        types: Result<Vec<DataType>>,
        inner: Arc<dyn AggregateFunction>,
    ) -> Self {
        let code = UserCode::new("aggregate function", name);
        let (data_type, state_types) = (inner.data_type(), inner.state_types());
        let function = Arc::new(Guarded { code, inner, data_type, state_types });
        let (called, registry) = (name.to_lowercase(), FunctionRegistry::spark());
        self.extensions.aggregates.register(name, move |arguments, session| {
            let types = types.clone().at(|| &function.code)?;
            let binding = Binding { name: &called, arguments, session, registry: &registry }.takes(&types)?;
            Ok((function.clone() as Arc<dyn AggregateFunction>, binding.arguments))
        });
        self
    }
}

type Step<S, T> = Box<dyn Fn(&mut S, T) -> Outcome<()> + Send + Sync>;
type Finish<S, R> = Box<dyn Fn(&S) -> Outcome<R> + Send + Sync>;

struct Closures<S, A, R> {
    update: Step<S, A>,
    merge: Step<S, S>,
    finish: Finish<S, R>,
}

struct Typed<S, A, R>(Arc<Closures<S, A, R>>);

impl<S, A, R> Debug for Typed<S, A, R> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(std::any::type_name::<S>())
    }
}

impl<S: Default + Serialize + DeserializeOwned + Send + 'static, A: Row, R: Value> AggregateFunction
    for Typed<S, A, R>
{
    fn data_type(&self) -> DataType {
        R::data_type()
    }

    fn state_types(&self) -> Vec<DataType> {
        vec![DataType::Binary]
    }

    fn is_order_sensitive(&self) -> bool {
        true
    }

    fn accumulator(&self) -> Box<dyn Accumulator> {
        Box::new(States { closures: self.0.clone(), states: Vec::new(), typical_bytes: Cell::new(0) })
    }
}

struct States<S, A, R> {
    closures: Arc<Closures<S, A, R>>,
    /// `None` for a group with no rows, into which a stored state is loaded without going through `merge`.
    states: Vec<Option<S>>,
    /// The mean size of the states last encoded, which stands in for the heap that a state owns.
    typical_bytes: Cell<usize>,
}

impl<S: Default + Serialize + DeserializeOwned + Send, A: Row, R: Value> Accumulator for States<S, A, R> {
    fn grow(&mut self, groups: usize) {
        self.states.resize_with(groups.max(self.states.len()), || None);
    }

    fn update(&mut self, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        for (&group, row) in groups.iter().zip(A::from_columns(arguments, groups.len())) {
            let Some(row) = row else { continue };
            (self.closures.update)(self.states[group as usize].get_or_insert_default(), row).map_err(to_error)?;
        }
        Ok(())
    }

    fn merge(&mut self, groups: &[u32], state: &[ArrayRef]) -> Result<()> {
        for (&group, bytes) in groups.iter().zip(state[0].as_binary::<i32>()) {
            match (&mut self.states[group as usize], bytes.map(decode).transpose()?) {
                (Some(state), Some(later)) => (self.closures.merge)(state, later).map_err(to_error)?,
                (empty @ None, later) => *empty = later,
                (Some(_), None) => {}
            }
        }
        Ok(())
    }

    fn state(&self, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        let encoded = groups.iter().map(|&group| self.states[group as usize].as_ref().map(encode).transpose());
        let encoded = encoded.collect::<Result<Vec<_>>>()?;
        if let Some(mean) = encoded.iter().flatten().map(Vec::len).sum::<usize>().checked_div(groups.len()) {
            self.typical_bytes.set(mean);
        }
        Ok(vec![Value::to_array(encoded)])
    }

    fn finish(&self, groups: &[u32]) -> Result<ArrayRef> {
        let empty = S::default();
        let states = groups.iter().map(|&group| self.states[group as usize].as_ref().unwrap_or(&empty));
        let results = states.map(|state| (self.closures.finish)(state).map(Some));
        Ok(R::to_array(results.collect::<Outcome<_>>().map_err(to_error)?))
    }

    fn reset(&mut self, groups: &[u32]) {
        groups.iter().for_each(|&group| self.states[group as usize] = None);
    }

    fn bytes(&self) -> usize {
        self.states.capacity() * size_of::<Option<S>>() + self.states.len() * self.typical_bytes.get()
    }
}

/// A user's function, whose errors and panics name it.
#[derive(Clone, Debug)]
struct Guarded {
    code: UserCode,
    inner: Arc<dyn AggregateFunction>,
    data_type: DataType,
    state_types: Vec<DataType>,
}

impl AggregateFunction for Guarded {
    fn data_type(&self) -> DataType {
        self.data_type.clone()
    }

    fn state_types(&self) -> Vec<DataType> {
        self.state_types.clone()
    }

    fn is_order_sensitive(&self) -> bool {
        self.inner.is_order_sensitive()
    }

    fn accumulator(&self) -> Box<dyn Accumulator> {
        Box::new(GuardedAccumulator { function: self.clone(), inner: self.code.guard(|| Ok(self.inner.accumulator())) })
    }
}

struct GuardedAccumulator {
    function: Guarded,
    /// A panic in a method that cannot fail is kept here, for the next one that can.
    inner: Result<Box<dyn Accumulator>>,
}

impl GuardedAccumulator {
    fn change(&mut self, change: impl FnOnce(&mut dyn Accumulator) -> Result<()>) -> Result<()> {
        let inner = self.inner.as_mut().map_err(|error| error.clone())?;
        self.function.code.guard(|| change(inner.as_mut())).inspect_err(|error| self.inner = Err(error.clone()))
    }

    fn read<T>(&self, read: impl FnOnce(&dyn Accumulator) -> Result<T>) -> Result<T> {
        let inner = self.inner.as_ref().map_err(Error::clone)?;
        self.function.code.guard(|| read(inner.as_ref()))
    }
}

impl Accumulator for GuardedAccumulator {
    fn grow(&mut self, groups: usize) {
        let _kept = self.change(|inner| {
            inner.grow(groups);
            Ok(())
        });
    }

    fn update(&mut self, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        self.change(|inner| inner.update(groups, arguments))
    }

    fn merge(&mut self, groups: &[u32], state: &[ArrayRef]) -> Result<()> {
        self.change(|inner| inner.merge(groups, state))
    }

    fn state(&self, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        self.read(|inner| {
            let (columns, types) = (inner.state(groups)?, &self.function.state_types);
            if columns.len() != types.len() {
                return Err(Error::failed(format_args!(
                    "it gave {} state column(s), not {}",
                    columns.len(),
                    types.len()
                )));
            }
            columns.into_iter().zip(types).map(|(column, data_type)| conform(column, data_type, groups.len())).collect()
        })
    }

    fn finish(&self, groups: &[u32]) -> Result<ArrayRef> {
        self.read(|inner| conform(inner.finish(groups)?, &self.function.data_type, groups.len()))
    }

    fn reset(&mut self, groups: &[u32]) {
        let _kept = self.change(|inner| {
            inner.reset(groups);
            Ok(())
        });
    }

    fn bytes(&self) -> usize {
        self.read(|inner| Ok(inner.bytes())).unwrap_or(0)
    }
}
