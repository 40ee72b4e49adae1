//! What an aggregate function gives the operators that run it.

use std::fmt::Debug;

use arrow::array::ArrayRef;
use arrow::datatypes::DataType;
use tidewheel_error::Result;

/// An aggregate function, resolved for the types of its arguments.
pub trait AggregateFunction: Debug + Send + Sync {
    /// The type of the result.
    fn data_type(&self) -> DataType;

    /// The types of the columns that hold a partial result. They are part of the stored format.
    fn state_types(&self) -> Vec<DataType>;

    /// Whether the result depends on the order of the rows, as that of `first` does.
    fn is_order_sensitive(&self) -> bool {
        false
    }

    /// An accumulator with no groups.
    fn accumulator(&self) -> Box<dyn Accumulator>;
}

/// The running results of one function for many groups, which are numbered from 0.
///
/// In every method, element `i` of each array belongs to `groups[i]`. A group may repeat, and is below
/// the size last given to [`grow`](Self::grow). An accumulator copies what it keeps out of the arrays.
pub trait Accumulator: Send {
    /// Makes room for at least this many groups. A new group has seen no rows.
    fn grow(&mut self, groups: usize);

    /// Adds rows.
    fn update(&mut self, groups: &[u32], arguments: &[ArrayRef]) -> Result<()>;

    /// Adds partial results, as if their rows came after those seen so far.
    fn merge(&mut self, groups: &[u32], state: &[ArrayRef]) -> Result<()>;

    /// The partial results of these groups.
    fn state(&self, groups: &[u32]) -> Result<Vec<ArrayRef>>;

    /// The results of these groups.
    fn finish(&self, groups: &[u32]) -> Result<ArrayRef>;

    /// Makes these groups as if they had seen no rows, and frees what they held.
    fn reset(&mut self, groups: &[u32]);

    /// The memory in use. It takes constant time.
    fn bytes(&self) -> usize;
}
