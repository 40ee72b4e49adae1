//! A job and its plans, for people to read.

use std::fmt::{self, Display, Write};

use arrow::datatypes::{DataType, Schema};
use tidewheel_error::{Error, Result};
use tidewheel_functions::{Expr, types};
use tidewheel_job::Job;

use crate::analyze::analyze;
use crate::catalog::Statement;
use crate::compile::{check_all, with_catalog};
use crate::physical::{
    Dataflow, Emit, Grouping, OperatorKind, OperatorPlan, QueryPlan, Stage, StageInput, StageOutput, Step,
    WatermarkPlan,
};
use crate::streaming::join::kind_name;
use crate::{Extensions, describe};

/// An expression's text is cut short after this many bytes.
const MAX_SHOWN_BYTES: usize = 200;

/// Checks a job, and describes it: the columns of each source, table and view and whether it streams, and for each
/// query the stages and what bounds each operator's state.
pub fn explain(job: &Job, extensions: &Extensions) -> Result<String> {
    with_catalog(job, extensions, |catalog| {
        let plans = check_all(catalog)?;
        let mut text = format!("job {}\n", job.name);
        for (index, source) in job.sources.iter().enumerate() {
            let schema = catalog.source(index)?.schema();
            text +=
                &format!("\nsource {} ({}, streaming)\n{}", source.name, source.connector.format, Columns::of(&schema));
        }
        for (index, table) in job.tables.iter().enumerate() {
            let schema = catalog.table(index)?.schema();
            text += &format!("\ntable {} ({}, static)\n{}", table.name, table.connector.format, Columns::of(&schema));
        }
        for (index, view) in job.views.iter().enumerate() {
            let (rows, context) = analyze(catalog, Statement::View(index))?;
            let columns = rows.visible().map(|field| {
                (field.name.as_str(), context.data_type(field.column), context.is_event_time(field.column))
            });
            let kind = if rows.plan.streams { "streaming" } else { "static" };
            text += &format!("\nview {} ({kind})\n{}", view.name, Columns(columns.collect()));
        }
        plans.iter().try_for_each(|plan| write!(text, "\n{plan}")).map_err(Error::internal)?;
        Ok(job.redact(&text))
    })
}

/// Names, types, and which are event time.
struct Columns<'a>(Vec<(&'a str, &'a DataType, bool)>);

impl<'a> Columns<'a> {
    fn of(schema: &'a Schema) -> Self {
        Self(schema.fields().iter().map(|field| (field.name().as_str(), field.data_type(), false)).collect())
    }
}

impl Display for Columns<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.iter().try_for_each(|(name, data_type, is_event_time)| {
            writeln!(f, "  {name} {}{}", types::sql_name(data_type), if *is_event_time { " (event time)" } else { "" })
        })
    }
}

/// The columns, the stages and the operators. Constants are shown, so redact it with the job's secrets.
impl Display for QueryPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "query {} ({} mode, trigger: {})", self.name, self.output_mode, self.trigger)?;
        write!(f, "{}", Columns::of(&self.schema))?;
        let sinks: Vec<_> = self.sinks.iter().map(|sink| sink.name.as_str()).collect();
        Printer {
            plan: self,
            dataflow: &self.dataflow,
            indent: "  ",
            result: &format!("write to {}", sinks.join(", ")),
        }
        .print(f)?;
        self.warnings.iter().try_for_each(|warning| writeln!(f, "  warning: {warning}"))
    }
}

struct Printer<'a> {
    plan: &'a QueryPlan,
    dataflow: &'a Dataflow,
    indent: &'a str,
    /// What becomes of the dataflow's result.
    result: &'a str,
}

