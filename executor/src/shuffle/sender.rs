//! The end of a stage that feeds an operator.

use std::sync::Arc;

use arrow::array::{BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use tidewheel_error::Result;
use tidewheel_keys::KeyCodec;
use tidewheel_plan::physical::{Aggregate, Grouping, OperatorInput, OperatorKind, OperatorPlan};

use super::{Block, Pile, key_codec};
use crate::columns;
use crate::operators::aggregate::Combiner;
use crate::operators::join::matchable;
use crate::placement::Placement;
use crate::time::{self, Clock, Grid, NO_TIME};

/// Rows are gathered until each partition would get about this many, so many partitions do not mean tiny blocks,
const ROWS_FOR_A_PARTITION: usize = 512;
/// or until they take this much.
const GATHERED_BYTES: usize = 4 << 20;

/// Turns rows into blocks for each partition.
pub(crate) struct Sender {
    operator: OperatorPlan,
    input: usize,
    clock: Clock,
    codec: KeyCodec,
    combiner: Option<Combiner>,
    router: Router,
}

impl Sender {
    pub(crate) fn new(operator: &OperatorPlan, input: usize, clock: Clock, placement: Arc<Placement>) -> Self {
        let (combiner, deal_over) = match &operator.kind {
            OperatorKind::Aggregate(aggregate) => (Combiner::new(aggregate), None),
            OperatorKind::Repartition(count) => (None, Some((*count as usize).clamp(1, placement.partitions()))),
            _ => (None, None),
        };
        let keyed = !operator.inputs[input].keys.is_empty();
        let router =
            Router { placement, keyed, deal_over, dealt: 0, gathered: Pile::default(), routed: Vec::new(), bytes: 0 };
        Self { operator: operator.clone(), input, clock, codec: key_codec(&operator.inputs[input]), combiner, router }
    }

    pub(crate) fn input(&self) -> &OperatorInput {
        &self.operator.inputs[self.input]
    }

    /// Takes rows. Returns those that came too late, if any did.
    pub(crate) fn push(&mut self, rows: &RecordBatch) -> Result<Option<RecordBatch>> {
        let (input, eval) = (self.input(), &self.clock.eval);
        let mut times = match &input.time {
            Some(time) => time::micros(&time.time.evaluate(rows, eval)?)?,
            None => vec![NO_TIME; rows.num_rows()],
        };
        let mut rows = rows.clone();
        if let Some(usable) = self.usable(&rows, &times)? {
            times = columns::pick(&times, &columns::positions(&usable));
            rows = columns::filter(&rows, usable)?;
        }
        let mut late_rows = None;
        if let Some(late) = self.late(&times) {
            let on_time = !&late;
            late_rows = Some(columns::filter(&rows, late)?);
            times = columns::pick(&times, &columns::positions(&on_time));
            rows = columns::filter(&rows, on_time)?;
        }
        if rows.num_rows() > 0 {
            let block = self.block(&rows, times)?;
            match &mut self.combiner {
                Some(combiner) => combiner.push(block, |block| self.router.push(block))?,
                None => self.router.push(block)?,
            }
        }
        Ok(late_rows)
    }

    fn grouping(&self) -> Option<Grouping> {
        if let OperatorKind::Aggregate(Aggregate { grouping, .. }) = self.operator.kind { Some(grouping) } else { None }
    }

    /// Which rows fall in a window or make a session, unless all do.
    fn usable(&self, rows: &RecordBatch, times: &[i64]) -> Result<Option<BooleanBuffer>> {
        let usable = match self.grouping() {
            Some(Grouping::Window(_)) if times.contains(&NO_TIME) => {
                BooleanBuffer::collect_bool(times.len(), |row| times[row] != NO_TIME)
            }
            Some(Grouping::Session { start }) => {
                let starts = time::micros(&self.input().columns[start].evaluate(rows, &self.clock.eval)?)?;
                BooleanBuffer::collect_bool(times.len(), |row| starts[row] != NO_TIME && starts[row] < times[row])
            }
            _ => return Ok(None),
        };
        Ok(Some(usable).filter(|usable| usable.count_set_bits() < times.len()))
    }

    /// Which rows are late, if any is.
    fn late(&self, times: &[i64]) -> Option<BooleanBuffer> {
        self.input().time.as_ref().filter(|time| time.drops_late)?;
        let latest = match self.grouping() {
            // A row is late when its last window is closed: when it comes before the first window that is open.
            Some(Grouping::Window(spec)) => {
                let last_closed = Grid::of_starts(spec).floor(self.clock.late_us.saturating_sub(spec.length_us));
                last_closed.saturating_add(spec.slide_us - 1)
            }
            _ => self.clock.late_us,
        };
        let is_late = |time: i64| (time <= latest) & (time != NO_TIME);
        let any = times.iter().fold(false, |any, &time| any | is_late(time));
        any.then(|| BooleanBuffer::collect_bool(times.len(), |row| is_late(times[row])))
    }

    fn block(&self, rows: &RecordBatch, mut times: Vec<i64>) -> Result<Block> {
        let (input, count) = (self.input(), rows.num_rows());
        let keys = columns::evaluate(&input.keys, rows, &self.clock.eval)?;
        let mut shuffled = columns::evaluate(&input.columns, rows, &self.clock.eval)?;
        if let OperatorKind::Join(join) = &self.operator.kind {
            shuffled.push(Arc::new(BooleanArray::new(matchable(&keys, &join.null_safe, count), None)));
        }
        // An aggregate's time is part of what names a group.
        match self.grouping() {
            Some(Grouping::Window(spec)) => {
                let mut panes = Grid::of_panes(spec);
                times.iter_mut().for_each(|time| *time = panes.floor(*time));
            }
            Some(Grouping::Batches(_)) => times.fill(self.clock.batch.0 as i64),
            Some(Grouping::Keys) if input.time.is_none() => times.fill(0),
            _ => {}
        }
        Ok(Block {
            input: self.input,
            partial: false,
            keys: self.codec.encode(&keys, count)?,
            times,
            columns: shuffled,
        })
    }

    /// How much is ready to go.
    pub(crate) fn bytes(&self) -> usize {
        self.router.bytes
    }

    /// The blocks that are ready, each with its partition. With `last`, that is all of them.
    pub(crate) fn take(&mut self, last: bool) -> Result<Vec<(usize, Block)>> {
        if last {
            if let Some(combiner) = &mut self.combiner {
                combiner.finish(|block| self.router.push(block))?;
            }
            self.router.route()?;
        }
        self.router.bytes = 0;
        Ok(std::mem::take(&mut self.router.routed))
    }
}

/// Sorts blocks' rows by partition, keeping their order.
struct Router {
    placement: Arc<Placement>,
    keyed: bool,
    /// For `REPARTITION`: how many partitions to use.
    deal_over: Option<usize>,
    dealt: usize,
    gathered: Pile,
    routed: Vec<(usize, Block)>,
    bytes: usize,
}

impl Router {
    fn push(&mut self, block: Block) -> Result<()> {
        if !self.gathered.fits(&block) {
            self.route()?;
        }
        self.gathered.push(block);
        let enough = self.gathered.rows() >= ROWS_FOR_A_PARTITION * self.placement.partitions();
        if enough || self.gathered.bytes() >= GATHERED_BYTES { self.route() } else { Ok(()) }
    }

    fn route(&mut self) -> Result<()> {
        self.bytes += self.gathered.bytes();
        let Some(block) = self.gathered.take()? else { return Ok(()) };
        let (placement, count) = (&self.placement, self.placement.partitions());
        let targets: Vec<u32> = match self.deal_over {
            // Spread over all partitions, so that a few of them are not all on one executor.
            Some(used) if !self.keyed => {
                (self.dealt..self.dealt + block.len()).map(|turn| (turn % used * count / used) as u32).collect()
            }
            _ if self.keyed && count > 1 => block.keys.iter().map(|key| placement.partition_of(key) as u32).collect(),
            _ => {
                self.routed.push((placement.partition_of(&[]), block));
                return Ok(());
            }
        };
        self.dealt += block.len();
        let mut rows = vec![Vec::new(); count];
        rows.iter_mut().for_each(|rows| rows.reserve(block.len() / count * 5 / 4));
        targets.iter().enumerate().for_each(|(row, &target)| rows[target as usize].push(row as u32));
        for (partition, rows) in rows.iter().enumerate().filter(|(_, rows)| !rows.is_empty()) {
            self.routed.push((partition, block.take(rows)?));
        }
        Ok(())
    }
}
