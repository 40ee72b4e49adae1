//! Functions with an `OVER` clause.

mod aggregate;
mod frame;
mod position;
mod resolve;

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, new_empty_array};
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use self::frame::{Edge, Frame};
use self::position::{Pick, Ranking};
pub(crate) use self::resolve::{NAMES, resolve};
use crate::AggregateFunction;

/// A function over the rows of a partition, which gives a value for each of them.
#[derive(Clone, Debug)]
pub struct AnalyticCall {
    /// For each expression that came with this call, the position of the column that holds its values.
    pub arguments: Vec<usize>,
    function: Function,
    frame: Frame,
    data_type: DataType,
}

#[derive(Clone, Debug)]
enum Function {
    Ranking(Ranking),
    /// `lead`, or with a negative distance `lag`. Its arguments are the value and the default.
    Shift {
        distance: i64,
        ignore_nulls: bool,
    },
    Pick {
        which: Pick,
        ignore_nulls: bool,
    },
    /// It takes the first `arity` arguments. Any others are the frame's.
    Aggregate {
        function: Arc<dyn AggregateFunction>,
        arity: usize,
    },
}

/// How sorted rows divide.
#[derive(Clone, Copy)]
struct Layout<'a> {
    partitions: &'a [usize],
    peers: &'a [usize],
}

impl AnalyticCall {
    /// The type of the result.
    pub fn data_type(&self) -> DataType {
        self.data_type.clone()
    }

    /// A value for each row of `columns`, which are sorted by partition and then by the clause's order.
    ///
    /// `partitions` holds the first row of each partition and then the number of rows: `[0, 3, 5]` for partitions
    /// of three rows and two. `peers` holds the same for each run of a partition's rows that the order does not
    /// tell apart.
    pub fn evaluate(&self, columns: &[ArrayRef], partitions: &[usize], peers: &[usize]) -> Result<ArrayRef> {
        let layout = Layout { partitions, peers };
        if layout.rows() == 0 {
            return Ok(new_empty_array(&self.data_type));
        }
        let arguments: Vec<ArrayRef> = self.arguments.iter().map(|&column| columns[column].clone()).collect();
        match &self.function {
            Function::Ranking(ranking) => Ok(ranking.evaluate(layout)),
            Function::Shift { distance, ignore_nulls } => {
                position::shift(&arguments[0], &arguments[1], *distance, *ignore_nulls, layout)
            }
            Function::Pick { which, ignore_nulls } => {
                which.evaluate(&arguments[0], *ignore_nulls, &self.frame.spans(&arguments, layout)?)
            }
            Function::Aggregate { function, arity } => {
                let frames = self.frame.spans(&arguments, layout)?;
                aggregate::evaluate(
                    function.as_ref(),
                    &arguments[..*arity],
                    &frames,
                    self.frame.start == Edge::Unbounded,
                )
            }
        }
    }
}

impl Layout<'_> {
    fn rows(self) -> usize {
        self.partitions.last().copied().unwrap_or(0)
    }

    /// Calls `visit` with each partition's rows and the rows of each run of peers in it, in order.
    fn for_each_peer_run(self, mut visit: impl FnMut(Range<usize>, Range<usize>)) {
        let mut partition = 0;
        for run in self.peers.windows(2) {
            while self.partitions[partition + 1] <= run[0] {
                partition += 1;
            }
            visit(self.partitions[partition]..self.partitions[partition + 1], run[0]..run[1]);
        }
    }
}