impl Printer<'_> {
    fn print(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (number, stage) in self.dataflow.stages.iter().enumerate() {
            if let StageInput::Operator(operator) = stage.input {
                self.operator(f, operator)?;
            }
            writeln!(f, "{}stage {}", self.indent, number + 1)?;
            self.stage(f, stage)?;
        }
        Ok(())
    }

    fn stage(&self, f: &mut fmt::Formatter<'_>, stage: &Stage) -> fmt::Result {
        let indent = self.indent;
        let pick = |schema: &Schema, columns: &[usize]| -> Vec<String> {
            columns
                .iter()
                .map(|&at| schema.fields().get(at).map_or("_metadata", |field| field.name()).to_owned())
                .collect()
        };
        let (input, mut columns) = match &stage.input {
            StageInput::Source { source, columns } => {
                let source = &self.plan.sources[*source];
                (format!("source {}", source.name), pick(&source.source.schema(), columns))
            }
            StageInput::Table { table, columns } => {
                let table = &self.plan.tables[*table];
                (format!("table {}", table.name), pick(&table.table.schema(), columns))
            }
            StageInput::OneRow => ("one row".to_owned(), Vec::new()),
            StageInput::Operator(at) => (format!("operator {}", at + 1), names(&self.dataflow.operators[*at].schema)),
        };
        writeln!(f, "{indent}  read {input} [{}]", columns.join(", "))?;
        for step in &stage.steps {
            let (line, schema) = self.step(step, &columns);
            writeln!(f, "{indent}  {line}")?;
            if let Step::Lookup(lookup) = step {
                let indent = &format!("{indent}    ");
                Printer { plan: self.plan, dataflow: &lookup.table, indent, result: "keep in memory" }.print(f)?;
            }
            columns = schema.map_or(columns, names);
        }
        match stage.output {
            StageOutput::Result => writeln!(f, "{indent}  {}", self.result),
            StageOutput::Operator { operator, input } => {
                let keys = names(&self.dataflow.operators[operator].inputs[input].key_schema);
                writeln!(f, "{indent}  shuffle by [{}] to operator {}", keys.join(", "), operator + 1)
            }
        }
    }

    /// A step in words, and the columns after it if they change.
    fn step<'s>(&self, step: &'s Step, columns: &[String]) -> (String, Option<&'s Schema>) {
        let text =
            |expr: &Expr| describe::expression(expr, &|at| columns.get(at).cloned().unwrap_or_default(), &shortened);
        match step {
            Step::Filter(condition) => (format!("filter {}", text(condition)), None),
            Step::Project { columns, schema } => {
                let items = columns.iter().map(text).zip(names(schema));
                let items: Vec<_> = items
                    .map(|(value, name)| if value == name { name } else { format!("{value} AS {name}") })
                    .collect();
                (format!("project [{}]", items.join(", ")), Some(schema))
            }
            Step::Generate(generator) => (format!("explode {}", text(&generator.collection)), Some(&generator.schema)),
            Step::Windows { time, spec, schema } => {
                (format!("assign {}", describe::window(&text(time), *spec)), Some(schema))
            }
            Step::Watermark { watermark, .. } => {
                let WatermarkPlan { name, column, delay_ms, .. } = &self.plan.watermarks[*watermark];
                (format!("watermark of {name}: {column} less {}", describe::duration(delay_ms * 1000)), None)
            }
            Step::Lookup(lookup) => {
                let keys: Vec<_> = lookup.keys.iter().map(text).collect();
                (
                    format!("{} join by [{}] to static data:", kind_name(lookup.kind), keys.join(", ")),
                    Some(&lookup.schema),
                )
            }
            Step::OnlyEvery(every) => (format!("pass rows only once every {every} batches"), None),
        }
    }

    fn operator(&self, f: &mut fmt::Formatter<'_>, position: usize) -> fmt::Result {
        let (indent, operator) = (self.indent, &self.dataflow.operators[position]);
        writeln!(f, "{indent}operator {}: {}", position + 1, operator_text(operator))?;
        match operator.state.as_ref().map(|state| (&state.name, &state.bound)) {
            Some((name, Some(bound))) => writeln!(f, "{indent}  state {name} is bounded: {bound}")?,
            Some((name, None)) => writeln!(f, "{indent}  state {name} is unbounded: it is never evicted")?,
            None => writeln!(f, "{indent}  no state")?,
        }
        if operator.hold_back_ms > 0 && operator.state.is_some() {
            writeln!(
                f,
                "{indent}  joins hold its watermark back by {}",
                describe::duration(operator.hold_back_ms * 1000)
            )?;
        }
        Ok(())
    }
}

fn operator_text(operator: &OperatorPlan) -> String {
    match &operator.kind {
        OperatorKind::Aggregate(aggregate) => {
            let calls: Vec<_> = aggregate.calls.iter().map(|call| call.name.as_str()).collect();
            let grouping = match aggregate.grouping {
                Grouping::Keys => String::new(),
                Grouping::Window(spec) => format!(" in each {}", describe::window("time", spec)),
                Grouping::Session { .. } => " in each session".to_owned(),
                Grouping::Batches(window) => format!(" over {}", describe::batch_window(window)),
            };
            let emitted = match aggregate.emit {
                Emit::Closed => "each group once it is final",
                Emit::Touched => "the groups that had input",
                Emit::All => "every group",
            };
            format!("aggregate [{}]{grouping}, emitting {emitted}", calls.join(", "))
        }
        OperatorKind::Deduplicate => "drop duplicates".to_owned(),
        OperatorKind::Join(join) => {
            let [left, right] = [0, 1].map(|side| names(&operator.inputs[side].schema).join(", "));
            format!("{} join of [{left}] and [{right}]", kind_name(join.kind))
        }
        OperatorKind::Limit { count, .. } => format!("limit {count}"),
        OperatorKind::Sort { limit: Some(limit), .. } => format!("sort, and keep the first {limit}"),
        OperatorKind::Sort { .. } => "sort".to_owned(),
        OperatorKind::Analytic(_) => "functions with OVER".to_owned(),
        OperatorKind::Repartition(_) => "repartition".to_owned(),
        OperatorKind::Keyed(keyed) => format!("keyed function {}", keyed.name),
        OperatorKind::BatchWindow(window) => format!("batch window of {}", describe::batch_window(*window)),
    }
}

fn names(schema: &Schema) -> Vec<String> {
    schema.fields().iter().map(|field| field.name().clone()).collect()
}

/// Cuts between parts and never inside a constant, where half of a secret would escape being redacted.
fn shortened(text: String) -> String {
    if text.len() > MAX_SHOWN_BYTES { "...".to_owned() } else { text }
}
