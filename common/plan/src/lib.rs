//! Spark SQL to logical plan to streaming checks to stages.
//!
//! [`compile`] takes one query of a job through these modules, in this order:
//!
//! | Module | Makes | Because |
//! | --- | --- | --- |
//! | `syntax` | a syntax tree | |
//! | `analyze` | a `logical` plan | names, types and defaults must be Spark's |
//! | `streaming` | a refusal, or nothing | a query that cannot be right must not start |
//! | `optimize` | a better logical plan | where a filter stands decides which rows move the watermark |
//! | `lower` | the [`physical`] plan, and the [`StateSignature`] | executors run stages, and a checkpoint outlives a job's text |
//!
//! Only `catalog` and `analyze::declared` know of jobs. Expressions are typed and evaluated by `tidewheel_functions`.
//! Compiling writes nothing, and is deterministic.

mod analyze;
mod catalog;
mod compile;
mod describe;
mod explain;
mod logical;
mod lower;
mod optimize;
pub mod physical;
mod pinning;
mod settings;
mod signature;
mod sinks;
mod streaming;
mod syntax;
#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};

pub use compile::{check, compile};
pub use explain::explain;
pub use physical::QueryPlan;
pub use pinning::{infer_schemas, pin_schemas};
pub use settings::session;
pub use signature::StateSignature;
pub use syntax::MAX_NESTING;
use tidewheel_aggregates::AggregateRegistry;
use tidewheel_connectors::ConnectorRegistry;
use tidewheel_functions::FunctionRegistry;

/// All that a job can name: what comes with Tidewheel, and what a user's program has added.
#[derive(Clone, Debug)]
pub struct Extensions {
    /// Scalar functions.
    pub functions: FunctionRegistry,
    /// Aggregate functions.
    pub aggregates: AggregateRegistry,
    /// Sources, tables and sinks.
    pub connectors: ConnectorRegistry,
    /// The lower-case names of the scalar functions that make rows. Each gives an array with a struct for each row.
    pub table_functions: BTreeSet<String>,
    /// Functions with state for each key, by lower-case name.
    pub keyed: BTreeMap<String, physical::Keyed>,
}

impl Default for Extensions {
    fn default() -> Self {
        let mut functions = FunctionRegistry::spark();
        tidewheel_codec::register(&mut functions);
        Self {
            functions,
            aggregates: AggregateRegistry::spark(),
            connectors: ConnectorRegistry::built_in(),
            table_functions: BTreeSet::new(),
            keyed: BTreeMap::new(),
        }
    }
}
