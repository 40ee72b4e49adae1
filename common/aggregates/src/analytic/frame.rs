//! Which rows are in each row's frame.

use std::ops::Range;

use arrow::array::{Array, ArrayRef};
use arrow::compute::SortOptions;
use tidewheel_error::Result;

use super::Layout;
use crate::packing::Packer;

#[derive(Clone, Copy, Debug)]
pub(super) struct Frame {
    pub start: Edge,
    pub end: Edge,
}

/// One end of a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Edge {
    /// That end of the partition.
    Unbounded,
    /// This many rows after the current one.
    Rows(i64),
    /// That end of the current row's peers.
    Peers,
    /// Where the argument at `key`, by which the rows are sorted, passes the current row's value of the next one.
    Value { key: usize, order: SortOptions },
}

impl Frame {
    /// The rows of each row's frame. Neither end ever moves back.
    pub fn spans(self, arguments: &[ArrayRef], layout: Layout<'_>) -> Result<Vec<Range<usize>>> {
        let starts = self.start.positions(false, arguments, layout)?;
        let ends = self.end.positions(true, arguments, layout)?;
        Ok(starts.into_iter().zip(ends).map(|(start, end)| start..end.max(start)).collect())
    }
}

impl Edge {
    /// For each row, the first row of its frame or, if this `is_end`, the first row after it.
    fn positions(self, is_end: bool, arguments: &[ArrayRef], layout: Layout<'_>) -> Result<Vec<usize>> {
        let mut positions = Vec::with_capacity(layout.rows());
        let side = |rows: &Range<usize>| if is_end { rows.end } else { rows.start };
        match self {
            Self::Unbounded => {
                layout.for_each_peer_run(|partition, peers| positions.resize(peers.end, side(&partition)))
            }
            Self::Peers => layout.for_each_peer_run(|_, peers| positions.resize(peers.end, side(&peers))),
            Self::Rows(distance) => layout.for_each_peer_run(|partition, peers| {
                let position = |row: usize| row.saturating_add_signed(distance as isize + isize::from(is_end));
                positions.extend(peers.map(|row| position(row).clamp(partition.start, partition.end)));
            }),
            Self::Value { key, order } => {
                let packer = Packer::ordered([(arguments[key].data_type().clone(), order)])?;
                let (keys, limits) = (packer.keys(&arguments[key..=key])?, packer.keys(&arguments[key + 1..=key + 1])?);
                let mut next = 0;
                layout.for_each_peer_run(|partition, peers| {
                    let limit = limits.row(peers.start);
                    next = partition.start.max(next);
                    while next < partition.end && (keys.row(next) < limit || (is_end && keys.row(next) == limit)) {
                        next += 1;
                    }
                    positions.resize(peers.end, next);
                });
            }
        }
        Ok(positions)
    }
}
