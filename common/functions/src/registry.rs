//! Functions by name.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fmt::{self, Debug};
use std::sync::Arc;

use arrow::datatypes::DataType;
use tidewheel_error::{Error, ErrorKind, Result};

use crate::errors::{refusal, shortened};
use crate::{Binding, Expr, Session, operators, scalar};

/// Built-in functions: their names, with aliases separated by spaces, and their binders.
pub(crate) type Table = &'static [(&'static str, fn(Binding<'_>) -> Result<Expr>)];

/// Names that only the planner calls, for syntax that is not a function call.
const SYNTAX: [&str; 10] =
    ["and", "or", "not", "in", "between", "case", "case_value", "get_item", "div", "arrays_zip_named"];

type Binder = dyn Fn(Binding<'_>) -> Result<Expr> + Send + Sync;

#[derive(Clone)]
enum Entry {
    BuiltIn(fn(Binding<'_>) -> Result<Expr>),
    Registered(Arc<Binder>),
}

/// Scalar functions and operators, by lower-case name. Cloning is cheap.
#[derive(Clone)]
pub struct FunctionRegistry {
    entries: Arc<HashMap<Cow<'static, str>, Entry>>,
}

impl FunctionRegistry {
    /// Spark's operators and functions. Nothing is prepared until a function is called.
    pub fn spark() -> Self {
        let functions = operators::TABLES.iter().chain(scalar::TABLES).copied().flatten();
        let entries = functions
            .flat_map(|&(names, bind)| names.split(' ').map(move |name| (Cow::Borrowed(name), Entry::BuiltIn(bind))));
        Self { entries: Arc::new(entries.collect()) }
    }

    /// Adds a function, in place of any of that name. `binder` is called once for each call in a query.
    pub fn register(&mut self, name: &str, binder: impl Fn(Binding<'_>) -> Result<Expr> + Send + Sync + 'static) {
        Arc::make_mut(&mut self.entries).insert(name.to_lowercase().into(), Entry::Registered(Arc::new(binder)));
    }

    /// Whether there is a function or an operator of this name, in any case.
    pub fn contains(&self, name: &str) -> bool {
        self.entries.contains_key(name.to_lowercase().as_str())
    }

    /// The functions' names in order, without the operators.
    pub fn names(&self) -> Vec<&str> {
        let names = self.entries.keys().map(Cow::as_ref);
        let mut names: Vec<_> =
            names.filter(|name| name.starts_with(char::is_alphabetic) && !SYNTAX.contains(name)).collect();
        names.sort_unstable();
        names
    }

    /// The name that `name` is most likely a misspelling of.
    pub fn nearest(&self, name: &str) -> Option<&str> {
        let name = shortened(name).to_lowercase();
        let distances = self.names().into_iter().map(|known| (strsim::damerau_levenshtein(known, &name), known));
        distances.min().filter(|(distance, _)| *distance <= name.len().div_ceil(3)).map(|(_, known)| known)
    }

    /// Applies a function or an operator: casts the arguments as Spark would, and computes a call on constants.
    pub fn call(&self, name: &str, arguments: Vec<Expr>, session: &Session) -> Result<Expr> {
        let name = name.to_lowercase();
        let entry = self.entries.get(name.as_str()).ok_or_else(|| self.unknown(&name))?;
        let is_lambda = |argument: &Expr| matches!(argument, Expr::Lambda { .. });
        if arguments.iter().any(is_lambda) && !scalar::takes_lambdas(&name) {
            return Err(scalar::unexpected_lambda(&name));
        }
        let binding = Binding { name: &name, arguments, session, registry: self };
        let bound = match entry {
            Entry::BuiltIn(bind) => bind(binding),
            Entry::Registered(bind) => bind(binding),
        };
        bound.map_err(
            |error| if error.kind() == ErrorKind::Failed { error.with_kind(ErrorKind::Refused) } else { error },
        )
    }

    /// The types of the `count` parameters of a lambda that follows the `earlier` arguments in a call of `name`.
    pub fn lambda_parameters(
        &self,
        name: &str,
        earlier: &[Expr],
        count: usize,
        session: &Session,
    ) -> Result<Vec<DataType>> {
        let name = name.to_lowercase();
        if !self.contains(&name) {
            return Err(self.unknown(&name));
        }
        scalar::lambda_parameters(&Binding { name: &name, arguments: earlier.to_vec(), session, registry: self }, count)
    }

    fn unknown(&self, name: &str) -> Error {
        let advice = match self.nearest(name) {
            Some(nearest) => format!("Did you mean `{nearest}`?"),
            None => "docs/functions.md lists the functions".to_owned(),
        };
        refusal("UNRESOLVED_ROUTINE", format_args!("unknown function `{}`. {advice}", shortened(name)))
    }
}

impl Default for FunctionRegistry {
    fn default() -> Self {
        Self::spark()
    }
}

impl Debug for FunctionRegistry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "FunctionRegistry({} names)", self.entries.len())
    }
}
