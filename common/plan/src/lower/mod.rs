//! From a logical plan to stages and operators.
//!
//! The plan is walked from its leaves. A [`Flow`] is the stages that are still open; a row-by-row node adds a step to
//! them, and a node that needs a shuffle closes them into an operator and opens a new one.

mod aggregate;
mod flow;
mod join;
mod keyed;
mod meaning;
mod operator;
mod rows;

use std::sync::Arc;

use arrow::datatypes::{Field, Schema, SchemaRef};
use tidewheel_error::Result;
use tidewheel_job::{Job, OutputMode};

use self::flow::{Flow, schema};
use self::meaning::Meanings;
use crate::StateSignature;
use crate::logical::{ColumnId, Context, Generate, Node, Plan};
use crate::physical::{Dataflow, Generator, StageInput, StageOutput, Step};
use crate::signature::OperatorSignature;

pub(crate) struct Lowered {
    pub(crate) dataflow: Dataflow,
    pub(crate) schema: SchemaRef,
    /// The position in the job of each source that the dataflow numbers.
    pub(crate) sources: Vec<usize>,
    /// The same for tables.
    pub(crate) tables: Vec<usize>,
    pub(crate) evicts_by_watermark: bool,
    pub(crate) warnings: Vec<String>,
    pub(crate) signature: StateSignature,
}

struct Lowering<'l> {
    job: &'l Job,
    context: &'l Context<'l>,
    mode: OutputMode,
    late_schema: Option<&'l SchemaRef>,
    meanings: Meanings<'l>,
    dataflow: Dataflow,
    sources: Vec<usize>,
    tables: Vec<usize>,
    evicts_by_watermark: bool,
    warnings: Vec<String>,
    signatures: Vec<OperatorSignature>,
}

/// Lowers a pruned plan whose result is these named columns.
pub(crate) fn lower(
    plan: &Plan,
    result: &[(String, ColumnId)],
    mode: OutputMode,
    late_schema: Option<&SchemaRef>,
    job: &Job,
    context: &Context<'_>,
) -> Result<Lowered> {
    let mut lowering = Lowering {
        job,
        context,
        mode,
        late_schema,
        meanings: Meanings::new(context, &job.secrets),
        dataflow: Dataflow::default(),
        sources: Vec::new(),
        tables: Vec::new(),
        evicts_by_watermark: false,
        warnings: Vec::new(),
        signatures: Vec::new(),
    };
    let mut flow = lowering.flow(plan)?;
    let schema = result_schema(result, context);
    flow.project(result.iter().map(|&(_, column)| (column, context.column(column))).collect(), schema.clone());
    flow.close(StageOutput::Result, &mut lowering.dataflow);
    let Lowering { dataflow, sources, tables, evicts_by_watermark, warnings, signatures, .. } = lowering;
    Ok(Lowered {
        dataflow,
        schema,
        sources,
        tables,
        evicts_by_watermark,
        warnings,
        signature: StateSignature::new(signatures),
    })
}

fn result_schema(result: &[(String, ColumnId)], context: &Context<'_>) -> SchemaRef {
    let field = |(name, column): &(String, ColumnId)| {
        let field = Field::new(name, context.data_type(*column).clone(), true);
        context.interval(*column).into_iter().fold(field, |field, interval| interval.mark(field))
    };
    Arc::new(Schema::new(result.iter().map(field).collect::<Vec<_>>()))
}

