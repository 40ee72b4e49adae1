//! Joining a stream's rows to static data.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::concat_batches;
use tidewheel_checkpoint::rows::compact;
use tidewheel_connectors::CHUNK_ROWS;
use tidewheel_error::{Error, Result};
use tidewheel_functions::{EvalContext, Expr};
use tidewheel_keys::{ABSENT, KeyCodec, KeyTable};
use tidewheel_plan::physical::{JoinKind, LookupJoin};

use crate::columns;
use crate::memory::{Share, column_bytes};
use crate::operators::join::{Condition, emits_pairs, matchable};

/// The static side of a join, indexed by key. All of an executor's threads share it.
pub(crate) struct LookupTable {
    plan: Arc<LookupJoin>,
    codec: KeyCodec,
    rows: RecordBatch,
    keys: KeyTable,
    /// By key id, its first row.
    first: Vec<u32>,
    /// By row, the next with the same key.
    next: Vec<u32>,
    _memory: Share,
}

impl LookupTable {
    pub(crate) fn new(
        plan: Arc<LookupJoin>,
        batches: &[RecordBatch],
        context: &EvalContext,
        mut memory: Share,
    ) -> Result<Self> {
        let rows = compact(&concat_batches(&plan.table_schema, batches)?)?;
        let count = rows.num_rows();
        let codec = KeyCodec::new(&plan.table_keys.iter().map(Expr::data_type).cloned().collect::<Vec<_>>());
        let key_columns = columns::evaluate(&plan.table_keys, &rows, context)?;
        let (mut keys, mut ids) = (KeyTable::default(), Vec::new());
        keys.intern(&codec.encode(&key_columns, count)?, &vec![(); count], &mut ids, &mut Vec::new())?;
        let (mut first, mut next) = (vec![ABSENT; keys.id_limit()], vec![ABSENT; count]);
        // A row that cannot match is in no list, so a stream row with a null key finds nothing.
        for row in columns::positions(&matchable(&key_columns, &plan.null_safe, count)).into_iter().rev() {
            next[row as usize] = std::mem::replace(&mut first[ids[row as usize] as usize], row);
        }
        memory.set(column_bytes(rows.columns()) + keys.bytes() + (first.len() + next.len()) * 4)?;
        Ok(Self { plan, codec, rows, keys, first, next, _memory: memory })
    }

    pub(crate) fn join(
        &self,
        input: &RecordBatch,
        context: &EvalContext,
        next: &mut dyn FnMut(RecordBatch) -> Result<()>,
    ) -> Result<()> {
        let (plan, count) = (&self.plan, input.num_rows());
        let condition = Condition::new(plan.condition.clone(), input.schema_ref().fields(), plan.table_schema.fields());
        let mut ids = Vec::new();
        self.keys.find(
            &self.codec.encode(&columns::evaluate(&plan.keys, input, context)?, count)?,
            &vec![(); count],
            &mut ids,
        );

        let mut matched = vec![false; count];
        let mut settle = |rows: &[u32], partners: &[u32]| {
            let pairs = [columns::take(input.columns(), rows)?, columns::take(self.rows.columns(), partners)?].concat();
            let (pairs, passed) = condition.test(pairs, rows.len(), context)?;
            passed.set_indices().for_each(|pair| matched[rows[pair] as usize] = true);
            if !emits_pairs(plan.kind) {
                return Ok(());
            }
            let pairs = columns::filter(&pairs, passed)?;
            next(columns::batch(&plan.schema, pairs.columns().to_vec(), pairs.num_rows())?)
        };
        let one_is_enough = !emits_pairs(plan.kind) && plan.condition.is_none();
        let (mut rows, mut partners) = (Vec::with_capacity(count), Vec::with_capacity(count));
        for (row, &id) in ids.iter().enumerate() {
            let mut partner = self.first.get(id as usize).copied().unwrap_or(ABSENT);
            while partner != ABSENT {
                rows.push(row as u32);
                partners.push(partner);
                if rows.len() == CHUNK_ROWS {
                    settle(&std::mem::take(&mut rows), &std::mem::take(&mut partners))?;
                }
                partner = if one_is_enough { ABSENT } else { self.next[partner as usize] };
            }
        }
        settle(&rows, &partners)?;

        let matched = || BooleanBuffer::collect_bool(count, |row| matched[row]);
        let (own, rest): (RecordBatch, Vec<ArrayRef>) = match plan.kind {
            JoinKind::Inner => return Ok(()),
            JoinKind::Semi => (columns::filter(input, matched())?, Vec::new()),
            JoinKind::Anti => (columns::filter(input, !&matched())?, Vec::new()),
            JoinKind::Mark => (input.clone(), vec![Arc::new(BooleanArray::new(matched(), None))]),
            JoinKind::Left => {
                let own = columns::filter(input, !&matched())?;
                let nulls = plan
                    .table_schema
                    .fields()
                    .iter()
                    .map(|field| new_null_array(field.data_type(), own.num_rows()))
                    .collect();
                (own, nulls)
            }
            JoinKind::Right | JoinKind::Full => {
                return Err(Error::internal("a lookup cannot preserve its static side"));
            }
        };
        next(columns::batch(&plan.schema, [own.columns(), &rest].concat(), own.num_rows())?)
    }
}
