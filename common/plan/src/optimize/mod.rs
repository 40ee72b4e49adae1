//! Rewriting a logical plan.
//!
//! Three of Spark's optimizations change a streaming query's results, so they are followed closely. A filter that moves
//! below a watermark hides its rows from that watermark. An outer join that is removed no longer holds rows back. An
//! event-time column that is pruned away no longer makes rows late. The other passes change only the cost.

mod batch_window;
mod facts;
mod filters;
mod implied;
mod late_rows;
mod outer_joins;
mod prune;
mod reuse;
mod subqueries;

use arrow::datatypes::SchemaRef;
use tidewheel_error::{Error, Result};
use tidewheel_job::Job;

use crate::logical::{Columns, Context, Plan};
use crate::physical::WatermarkPolicy;

/// Optimizes a plan whose result is the columns `needed`. Every node's `output` is then filled in.
pub(crate) fn optimize(
    plan: Plan,
    needed: &Columns,
    late_schema: Option<&SchemaRef>,
    job: &Job,
    policy: WatermarkPolicy,
    context: &mut Context<'_>,
) -> Result<Plan> {
    let simplify = |plan| {
        let plan = subqueries::push(filters::push(plan, Vec::new(), context)?);
        Ok::<_, Error>(outer_joins::remove_unused(plan, policy))
    };
    let plan = simplify(filters::infer(simplify(plan)?, context)?)?;
    let mut plan = batch_window::keep_partial_results(plan, &|table| job.tables[table].refresh.is_some());
    if let Some(schema) = late_schema {
        plan = late_rows::carry(plan, schema, context)?.0;
    }
    let plan = reuse::compute_once(prune::prune(plan, needed.clone()), context)?;
    Ok(prune::prune(plan, needed.clone()))
}