impl Lowering<'_> {
    fn flow(&mut self, plan: &Plan) -> Result<Flow> {
        match &plan.node {
            Node::Source(..) | Node::Table(..) | Node::OneRow => Ok(self.scan(plan)),
            Node::Union(columns) => self.union(plan, columns),
            Node::Join(join) => self.join(plan, join),
            Node::Aggregate(aggregate) => self.aggregate(plan, aggregate),
            Node::Deduplicate { keys, within } => self.deduplicate(plan, keys, *within),
            Node::Limit { offset, count } => self.limit(plan, *offset, *count),
            Node::Sort(order) => self.sort(plan, order, 0, None),
            Node::Analytic(analytic) => self.analytic(plan, analytic),
            Node::Repartition { partitions, keys } => self.repartition(plan, *partitions, keys),
            Node::Keyed(call) => self.keyed(plan, call),
            Node::BatchWindow(window) => self.batch_window(plan, *window),
            Node::Filter(_)
            | Node::Extend(_)
            | Node::Generate(_)
            | Node::Windows(_)
            | Node::Watermark(_)
            | Node::OnlyEvery(_) => {
                let flow = self.flow(&plan.inputs[0])?;
                self.step(plan, flow)
            }
        }
    }

    fn scan(&mut self, plan: &Plan) -> Flow {
        let all = plan.node.adds();
        let (columns, layout): (Vec<_>, Vec<_>) =
            all.iter().enumerate().filter(|(_, id)| plan.output.contains(id)).unzip();
        match plan.node {
            Node::Source(index, _) => {
                all.iter().for_each(|&column| self.meanings.set(column, self.context.name(column).to_lowercase()));
                let mut flow =
                    Flow::new(StageInput::Source { source: number(&mut self.sources, index), columns }, layout);
                flow.upstream.sources.insert(self.job.sources[index].name.clone());
                flow
            }
            Node::Table(index, _) => {
                for &column in &all {
                    self.meanings.set(
                        column,
                        format!("{}.{}", self.job.tables[index].name, self.context.name(column)).to_lowercase(),
                    );
                }
                Flow::new(StageInput::Table { table: number(&mut self.tables, index), columns }, layout)
            }
            _ => Flow::new(StageInput::OneRow, layout),
        }
    }

    fn step(&mut self, plan: &Plan, mut flow: Flow) -> Result<Flow> {
        let context = self.context;
        match &plan.node {
            Node::Filter(conjuncts) => {
                self.narrow(&mut flow, &plan.inputs[0]);
                flow.add(Step::Filter(flow.place(&context.connect("and", conjuncts)?)));
            }
            Node::Extend(columns) => {
                columns.iter().for_each(|(column, value)| self.meanings.define(*column, value));
                let kept = flow.layout.iter().filter(|column| plan.output.contains(column));
                let columns: Vec<_> =
                    kept.map(|&column| (column, context.column(column))).chain(columns.iter().cloned()).collect();
                let schema = self.schema(columns.iter().map(|(column, _)| column));
                flow.project(columns, schema);
            }
            Node::Generate(generate) => self.generate(plan, generate, &mut flow),
            Node::Windows(window) => {
                self.narrow(&mut flow, &plan.inputs[0]);
                self.meanings.set(window.column, self.meanings.of_window(window));
                let time = flow.place(&window.time);
                flow.layout.push(window.column);
                flow.add(Step::Windows { time, spec: window.spec, schema: self.schema(&flow.layout) });
            }
            Node::Watermark(watermark) => {
                flow.upstream.has_watermark = true;
                flow.add(Step::Watermark {
                    watermark: watermark.index,
                    time: flow.place(&context.column(watermark.column)),
                });
            }
            Node::OnlyEvery(every) => flow.add(Step::OnlyEvery(*every)),
            _ => {}
        }
        Ok(flow)
    }

    fn generate(&mut self, plan: &Plan, generate: &Generate, flow: &mut Flow) {
        self.meanings.define_generated(generate);
        let collection = flow.place(&generate.collection);
        let keep;
        (keep, flow.layout) = flow.layout.iter().enumerate().filter(|(_, column)| plan.output.contains(column)).unzip();
        flow.layout.extend(plan.node.adds());
        let (position, schema) = (generate.position.is_some(), self.schema(&flow.layout));
        flow.add(Step::Generate(Generator {
            collection,
            keep,
            position,
            inline: generate.inline,
            outer: generate.outer,
            schema,
        }));
    }

    fn union(&mut self, plan: &Plan, columns: &[(ColumnId, Vec<ColumnId>)]) -> Result<Flow> {
        let schema = self.schema(columns.iter().map(|(column, _)| column));
        let mut union = Flow::default();
        for (position, input) in plan.inputs.iter().enumerate() {
            let mut flow = self.flow(input)?;
            flow.project(
                columns.iter().map(|(column, taken)| (*column, self.context.column(taken[position]))).collect(),
                schema.clone(),
            );
            union.merge(flow);
        }
        columns.iter().for_each(|(column, taken)| self.meanings.define_union(*column, taken));
        Ok(union)
    }

    /// Drops the columns that are no longer needed, before a step that would copy them.
    fn narrow(&self, flow: &mut Flow, plan: &Plan) {
        let kept: Vec<_> = flow.layout.iter().copied().filter(|column| plan.output.contains(column)).collect();
        if kept.len() < flow.layout.len() {
            flow.project(
                kept.iter().map(|&column| (column, self.context.column(column))).collect(),
                self.schema(&kept),
            );
        }
    }

    fn schema<'c>(&self, columns: impl IntoIterator<Item = &'c ColumnId>) -> SchemaRef {
        schema(
            columns.into_iter().map(|&column| (self.context.name(column).to_owned(), self.context.data_type(column))),
        )
    }
}

/// The position of an item in a list, to which it is added if it is new.
fn number<T: PartialEq>(list: &mut Vec<T>, item: T) -> usize {
    list.iter().position(|known| *known == item).unwrap_or_else(|| {
        list.push(item);
        list.len() - 1
    })
}
