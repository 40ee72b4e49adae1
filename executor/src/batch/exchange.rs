//! The input that is waiting for one operator's partitions on this executor.
//!
//! Tasks run side by side and on many executors, but an operator is given their rows in task order, which is input
//! order. That makes the first duplicate, `first()` and a sum of doubles the same on every run, whatever the number of
//! threads. Rows that another operator emitted have no such order, and are passed on as they come.

use std::collections::BTreeMap;

use tidewheel_error::Result;
use tidewheel_proto::ShuffleBlock;

use crate::shuffle::Block;

/// A block, as it came. One from another executor is decoded by the worker that uses it.
pub(super) enum Cargo {
    Local(Block),
    Encoded(ShuffleBlock),
}

impl Cargo {
    pub(super) fn open(self) -> Result<Block> {
        match self {
            Self::Local(block) => Ok(block),
            Self::Encoded(encoded) => Block::decode(encoded),
        }
    }

    fn bytes(&self) -> usize {
        match self {
            Self::Local(block) => block.bytes(),
            Self::Encoded(encoded) => encoded.rows.len(),
        }
    }
}

/// What one sender hands over at once.
pub(super) struct Parcel {
    /// The sending task, or `None` for a partition of another operator.
    pub task: Option<u64>,
    /// Whether the sender has nothing more.
    pub last: bool,
    /// Each block, with the position of its partition among this executor's.
    pub cargo: Vec<(usize, Cargo)>,
}

/// A parcel, and the size of each of its blocks. Weighing is done before the schedule is locked.
pub(super) struct Weighed(Parcel, Vec<usize>);

impl Parcel {
    pub(super) fn weigh(self) -> Weighed {
        let sizes = self.cargo.iter().map(|(_, cargo)| cargo.bytes()).collect();
        Weighed(self, sizes)
    }
}

/// One partition's next turn.
pub(super) struct Load {
    pub partition: usize,
    pub cargo: Vec<Cargo>,
    /// Whether this is the last of the batch's input.
    pub last: bool,
}

#[derive(Default)]
struct Inbox {
    cargo: Vec<Cargo>,
    bytes: usize,
    /// Whether a worker has the partition.
    busy: bool,
    /// Whether its last load has been taken.
    closed: bool,
}

pub(super) struct Exchange {
    /// How many tasks feed it, on all executors.
    pub tasks: u64,
    /// How many partitions of other operators have yet to send their last parcel.
    pub open_partitions: usize,
    /// The first task that has not sent its last parcel.
    head: u64,
    /// The parcels of later tasks.
    early: BTreeMap<u64, Vec<Weighed>>,
    early_bytes: usize,
    inboxes: Vec<Inbox>,
    ready_bytes: usize,
}

impl Exchange {
    pub(super) fn new(partitions: usize) -> Self {
        let inboxes = (0..partitions).map(|_| Inbox::default()).collect();
        Self { tasks: 0, open_partitions: 0, head: 0, early: BTreeMap::new(), early_bytes: 0, inboxes, ready_bytes: 0 }
    }

    pub(super) fn deliver(&mut self, parcel: Weighed) {
        if let Some(task) = parcel.0.task.filter(|&task| task != self.head) {
            self.early_bytes += parcel.1.iter().sum::<usize>();
            return self.early.entry(task).or_default().push(parcel);
        }
        self.unpack(parcel);
        while let Some(parcels) = self.early.remove(&self.head) {
            for parcel in parcels {
                self.early_bytes -= parcel.1.iter().sum::<usize>();
                self.unpack(parcel);
            }
        }
    }

    fn unpack(&mut self, Weighed(parcel, sizes): Weighed) {
        for ((partition, cargo), bytes) in parcel.cargo.into_iter().zip(sizes) {
            self.inboxes[partition].cargo.push(cargo);
            self.inboxes[partition].bytes += bytes;
            self.ready_bytes += bytes;
        }
        match parcel.task {
            Some(_) => self.head += u64::from(parcel.last),
            None => self.open_partitions = self.open_partitions.saturating_sub(usize::from(parcel.last)),
        }
    }

    /// Whether this sender may go on. The head task waits only for the operator, never for later tasks.
    pub(super) fn has_room(&self, task: Option<u64>, limit: usize) -> bool {
        self.ready_bytes < limit && (task.is_none_or(|task| task <= self.head) || self.early_bytes < limit)
    }

    /// The turn of a partition that has something to do and no worker.
    pub(super) fn take(&mut self) -> Option<Load> {
        let last = self.head >= self.tasks && self.open_partitions == 0;
        let idle = self.inboxes.iter_mut().enumerate().filter(|(_, inbox)| !inbox.busy && !inbox.closed);
        let (partition, inbox) =
            idle.filter(|(_, inbox)| last || !inbox.cargo.is_empty()).max_by_key(|(_, inbox)| inbox.bytes)?;
        let taken = std::mem::replace(inbox, Inbox { busy: true, closed: last, ..Inbox::default() });
        self.ready_bytes -= taken.bytes;
        Some(Load { partition, cargo: taken.cargo, last })
    }

    pub(super) fn end_turn(&mut self, partition: usize) {
        self.inboxes[partition].busy = false;
    }

    /// Whether every partition's last turn has been taken.
    pub(super) fn is_closed(&self) -> bool {
        self.inboxes.iter().all(|inbox| inbox.closed)
    }

    pub(super) fn bytes(&self) -> usize {
        self.ready_bytes + self.early_bytes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parcel(task: u64, last: bool, text: &'static str) -> Weighed {
        let cargo = Cargo::Encoded(ShuffleBlock { rows: text.into(), ..Default::default() });
        Parcel { task: Some(task), last, cargo: vec![(0, cargo)] }.weigh()
    }

    fn turn(exchange: &mut Exchange) -> Option<(String, bool)> {
        let load = exchange.take()?;
        assert!(exchange.take().is_none(), "two workers had one partition");
        exchange.end_turn(load.partition);
        let text = |cargo: &Cargo| if let Cargo::Encoded(block) = cargo { block.rows.to_vec() } else { Vec::new() };
        Some((String::from_utf8(load.cargo.iter().flat_map(text).collect()).unwrap(), load.last))
    }

    #[test]
    fn tasks_are_passed_on_in_order_and_only_early_ones_wait_for_each_other() {
        let mut exchange = Exchange { tasks: 3, ..Exchange::new(1) };
        exchange.deliver(parcel(2, true, "ef"));
        exchange.deliver(parcel(1, false, "c"));
        assert_eq!(turn(&mut exchange), None);
        assert!(!exchange.has_room(Some(1), 3) && exchange.has_room(Some(0), 3));
        exchange.deliver(parcel(0, true, "ab"));
        assert!(!exchange.has_room(Some(1), 3));
        assert_eq!(turn(&mut exchange), Some(("abc".into(), false)));
        assert!(exchange.has_room(Some(1), 3) && !exchange.is_closed());
        exchange.deliver(parcel(1, true, "d"));
        assert_eq!(turn(&mut exchange), Some(("def".into(), true)));
        assert!(exchange.is_closed() && exchange.bytes() == 0);
    }
}
