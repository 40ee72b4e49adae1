//! Which queries can run on a stream, in which output modes.
//!
//! As in Spark, the plan is judged as it was written, before it is optimized. Each refusal says why the query cannot
//! be right, and what would make it run.

pub(crate) mod join;

use tidewheel_error::Result;
use tidewheel_job::{OutputMode, QuerySpec};

use self::join::JoinParts;
use crate::logical::{Aggregate, Context, Grouping, Join, Node, Plan};
use crate::physical::JoinKind;

const PER_BATCH: &str = "set per_batch = true to work on each batch by itself";

pub(crate) fn check(plan: &Plan, query: &QuerySpec, context: &Context<'_>) -> Result<()> {
    if !plan.streams {
        return Err(query.place.error("this query reads no stream; select from one of the job's [sources]"));
    }
    if query.output_mode == OutputMode::Complete && !query.per_batch && !has_aggregate(plan) {
        return Err(query.place.error(
            "complete mode needs an aggregate, or it would keep and repeat every row for ever; \
             set output_mode = \"append\", or add a GROUP BY",
        ));
    }
    let checker = Checker { mode: query.output_mode, context };
    plan.nodes().filter(|plan| plan.spans_batches()).try_for_each(|plan| checker.node(plan))
}

pub(crate) fn has_aggregate(plan: &Plan) -> bool {
    plan.nodes().any(Plan::is_streaming_aggregate)
}

struct Checker<'c> {
    mode: OutputMode,
    context: &'c Context<'c>,
}

