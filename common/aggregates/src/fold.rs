//! What all built-in accumulators share: a vector with one state for each group.

use std::fmt::Debug;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::buffer::NullBuffer;
use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_keys::prefetch;

use crate::{Accumulator, AggregateFunction};

/// States that take more than this have outgrown the nearest caches, so each is fetched some rows ahead.
const CACHED_BYTES: usize = 512 << 10;
const PREFETCH_ROWS: usize = 32;

/// One group's running result. The default is that of a group with no rows.
pub(crate) trait State: Default + Send + 'static {
    /// The memory that it owns outside of itself. It takes constant time.
    fn heap_bytes(&self) -> usize {
        0
    }
}

/// An aggregate function, as operations on a vector of states. The methods are those of [`Accumulator`].
///
/// Merging a state into an empty one must give that very state. A checkpoint is loaded that way, and a query
/// that restarts has to go on exactly as one that did not.
pub(crate) trait Fold: Debug + Send + Sync + Sized + 'static {
    type State: State;

    fn data_type(&self) -> DataType;

    fn state_types(&self) -> Vec<DataType>;

    fn is_order_sensitive(&self) -> bool {
        false
    }

    fn update(&self, states: &mut States<Self::State>, groups: &[u32], arguments: &[ArrayRef]) -> Result<()>;

    fn merge(&self, states: &mut States<Self::State>, groups: &[u32], partial: &[ArrayRef]) -> Result<()>;

    fn state(&self, states: &States<Self::State>, groups: &[u32]) -> Result<Vec<ArrayRef>>;

    fn finish(&self, states: &States<Self::State>, groups: &[u32]) -> Result<ArrayRef>;

    fn into_function(self) -> Arc<dyn AggregateFunction> {
        Arc::new(Function(Arc::new(self)))
    }
}

/// The states of all groups.
#[derive(Default)]
pub(crate) struct States<S> {
    states: Vec<S>,
    /// The sum of the states' heap bytes.
    heap_bytes: usize,
}

impl<S: State> States<S> {
    /// Changes one group. For a state with no heap, the bookkeeping compiles to nothing.
    #[inline(always)]
    pub fn edit(&mut self, group: u32, change: impl FnOnce(&mut S)) {
        let state = &mut self.states[group as usize];
        let before = state.heap_bytes();
        change(state);
        self.heap_bytes = self.heap_bytes + state.heap_bytes() - before;
    }

    /// Calls `change` with the state and the position of each row that is not null.
    #[inline(always)]
    pub fn edit_rows(&mut self, groups: &[u32], nulls: Option<&NullBuffer>, mut change: impl FnMut(&mut S, usize)) {
        match nulls.filter(|nulls| nulls.null_count() > 0) {
            None if size_of_val(self.states.as_slice()) > CACHED_BYTES => {
                for (row, &group) in groups.iter().enumerate() {
                    let ahead = groups.get(row + PREFETCH_ROWS).unwrap_or(&group);
                    prefetch(&self.states, *ahead as usize, 1);
                    self.edit(group, |state| change(state, row));
                }
            }
            None => groups.iter().enumerate().for_each(|(row, &group)| self.edit(group, |state| change(state, row))),
            Some(nulls) => nulls.valid_indices().for_each(|row| self.edit(groups[row], |state| change(state, row))),
        }
    }

    /// The states of these groups.
    pub fn of<'a>(&'a self, groups: &'a [u32]) -> impl ExactSizeIterator<Item = &'a S> + Clone {
        groups.iter().map(|&group| &self.states[group as usize])
    }
}

#[derive(Debug)]
struct Function<F>(Arc<F>);

impl<F: Fold> AggregateFunction for Function<F> {
    fn data_type(&self) -> DataType {
        self.0.data_type()
    }

    fn state_types(&self) -> Vec<DataType> {
        self.0.state_types()
    }

    fn is_order_sensitive(&self) -> bool {
        self.0.is_order_sensitive()
    }

    fn accumulator(&self) -> Box<dyn Accumulator> {
        Box::new(Folding { fold: self.0.clone(), states: States::default() })
    }
}

struct Folding<F: Fold> {
    fold: Arc<F>,
    states: States<F::State>,
}

impl<F: Fold> Accumulator for Folding<F> {
    fn grow(&mut self, groups: usize) {
        if groups > self.states.states.len() {
            self.states.states.resize_with(groups, Default::default);
        }
    }

    fn update(&mut self, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        self.fold.update(&mut self.states, groups, arguments)
    }

    fn merge(&mut self, groups: &[u32], state: &[ArrayRef]) -> Result<()> {
        self.fold.merge(&mut self.states, groups, state)
    }

    fn state(&self, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        self.fold.state(&self.states, groups)
    }

    fn finish(&self, groups: &[u32]) -> Result<ArrayRef> {
        self.fold.finish(&self.states, groups)
    }

    fn reset(&mut self, groups: &[u32]) {
        self.states.edit_rows(groups, None, |state, _| *state = Default::default());
    }

    fn bytes(&self) -> usize {
        self.states.states.capacity() * size_of::<F::State>() + self.states.heap_bytes
    }
}
