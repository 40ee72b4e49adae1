//! Stages that are still being added to.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Fields, Schema, SchemaRef};
use tidewheel_functions::Expr;

use crate::logical::ColumnId;
use crate::logical::expression::as_column;
use crate::physical::{Dataflow, Stage, StageInput, StageOutput, Step};

/// In a layout, a column that an operator needed for itself and that nothing after it uses.
pub(super) const UNNAMED: ColumnId = ColumnId::MAX;

/// One stage, or one for each branch of a union. They all end in the same columns.
#[derive(Default)]
pub(super) struct Flow {
    stages: Vec<(StageInput, Vec<Step>)>,
    /// The column at each position.
    pub(super) layout: Vec<ColumnId>,
    pub(super) upstream: Upstream,
}

/// What lies behind some rows.
#[derive(Clone, Default)]
pub(super) struct Upstream {
    pub(super) sources: BTreeSet<String>,
    pub(super) has_watermark: bool,
    /// How far behind the watermark they may be without being late, because joins held them.
    pub(super) hold_back_ms: i64,
}

impl Upstream {
    pub(super) fn merge(&mut self, other: &Self) {
        self.sources.extend(other.sources.iter().cloned());
        self.has_watermark |= other.has_watermark;
        self.hold_back_ms = self.hold_back_ms.max(other.hold_back_ms);
    }
}

impl Flow {
    pub(super) fn new(input: StageInput, layout: Vec<ColumnId>) -> Self {
        Self { stages: vec![(input, Vec::new())], layout, upstream: Upstream::default() }
    }

    /// An expression with positions in place of ids.
    pub(super) fn place(&self, expr: &Expr) -> Expr {
        place(expr, &self.layout)
    }

    pub(super) fn add(&mut self, step: Step) {
        self.stages.iter_mut().for_each(|(_, steps)| steps.push(step.clone()));
    }

    /// Replaces the columns. Two projections in a row become one where that computes nothing twice.
    pub(super) fn project(&mut self, columns: Vec<(ColumnId, Expr)>, schema: SchemaRef) {
        let positions: HashMap<ColumnId, usize> = self.layout.iter().enumerate().map(|(at, &id)| (id, at)).collect();
        let placed: Vec<Expr> = columns.iter().map(|(_, value)| value.map_columns(&|id| positions[&id])).collect();
        let picked: Option<BTreeSet<usize>> = placed.iter().map(as_column).collect();
        let only_picks = picked.is_some_and(|picked| picked.len() == placed.len());
        for (_, steps) in &mut self.stages {
            let earlier = steps.pop_if(|step| {
                matches!(step, Step::Project { columns, .. } if only_picks || columns.iter().all(|c| as_column(c).is_some()))
            });
            let columns = match earlier {
                Some(Step::Project { columns, .. }) => {
                    placed.iter().map(|value| value.replace_columns(&|at, _| columns[at].clone())).collect()
                }
                _ => placed.clone(),
            };
            steps.push(Step::Project { columns, schema: schema.clone() });
        }
        self.layout = columns.into_iter().map(|(column, _)| column).collect();
    }

    /// Adds a branch that has the same layout.
    pub(super) fn merge(&mut self, branch: Self) {
        self.upstream.merge(&branch.upstream);
        self.stages.extend(branch.stages);
        self.layout = branch.layout;
    }

    pub(super) fn close(self, output: StageOutput, dataflow: &mut Dataflow) {
        dataflow.stages.extend(self.stages.into_iter().map(|(input, steps)| Stage { input, steps, output }));
    }
}

/// An expression over a layout. Pruning keeps every column that is used, so each is found.
pub(super) fn place(expr: &Expr, layout: &[ColumnId]) -> Expr {
    let positions: HashMap<ColumnId, usize> = layout.iter().enumerate().map(|(at, &id)| (id, at)).collect();
    expr.map_columns(&|id| positions[&id])
}

pub(super) fn schema<'t>(columns: impl IntoIterator<Item = (String, &'t DataType)>) -> SchemaRef {
    let fields: Fields =
        columns.into_iter().map(|(name, data_type)| Field::new(name, data_type.clone(), true)).collect();
    Arc::new(Schema::new(fields))
}