impl Checker<'_> {
    fn node(&self, plan: &Plan) -> Result<()> {
        let mode = self.mode;
        if mode != OutputMode::Append && self.would_misread_updates(plan) && plan.inputs.iter().any(has_aggregate) {
            return Err(plan.refuse(format_args!(
                "in {mode} mode an aggregate emits a group again and again, and this step would take each time for a new \
                 row; set output_mode = \"append\" and group by a window with a watermark, or split this into two jobs"
            )));
        }
        let refusal = match &plan.node {
            Node::Aggregate(aggregate) => return self.aggregate(plan, aggregate),
            Node::Join(join) => return self.join(plan, join),
            Node::Union(_) if plan.inputs.iter().any(|input| !input.streams) => {
                format!(
                    "a stream and static data cannot be stacked, since the static rows would come again in every batch; \
                         read them as a source too, or {PER_BATCH}"
                )
            }
            Node::Sort(_) if mode != OutputMode::Complete || !has_aggregate(plan) => {
                format!(
                    "a stream has no end, so it cannot be sorted; sort an aggregate with output_mode = \"complete\", or {PER_BATCH}"
                )
            }
            Node::Limit { offset: 1.., .. } => format!("OFFSET cannot be used on a stream; remove it, or {PER_BATCH}"),
            Node::Limit { .. } if mode == OutputMode::Update => {
                format!(
                    "LIMIT cannot be used in update mode, where a row may come again; use append or complete mode, or {PER_BATCH}"
                )
            }
            Node::Analytic(_) => format!(
                "a function with OVER needs all rows of its partition, and a stream has no end; \
                 use GROUP BY window(...) instead, or {PER_BATCH}"
            ),
            _ => return Ok(()),
        };
        Err(plan.refuse(refusal))
    }

    fn would_misread_updates(&self, plan: &Plan) -> bool {
        match &plan.node {
            Node::Aggregate(_) | Node::Keyed(_) => true,
            Node::Deduplicate { keys, within } => {
                within.is_some() || keys.iter().any(|&key| self.context.is_event_time(key))
            }
            _ => plan.is_stream_join(),
        }
    }

    fn aggregate(&self, plan: &Plan, aggregate: &Aggregate) -> Result<()> {
        if aggregate.calls.iter().any(|call| call.distinct) {
            return Err(plan.refuse(format_args!(
                "an aggregate with DISTINCT cannot be used on a stream; use approx_count_distinct() or size(collect_set()), \
                 put drop_duplicates on a view before it, or {PER_BATCH}"
            )));
        }
        if self.mode == OutputMode::Update && matches!(aggregate.grouping, Grouping::Session(_)) {
            return Err(plan.refuse(
                "session windows cannot be used in update mode, since merging two sessions would take back rows already \
                 emitted; set output_mode = \"append\" with a watermark, or \"complete\"",
            ));
        }
        if self.mode != OutputMode::Append || aggregate.group_columns().any(|key| self.context.is_event_time(key)) {
            return Ok(());
        }
        let subject = if aggregate.calls.is_empty() { "DISTINCT" } else { "an aggregate" };
        let cure = match (self.context.watermarks.first().filter(|_| plan.has_watermark()), &aggregate.grouping) {
            (None, _) => {
                "there is no watermark to say when that is; add watermark = { column = ..., delay = ... } to the \
                          source or view and group by a window of that column"
                    .to_owned()
            }
            (Some(watermark), Grouping::Keys) => format!(
                "no key here has the watermark; add window({}, '10 minutes') or that column itself to the keys",
                watermark.column
            ),
            (Some(watermark), _) => {
                format!(
                    "this window is not over the column with the watermark; use `{}` itself, unchanged",
                    watermark.column
                )
            }
        };
        let other = if aggregate.calls.is_empty() { ", or use drop_duplicates on a view" } else { "" };
        Err(plan.refuse(format_args!(
            "in append mode {subject} emits a group only once it is final, and {cure}. Or set output_mode = \"update\" or \
             \"complete\"{other}"
        )))
    }

    fn join(&self, plan: &Plan, join: &Join) -> Result<()> {
        let refusal = match (plan.inputs[0].streams, plan.inputs[1].streams, join.kind) {
            (true, true, _) => return self.stream_join(plan, join),
            (true, false, JoinKind::Right | JoinKind::Full) | (false, true, JoinKind::Left | JoinKind::Full) => {
                "this join keeps the static rows that have no match, but on a stream a match may always still come; \
                 keep only the stream's side, as in `stream LEFT JOIN table`"
            }
            (false, true, JoinKind::Semi | JoinKind::Anti | JoinKind::Mark) => {
                "static rows cannot be tested against a stream, since the answer is never final; put the stream on the left"
            }
            _ => return Ok(()),
        };
        Err(plan.refuse(format_args!("{refusal}, or {PER_BATCH}")))
    }

    fn stream_join(&self, plan: &Plan, join: &Join) -> Result<()> {
        let (mode, kind) = (self.mode, join::kind_name(join.kind));
        let waiting: &[usize] = match join.kind {
            JoinKind::Inner => &[],
            JoinKind::Left | JoinKind::Semi => &[0],
            JoinKind::Right => &[1],
            JoinKind::Full => &[0, 1],
            JoinKind::Anti | JoinKind::Mark => {
                return Err(plan.refuse(format_args!(
                    "a stream cannot be tested for having no match in another; use a LEFT JOIN with a time bound and keep \
                     the rows whose right side IS NULL, or {PER_BATCH}"
                )));
            }
        };
        let is_outer = !matches!(join.kind, JoinKind::Inner | JoinKind::Semi);
        if mode == OutputMode::Complete || mode == OutputMode::Update && is_outer {
            return Err(plan.refuse(format_args!(
                "this {kind} join of two streams cannot run in {mode} mode; set output_mode = \"append\""
            )));
        }
        let parts = JoinParts::of(plan, join);
        if parts.time_key(self.context).is_some()
            || waiting.iter().all(|&side| parts.range(side, self.context).is_some())
        {
            return Ok(());
        }
        Err(plan.refuse(format_args!(
            "this {kind} join of two streams must know when a row can no longer be matched, and nothing here tells it; \
             give both sides a watermark, and either join on equal windows or bound one time by the other in ON, as in \
             `r.ts BETWEEN l.ts AND l.ts + INTERVAL 1 HOUR`"
        )))
    }
}
