//! The job's sources, tables and views, and what the job file adds to their rows.

use std::rc::Rc;
use std::time::Duration;

use arrow::datatypes::{DataType, FieldRef, SchemaRef};
use tidewheel_error::Result;
use tidewheel_functions::types;
use tidewheel_job::{BatchWindowSpec, Deduplication, Extent, OutputMode, Place, Trigger, WatermarkSpec, suggestion};

use super::scope::{self, Reach, same_name};
use super::{Analyzer, Field, Frame, Relation};
use crate::catalog::Statement;
use crate::logical::{ColumnId, Node, Origin, Plan, Role, Watermark};
use crate::physical::{BatchWindow, WatermarkPlan};

/// The most batches that a batch window holds, or slides by.
const MAX_WINDOW_BATCHES: u64 = 1_000_000;

impl Analyzer<'_> {
    /// The source, table or earlier view of this name.
    pub(super) fn declared(&mut self, name: &str, offset: usize) -> Result<Relation> {
        let job = &self.catalog.job;
        if let Some(index) = job.sources.iter().position(|source| same_name(&source.name, name)) {
            let (spec, source) = (&job.sources[index], self.catalog.source(index)?);
            let owner = format!("source `{}`", spec.name).into();
            let rows = self.scan(offset, &source.schema(), source.metadata(), |ids| Node::Source(index, ids))?;
            let rows = self.watermark(rows, &spec.name, spec.watermark.as_ref(), &owner)?;
            return self.deduplicate(rows, spec.deduplication.as_ref(), &owner);
        }
        if let Some(index) = job.tables.iter().position(|table| same_name(&table.name, name)) {
            let table = self.catalog.table(index)?;
            return self.scan(offset, &table.schema(), None, |ids| Node::Table(index, ids));
        }
        let earlier = if let Statement::View(index) = self.frame.statement { index } else { job.views.len() };
        match job.views.iter().position(|view| same_name(&view.name, name)) {
            Some(index) if index < earlier => self.view(index),
            Some(_) => {
                Err(self.error(offset, format_args!("a view sees only the views above it, and `{name}` is not one")))
            }
            None => {
                let sources = job.sources.iter().map(|source| source.name.as_str());
                let tables = job.tables.iter().map(|table| table.name.as_str());
                let views = job.views[..earlier].iter().map(|view| view.name.as_str());
                let ctes = self.frame.ctes.iter().map(|cte| cte.alias.name.value.as_str());
                let hint = suggestion(name, sources.chain(tables).chain(views).chain(ctes));
                Err(self.error(offset, format_args!("there is no source, table or view named `{name}`{hint}")))
            }
        }
    }

    fn scan(
        &mut self,
        offset: usize,
        schema: &SchemaRef,
        metadata: Option<FieldRef>,
        node: impl FnOnce(Vec<ColumnId>) -> Node,
    ) -> Result<Relation> {
        let columns = schema.fields().iter().map(|field| (field, Reach::Any));
        let mut fields: Vec<Field> = Vec::new();
        for (field, reach) in columns.chain(metadata.iter().map(|field| (field, Reach::Named))) {
            let column = self.context.add_column(field.name(), field.data_type(), Role::default());
            let is_shadowed = reach == Reach::Named && fields.iter().any(|other| same_name(&other.name, field.name()));
            let name = if is_shadowed { format!("_{}", field.name()) } else { field.name().clone() };
            fields.push(Field { reach, ..Field::new(name, column) });
        }
        let plan = self.plan(offset, node(fields.iter().map(|field| field.column).collect()), Vec::new())?;
        Ok(Relation { plan, fields })
    }

    pub(super) fn view(&mut self, index: usize) -> Result<Relation> {
        let spec = &self.catalog.job.views[index];
        let owner = format!("view `{}`", spec.name).into();
        let mut rows = self.statement(Statement::View(index))?;
        if let Some(keyed) = &spec.keyed {
            rows = self.call_keyed(rows, index, keyed, &owner)?;
        }
        let rows = self.watermark(rows, &spec.name, spec.watermark.as_ref(), &owner)?;
        let rows = self.deduplicate(rows, spec.deduplication.as_ref(), &owner)?;
        let Some(window) = &spec.batch_window else { return Ok(rows) };
        if !rows.plan.streams {
            return Err(window.place.error("a batch window needs a stream, but this view reads only static data"));
        }
        let length = self.batches(window.length, window)?;
        let node = Node::BatchWindow(BatchWindow { length, slide: self.batches(window.slide, window)? });
        Ok(Relation { plan: Plan::new(node, vec![rows.plan], origin(&window.place, &owner)), ..rows })
    }

    /// The SQL of a view or a query.
    pub(super) fn statement(&mut self, statement: Statement) -> Result<Relation> {
        let caller = std::mem::replace(&mut self.frame, Frame::new(self.catalog, statement));
        let rows = self.query(self.catalog.syntax(statement));
        let per_batch = std::mem::replace(&mut self.frame, caller).per_batch;
        let mut rows = rows?;

        // An aggregate makes rows out of none, so it has to be told when a batch window below it does not fire.
        let repeats_rows = matches!(statement, Statement::Query(index)
            if self.catalog.job.queries[index].output_mode != OutputMode::Append);
        if per_batch || repeats_rows {
            let mut slides = Vec::new();
            collect_slides(&rows.plan, repeats_rows, &mut slides);
            rows.plan = slides.into_iter().fold(rows.plan, |plan, slide| plan.then(Node::OnlyEvery(slide)));
        }
        Ok(rows)
    }

    fn batches(&self, extent: Extent, window: &BatchWindowSpec) -> Result<u64> {
        let count = match (extent, self.trigger) {
            (Extent::Batches(count), _) => count.into(),
            (Extent::Time(_), None) => 1,
            (Extent::Time(time), Some(Trigger::Interval(interval))) => {
                if !time.as_micros().is_multiple_of(interval.as_micros()) {
                    return Err(window.place.error(format_args!(
                        "a batch window's length and slide must be multiples of the trigger interval, \
                         and {time:?} is no multiple of {interval:?}"
                    )));
                }
                time.as_micros() / interval.as_micros()
            }
            (Extent::Time(_), Some(_)) => {
                return Err(window.place.error(
                    "a batch window given in time needs a query whose trigger is an interval; set one, such as \
                     trigger = \"10 seconds\", or count batches, as in batch_window = { length = 3, slide = 1 }",
                ));
            }
        };
        let count = u64::try_from(count).ok().filter(|&count| count <= MAX_WINDOW_BATCHES);
        count.ok_or_else(|| {
            window.place.error(format_args!("a batch window is limited to {MAX_WINDOW_BATCHES} batches"))
        })
    }

    fn watermark(
        &mut self,
        mut rows: Relation,
        name: &str,
        spec: Option<&WatermarkSpec>,
        owner: &Rc<str>,
    ) -> Result<Relation> {
        let Some(spec) = spec else { return Ok(rows) };
        let time = declared_column(&rows, &spec.column, &spec.place, owner)?;
        let data_type = self.context.data_type(time).clone();
        if data_type != types::timestamp() {
            let cure = match data_type {
                DataType::Int32 | DataType::Int64 => "timestamp_seconds() or timestamp_millis()",
                DataType::Struct(_) => "the name of one of its fields",
                _ => "CAST(... AS TIMESTAMP)",
            };
            return Err(spec.place.error(format_args!(
                "a watermark's column must be a TIMESTAMP, but `{}` is {}; make one in a view with {cure}, and put the \
                 watermark on that view",
                spec.column,
                types::sql_name(&data_type)
            )));
        }
        if !rows.plan.streams {
            return Ok(rows);
        }
        if rows.plan.has_watermark() {
            return Err(spec.place.error(format_args!(
                "{owner} reads rows that already have a watermark, and a second cannot be put over it; keep one of them"
            )));
        }

        let watermarks = &mut self.context.watermarks;
        let index = watermarks.iter().position(|watermark| watermark.name == name).unwrap_or(watermarks.len());
        if index == watermarks.len() {
            let millis = |duration: Duration| duration.as_millis() as i64;
            watermarks.push(WatermarkPlan {
                name: name.to_owned(),
                column: spec.column.clone(),
                delay_ms: millis(spec.delay),
                max_future_ms: spec.max_future.map(millis),
                idle_timeout_ms: spec.idle_timeout.map(millis),
            });
        }
        // The column gets a new id, because below this point it is not yet event time.
        let column =
            self.context.add_column(&spec.column, &data_type, Role { watermark: Some(index), is_session: false });
        rows.fields.iter_mut().filter(|field| field.column == time).for_each(|field| field.column = column);
        let row = rows.visible().map(|field| (field.name.clone(), field.column)).collect();
        let input = rows.plan.extend(vec![(column, self.context.column(time))]);
        let plan =
            Plan::new(Node::Watermark(Watermark { index, column, row }), vec![input], origin(&spec.place, owner));
        Ok(Relation { plan, fields: rows.fields })
    }

    fn deduplicate(&mut self, rows: Relation, spec: Option<&Deduplication>, owner: &Rc<str>) -> Result<Relation> {
        let Some(spec) = spec else { return Ok(rows) };
        let named = spec.columns.iter().map(|name| declared_column(&rows, name, &spec.place, owner));
        let mut keys = if spec.columns.is_empty() { rows.columns() } else { named.collect::<Result<_>>()? };
        keys.sort_unstable();
        keys.dedup();
        let within = rows.columns().into_iter().find(|&column| self.context.is_event_time(column));
        if spec.within_watermark && within.is_none() && rows.plan.streams {
            return Err(spec.place.error(format_args!(
                "drop_duplicates_within_watermark needs a column with a watermark, and {owner} has none; add \
                 watermark = {{ column = ..., delay = ... }}, or select the column that has one"
            )));
        }
        let node = Node::Deduplicate { keys, within: within.filter(|_| spec.within_watermark) };
        Ok(Relation { plan: Plan::new(node, vec![rows.plan], origin(&spec.place, owner)), ..rows })
    }
}

