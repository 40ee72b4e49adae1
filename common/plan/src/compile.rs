//! The way from a job to a query's plan.

use std::collections::BTreeSet;

use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_job::{Job, Trigger};

use crate::analyze::{Relation, analyze};
use crate::catalog::{Catalog, Statement};
use crate::logical::Node;
use crate::physical::{QueryPlan, SourcePlan, TablePlan};
use crate::{Extensions, lower, optimize, sinks, streaming};

/// Enough for the deepest SQL that the limits allow, in a debug build. Only the pages that are used cost memory.
const STACK_BYTES: usize = 256 << 20;

/// Compiles one query. A mistake is a refusal that points into the job file and shows no secret.
pub fn compile(job: &Job, query: &str, extensions: &Extensions) -> Result<QueryPlan> {
    let index = job.queries.iter().position(|spec| spec.name == query);
    let index = index.ok_or_else(|| Error::refused(format_args!("job `{}` has no query `{query}`", job.name)))?;
    with_catalog(job, extensions, |catalog| compile_query(catalog, index))
}

/// Compiles every query, and checks the sources, tables and views that none of them reads.
pub fn check(job: &Job, extensions: &Extensions) -> Result<Vec<QueryPlan>> {
    with_catalog(job, extensions, check_all)
}

pub(crate) fn check_all(catalog: &Catalog<'_>) -> Result<Vec<QueryPlan>> {
    let job = &catalog.job;
    (0..job.sources.len()).try_for_each(|index| catalog.source(index).map(drop))?;
    (0..job.tables.len()).try_for_each(|index| catalog.table(index).map(drop))?;
    (0..job.views.len()).try_for_each(|index| analyze(catalog, Statement::View(index)).map(drop))?;
    (0..job.queries.len()).map(|index| compile_query(catalog, index)).collect()
}

/// Runs `work` on a stack of known size, whatever thread calls.
pub(crate) fn with_catalog<T: Send>(
    job: &Job,
    extensions: &Extensions,
    work: impl FnOnce(&Catalog<'_>) -> Result<T> + Send,
) -> Result<T> {
    let result = std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().name("compile".to_owned()).stack_size(STACK_BYTES);
        let guarded = || Error::catch_panic("compiling the job", || work(&Catalog::new(job, extensions)?));
        thread
            .spawn_scoped(scope, guarded)?
            .join()
            .unwrap_or_else(|_| Err(Error::internal("the compiler's thread died")))
    });
    result.map_err(|error| match error.kind() {
        ErrorKind::Transient | ErrorKind::Internal => job.redact_error(error),
        ErrorKind::Refused | ErrorKind::Failed => job.redact_error(error).with_kind(ErrorKind::Refused),
    })
}

fn compile_query(catalog: &Catalog<'_>, index: usize) -> Result<QueryPlan> {
    let (job, settings) = (&catalog.job, &catalog.settings);
    let spec = &job.queries[index];
    let (rows, mut context) = analyze(catalog, Statement::Query(index))?;
    let result: Vec<_> = rows.visible().map(|field| (field.name.clone(), field.column)).collect();
    let Relation { plan, .. } = rows;
    streaming::check(&plan, spec, &context)?;

    let late_schema = sinks::late_schema(spec, &plan, &context)?;
    let has_batch_window = plan.nodes().any(|plan| matches!(plan.node, Node::BatchWindow(_)));
    let visits_every_key =
        plan.nodes().any(|plan| matches!(&plan.node, Node::Keyed(call) if call.function.shape.every_key));
    let needed = result.iter().map(|(_, column)| *column).collect();
    let mentioned: BTreeSet<usize> = plan.sources().collect();
    let plan = optimize::optimize(plan, &needed, late_schema.as_ref(), job, settings.watermark_policy, &mut context)?;
    let mut lowered = lower::lower(&plan, &result, spec.output_mode, late_schema.as_ref(), job, &context)?;
    // As in Spark, a source whose rows turn out not to be needed still makes batches.
    lowered.sources.extend(mentioned.difference(&plan.sources().collect()));

    let source = |&index: &usize| {
        let spec = &job.sources[index];
        // Only a source with no path of its own can be a receiver, which has to serve all of its readers.
        let is_shared = job.queries.len() > 1 && spec.connector.path.is_none();
        let source =
            if is_shared { catalog.shared_source(index, readers(catalog, index)) } else { catalog.source(index) };
        Ok(SourcePlan { name: spec.name.clone(), format: spec.connector.format.clone(), source: source? })
    };
    let table = |&index: &usize| {
        let spec = &job.tables[index];
        Ok(TablePlan { name: spec.name.clone(), refresh: spec.refresh, table: catalog.table(index)? })
    };
    Ok(QueryPlan {
        name: spec.name.clone(),
        output_mode: spec.output_mode,
        trigger: spec.trigger,
        partitions: settings.partitions,
        key_groups: settings.key_groups,
        sources: lowered.sources.iter().map(source).collect::<Result<_>>()?,
        tables: lowered.tables.iter().map(table).collect::<Result<_>>()?,
        watermarks: context.watermarks.clone(),
        watermark_policy: settings.watermark_policy,
        evicts_by_watermark: lowered.evicts_by_watermark && settings.runs_without_data,
        runs_every_interval: (has_batch_window || visits_every_key) && matches!(spec.trigger, Trigger::Interval(_)),
        dataflow: lowered.dataflow,
        sinks: sinks::open(catalog, spec, &lowered.schema, late_schema)?,
        schema: lowered.schema,
        warnings: lowered.warnings.iter().map(|warning| job.redact(warning)).collect(),
        signature: lowered.signature,
    })
}

/// The names of the queries that read a source.
fn readers(catalog: &Catalog<'_>, source: usize) -> Vec<String> {
    let reads = |index: usize| {
        analyze(catalog, Statement::Query(index)).is_ok_and(|(rows, _)| rows.plan.sources().any(|read| read == source))
    };
    catalog
        .job
        .queries
        .iter()
        .enumerate()
        .filter(|(index, _)| reads(*index))
        .map(|(_, query)| query.name.clone())
        .collect()
}
