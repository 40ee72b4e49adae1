//! Aggregate functions by name.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use tidewheel_error::{Error, Result};
use tidewheel_functions::{Expr, FunctionRegistry, Session};

use crate::arguments::Arguments;
use crate::{AggregateFunction, AnalyticCall, CallSpec, Over, analytic, functions};

/// A function, and the expressions whose values its accumulators take.
pub type Resolved = (Arc<dyn AggregateFunction>, Vec<Expr>);

type Resolver = Arc<dyn Fn(&mut Arguments<'_>) -> Result<Resolved> + Send + Sync>;

/// The aggregate and analytic functions that SQL can call. Names are case-insensitive.
#[derive(Clone)]
pub struct AggregateRegistry {
    aggregates: BTreeMap<String, Resolver>,
}

impl AggregateRegistry {
    /// Spark's functions.
    pub fn spark() -> Self {
        let entries =
            functions::BUILT_IN.iter().map(|&(name, resolve)| (name.to_owned(), Arc::new(resolve) as Resolver));
        Self { aggregates: entries.collect() }
    }

    /// Adds an aggregate function, in place of any of the same name. `resolve` checks and casts a call's arguments.
    pub fn register(
        &mut self,
        name: &str,
        resolve: impl Fn(Vec<Expr>, &Session) -> Result<Resolved> + Send + Sync + 'static,
    ) {
        let resolver = move |arguments: &mut Arguments<'_>| resolve(arguments.all(), arguments.session());
        self.aggregates.insert(name.to_lowercase(), Arc::new(resolver));
    }

    /// Whether this is an aggregate function.
    pub fn contains(&self, name: &str) -> bool {
        self.aggregates.contains_key(&name.to_lowercase())
    }

    /// Whether this is a function such as `rank`, which can only be called with `OVER`.
    pub fn is_analytic_only(&self, name: &str) -> bool {
        analytic::NAMES.contains(&name.to_lowercase().as_str())
    }

    /// The names of all aggregate functions, then those of the functions that need `OVER`.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.aggregates.keys().map(String::as_str).chain(analytic::NAMES.iter().copied())
    }

    /// [`resolve_call`](Self::resolve_call) for a call with no `WITHIN GROUP` clause.
    pub fn resolve(
        &self,
        name: &str,
        arguments: Vec<Expr>,
        distinct: bool,
        ignore_nulls: bool,
        session: &Session,
    ) -> Result<Resolved> {
        let call = CallSpec { name: name.to_owned(), arguments, distinct, ignore_nulls, within_group: Vec::new() };
        self.resolve_call(&call, session)
    }

    /// Checks a call of an aggregate function. The expressions that it returns are cast to the types that the
    /// function takes. Constant arguments, such as a percentile's fraction, are part of the function instead.
    pub fn resolve_call(&self, call: &CallSpec, session: &Session) -> Result<Resolved> {
        let Some(resolve) = self.aggregates.get(&call.name.to_lowercase()) else {
            let reason = if self.is_analytic_only(&call.name) { "needs an OVER clause" } else { "is not an aggregate" };
            return Err(Error::refused(format_args!("the function {} {reason}", call.name)));
        };
        let mut arguments = Arguments::new(call, session);
        let (function, inputs) = resolve(&mut arguments)?;
        arguments.refuse_unused_clauses()?;
        if arguments.is_distinct() {
            return Ok((functions::distinct(function, &inputs)?, inputs));
        }
        Ok((function, inputs))
    }

    /// Checks a call with an `OVER` clause. The caller computes the returned expressions as columns of the rows,
    /// and puts their positions in [`AnalyticCall::arguments`].
    pub fn resolve_analytic(
        &self,
        call: &CallSpec,
        over: &Over,
        functions: &FunctionRegistry,
        session: &Session,
    ) -> Result<(AnalyticCall, Vec<Expr>)> {
        analytic::resolve(self, call, over, functions, session)
    }
}

impl Default for AggregateRegistry {
    fn default() -> Self {
        Self::spark()
    }
}

impl fmt::Debug for AggregateRegistry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_set().entries(self.aggregates.keys()).finish()
    }
}