pub(super) fn origin(place: &Place, owner: &Rc<str>) -> Origin {
    let place = place.clone();
    Origin { blame: Rc::new(move |message| place.error(message)), owner: owner.clone(), per_batch: false }
}

pub(super) fn declared_column(rows: &Relation, name: &str, place: &Place, owner: &str) -> Result<ColumnId> {
    let name = name.strip_prefix('`').and_then(|name| name.strip_suffix('`')).unwrap_or(name);
    let found = scope::named(&rows.fields, name).map_err(|message| place.error(message))?;
    found.map(|field| field.column).ok_or_else(|| {
        let hint = if name.contains('.') {
            "; to use a nested field, select it in a view first".to_owned()
        } else {
            suggestion(name, rows.visible().map(|field| field.name.as_str()))
        };
        place.error(format_args!("{owner} has no column `{name}`{hint}"))
    })
}

/// The slides of the batch windows that feed a plan.
fn collect_slides(plan: &Plan, through_state: bool, slides: &mut Vec<u64>) {
    match plan.node {
        Node::BatchWindow(BatchWindow { slide, .. }) if slide > 1 && !slides.contains(&slide) => slides.push(slide),
        Node::BatchWindow(_) => {}
        _ if !through_state && (plan.is_streaming_aggregate() || plan.is_stream_join() || plan.is_keyed()) => {}
        _ => plan.inputs.iter().for_each(|input| collect_slides(input, through_state, slides)),
    }
}
