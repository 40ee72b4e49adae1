//! Functions that depend only on where rows are: ranks, and the values of other rows.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Float64Array, Int32Array, UInt64Array};
use arrow::compute::{interleave, take};
use arrow::datatypes::DataType;
use tidewheel_error::Result;

use super::Layout;

#[derive(Clone, Copy, Debug)]
pub(super) enum Ranking {
    RowNumber,
    Rank,
    DenseRank,
    PercentRank,
    CumeDist,
    /// Into this many buckets, which is at least one.
    Ntile(usize),
}

impl Ranking {
    pub fn data_type(self) -> DataType {
        if matches!(self, Self::PercentRank | Self::CumeDist) { DataType::Float64 } else { DataType::Int32 }
    }

    pub fn evaluate(self, layout: Layout<'_>) -> ArrayRef {
        let (mut ranks, mut fractions) = (Vec::new(), Vec::new());
        let mut runs = 0;
        layout.for_each_peer_run(|partition, peers| {
            let (rows, before, through) = (partition.len(), peers.start - partition.start, peers.end - partition.start);
            runs = if before == 0 { 1 } else { runs + 1 };
            match self {
                Self::RowNumber => ranks.extend((before..through).map(|row| row as i32 + 1)),
                Self::Rank => ranks.resize(peers.end, before as i32 + 1),
                Self::DenseRank => ranks.resize(peers.end, runs),
                Self::PercentRank => fractions.resize(peers.end, before as f64 / (rows - 1).max(1) as f64),
                Self::CumeDist => fractions.resize(peers.end, through as f64 / rows as f64),
                Self::Ntile(buckets) => {
                    ranks.extend((before..through).map(|row| bucket(row, rows, buckets) as i32 + 1))
                }
            }
        });
        if ranks.is_empty() { Arc::new(Float64Array::from(fractions)) } else { Arc::new(Int32Array::from(ranks)) }
    }
}

/// The rows that do not divide evenly go one each to the first buckets.
fn bucket(row: usize, rows: usize, buckets: usize) -> usize {
    let (size, larger) = (rows / buckets, rows % buckets);
    if row < larger * (size + 1) { row / (size + 1) } else { (row - larger) / size }
}

/// Which of a frame's rows gives its value.
#[derive(Clone, Copy, Debug)]
pub(super) enum Pick {
    /// Counted from 0.
    Nth(usize),
    Last,
}

impl Pick {
    pub fn evaluate(self, values: &ArrayRef, ignore_nulls: bool, frames: &[Range<usize>]) -> Result<ArrayRef> {
        let candidates = Candidates::new(values, ignore_nulls);
        let rows = frames.iter().map(|frame| candidates.pick(frame.clone(), self).map(|row| row as u64));
        Ok(take(values, &rows.collect::<UInt64Array>(), None)?)
    }
}

/// For each row, the value `distance` rows on in its partition, or its default if there is no such row.
pub(super) fn shift(
    values: &ArrayRef,
    defaults: &ArrayRef,
    distance: i64,
    ignore_nulls: bool,
    layout: Layout<'_>,
) -> Result<ArrayRef> {
    let candidates = Candidates::new(values, ignore_nulls);
    let steps = distance.unsigned_abs() as usize;
    let mut sources = Vec::with_capacity(values.len());
    layout.for_each_peer_run(|partition, peers| {
        sources.extend(peers.map(|row| {
            let found = match distance {
                0 => Some(row),
                1.. => candidates.within(row + 1..partition.end).get(steps - 1).copied(),
                _ => candidates.within(partition.start..row).iter().nth_back(steps - 1).copied(),
            };
            found.map_or((1, row), |found| (0, found))
        }));
    });
    Ok(interleave(&[values.as_ref(), defaults.as_ref()], &sources)?)
}

/// The rows whose value may be taken, indexed so that a run of nulls costs nothing to skip.
struct Candidates {
    rows: Vec<usize>,
    /// For each row, and for the end, how many candidates come before it.
    before: Vec<usize>,
}

impl Candidates {
    fn new(values: &ArrayRef, ignore_nulls: bool) -> Self {
        let nulls = values.logical_nulls().filter(|_| ignore_nulls);
        let (mut rows, mut before) = (Vec::new(), vec![0]);
        for row in 0..values.len() {
            if nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                rows.push(row);
            }
            before.push(rows.len());
        }
        Self { rows, before }
    }

    fn within(&self, rows: Range<usize>) -> &[usize] {
        &self.rows[self.before[rows.start]..self.before[rows.end]]
    }

    fn pick(&self, rows: Range<usize>, pick: Pick) -> Option<usize> {
        match pick {
            Pick::Nth(n) => self.within(rows).get(n).copied(),
            Pick::Last => self.within(rows).last().copied(),
        }
    }
}
