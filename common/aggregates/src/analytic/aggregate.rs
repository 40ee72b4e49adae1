//! An aggregate function over each row's frame.
//!
//! Rows with the same frame share one result. Frames that start at the partition's start are added up as they
//! grow, in linear time. Others are pieced together from a tree of partial results, in O(n log n).

use std::ops::Range;

use arrow::array::{Array, ArrayRef, UInt64Array};
use arrow::compute::{concat, take, take_arrays};
use tidewheel_error::Result;

use crate::{Accumulator, AggregateFunction};

/// How many rows or nodes make one node of the tree.
const FAN_OUT: usize = 8;

/// A frame of up to this many rows is added up row by row, which rounds floating-point sums as Spark does.
const SHORT_FRAME: usize = 64;

/// How many frames are worked on together, which bounds the memory for their rows.
const FRAMES_AT_ONCE: usize = 1024;

/// `frames` has each row's frame. If they `grow`, those of one partition all have the same start.
pub(super) fn evaluate(
    function: &dyn AggregateFunction,
    arguments: &[ArrayRef],
    frames: &[Range<usize>],
    grow: bool,
) -> Result<ArrayRef> {
    let mut distinct: Vec<Range<usize>> = Vec::new();
    let frame_of_row = UInt64Array::from_iter_values(frames.iter().map(|frame| {
        if distinct.last() != Some(frame) {
            distinct.push(frame.clone());
        }
        distinct.len() as u64 - 1
    }));
    let results =
        if grow { growing(function, arguments, &distinct)? } else { sliding(function, arguments, &distinct)? };
    Ok(take(&results, &frame_of_row, None)?)
}

/// Each partition is a group. Step `n` extends every partition to its `n`th frame, so they advance together.
fn growing(function: &dyn AggregateFunction, arguments: &[ArrayRef], frames: &[Range<usize>]) -> Result<ArrayRef> {
    let mut next = 0;
    let partitions = frames.chunk_by(|a, b| a.start == b.start).map(|chunk| {
        next += chunk.len();
        next - chunk.len()..next
    });
    let partitions: Vec<Range<usize>> = partitions.collect();
    let mut accumulator = function.accumulator();
    accumulator.grow(partitions.len());
    let mut unfinished: Vec<u32> = (0..partitions.len() as u32).collect();
    let mut results = Pieces::default();
    let mut result_of_frame = vec![0; frames.len()];
    let mut step = 0;
    while !unfinished.is_empty() {
        let mut added = Selection::default();
        for (position, &partition) in unfinished.iter().enumerate() {
            let frame = partitions[partition as usize].start + step;
            let from = if step == 0 { frames[frame].start } else { frames[frame - 1].end };
            added.push(partition, from..frames[frame].end);
            result_of_frame[frame] = (results.len + position) as u64;
        }
        added.add_to(accumulator.as_mut(), 0, arguments)?;
        results.push(accumulator.finish(&unfinished)?)?;
        step += 1;
        unfinished.retain(|&partition| step < partitions[partition as usize].len());
    }
    Ok(take(&results.join()?, &UInt64Array::from(result_of_frame), None)?)
}

fn sliding(function: &dyn AggregateFunction, arguments: &[ArrayRef], frames: &[Range<usize>]) -> Result<ArrayRef> {
    let levels = tree(function, arguments, frames)?;
    let mut results = Pieces::default();
    for frames in frames.chunks(FRAMES_AT_ONCE) {
        // A frame is, in order: a few nodes of each level going up, then a few of each level coming down.
        let mut rising = vec![Selection::default(); levels.len()];
        let mut falling = rising.clone();
        for (group, frame) in (0..).zip(frames) {
            let (mut nodes, mut level) = (frame.clone(), 0);
            while frame.len() > SHORT_FRAME && !parents(&nodes).is_empty() {
                let parents = parents(&nodes);
                rising[level].push(group, nodes.start..parents.start * FAN_OUT);
                falling[level].push(group, parents.end * FAN_OUT..nodes.end);
                (nodes, level) = (parents, level + 1);
            }
            rising[level].push(group, nodes);
        }
        let mut accumulator = function.accumulator();
        accumulator.grow(frames.len());
        for (level, nodes) in rising.into_iter().enumerate().chain(falling.into_iter().enumerate().rev()) {
            nodes.add_to(accumulator.as_mut(), level, &levels[level])?;
        }
        results.push(accumulator.finish(&(0..frames.len() as u32).collect::<Vec<_>>())?)?;
    }
    results.join()
}

/// The nodes of the next level that lie wholly within these.
fn parents(nodes: &Range<usize>) -> Range<usize> {
    nodes.start.div_ceil(FAN_OUT)..nodes.end / FAN_OUT
}

/// The arguments, then levels of partial results. A node that lies in no long frame is left empty: it may span
/// partitions, and must not overflow on their behalf.
fn tree(
    function: &dyn AggregateFunction,
    arguments: &[ArrayRef],
    frames: &[Range<usize>],
) -> Result<Vec<Vec<ArrayRef>>> {
    let mut levels = vec![arguments.to_vec()];
    let mut spans: Vec<Range<usize>> = frames.iter().filter(|frame| frame.len() > SHORT_FRAME).cloned().collect();
    loop {
        spans = spans.iter().map(parents).filter(|span| !span.is_empty()).collect();
        let mut children = Selection::default();
        let mut nodes = 0;
        for span in &spans {
            for node in span.start.max(nodes)..span.end {
                children.push(node as u32, node * FAN_OUT..(node + 1) * FAN_OUT);
            }
            nodes = span.end.max(nodes);
        }
        if nodes == 0 {
            return Ok(levels);
        }
        let mut accumulator = function.accumulator();
        accumulator.grow(nodes);
        children.add_to(accumulator.as_mut(), levels.len() - 1, &levels[levels.len() - 1])?;
        levels.push(accumulator.state(&(0..nodes as u32).collect::<Vec<_>>())?);
    }
}

/// Rows of one level of the tree, each with the group that it is to be added to.
#[derive(Clone, Default)]
struct Selection {
    groups: Vec<u32>,
    rows: Vec<u64>,
}

impl Selection {
    fn push(&mut self, group: u32, rows: Range<usize>) {
        self.rows.extend(rows.map(|row| row as u64));
        self.groups.resize(self.rows.len(), group);
    }

    fn add_to(self, accumulator: &mut dyn Accumulator, level: usize, columns: &[ArrayRef]) -> Result<()> {
        if self.rows.is_empty() {
            return Ok(());
        }
        let columns = take_arrays(columns, &UInt64Array::from(self.rows), None)?;
        if level == 0 { accumulator.update(&self.groups, &columns) } else { accumulator.merge(&self.groups, &columns) }
    }
}

/// An array in the making. Small pieces are joined as they pile up, as each costs far more than its values.
#[derive(Default)]
struct Pieces {
    joined: Vec<ArrayRef>,
    recent: Vec<ArrayRef>,
    len: usize,
}

impl Pieces {
    fn push(&mut self, piece: ArrayRef) -> Result<()> {
        self.len += piece.len();
        self.recent.push(piece);
        if self.recent.len() == FRAMES_AT_ONCE {
            self.joined.push(join(&std::mem::take(&mut self.recent))?);
        }
        Ok(())
    }

    fn join(self) -> Result<ArrayRef> {
        join(&[self.joined, self.recent].concat())
    }
}

fn join(pieces: &[ArrayRef]) -> Result<ArrayRef> {
    Ok(concat(&pieces.iter().map(AsRef::as_ref).collect::<Vec<_>>())?)
}
