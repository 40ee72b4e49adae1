//! Which partition owns each key, and which executor has each partition.

use tidewheel_error::{Error, Result};
use tidewheel_keys::KeyGroup;
use tidewheel_proto::{KeyGroupRange, Partition};

/// The partitions of one attempt, as one of its executors sees them.
#[derive(Debug)]
pub(crate) struct Placement {
    /// For each key group, its partition.
    owners: Vec<u32>,
    /// For each partition, its executor.
    pub executors: Vec<usize>,
    /// This executor's partitions, in order, and their key groups.
    pub local: Vec<(usize, KeyGroupRange)>,
    /// This executor's position.
    pub position: usize,
    pub executor_count: usize,
}

impl Placement {
    pub(crate) fn new(partitions: &[Partition], position: usize, executor_count: usize) -> Result<Self> {
        let mut placement =
            Self { owners: Vec::new(), executors: Vec::new(), local: Vec::new(), position, executor_count };
        for (index, partition) in partitions.iter().enumerate() {
            let (range, executor) = (partition.key_groups.unwrap_or_default(), partition.executor as usize);
            if range.start as usize != placement.owners.len() || range.is_empty() || executor >= executor_count {
                return Err(Error::internal(format_args!("partition {index} is out of place: {partition:?}")));
            }
            placement.owners.resize(range.end as usize, index as u32);
            placement.executors.push(executor);
            placement.local.extend((executor == position).then_some((index, range)));
        }
        if partitions.is_empty() || position >= executor_count {
            return Err(Error::internal("an attempt needs a partition, and a place for each executor"));
        }
        Ok(placement)
    }

    /// One partition, here.
    pub(crate) fn alone() -> Self {
        let local = vec![(0, KeyGroupRange { start: 0, end: 1 })];
        Self { owners: vec![0], executors: vec![0], local, position: 0, executor_count: 1 }
    }

    pub(crate) fn key_groups(&self) -> u32 {
        self.owners.len() as u32
    }

    pub(crate) fn partitions(&self) -> usize {
        self.executors.len()
    }

    #[inline]
    pub(crate) fn partition_of(&self, key: &[u8]) -> usize {
        self.owners[KeyGroup::of(key, self.key_groups()).0 as usize] as usize
    }

    /// A partition's position among this executor's.
    pub(crate) fn local_index(&self, partition: usize) -> Result<usize> {
        let found = self.local.binary_search_by_key(&partition, |(index, _)| *index);
        found.map_err(|_| Error::internal(format_args!("rows came for partition {partition}, which is elsewhere")))
    }
}
