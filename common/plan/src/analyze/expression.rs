//! Expressions. The function registry types and coerces them; this finds what each piece of syntax is.

use arrow::datatypes::DataType;
use sqlparser::ast::{self, AccessExpr, CastKind, Function, InTarget, LambdaFunction, Value};
use tidewheel_error::Result;
use tidewheel_functions::{CastMode, Expr, IntervalFields, cast_named, get_field, literal, types};
use tidewheel_job::nearest;

use super::Analyzer;
use super::binder::Binder;
use super::naming::own_name;
use super::scope::Reach;
use crate::logical::expression::is_within;
use crate::syntax::{self, MAX_NESTING, node};

/// How many nodes an expression may have beyond four for each byte of its SQL, and how many parts a type may have.
/// Both can double at each level, as in `nullif(nullif(...))` or `struct(s, s)`.
const MAX_GROWTH: usize = 20_000;

impl<'a> Binder<'_, 'a> {
    pub(super) fn bind(&mut self, expr: &'a ast::Expr) -> Result<Expr> {
        if self.analyzer.expression_depth > MAX_NESTING {
            return Err(self.analyzer.error(node::position(expr), syntax::too_deep()));
        }
        self.analyzer.expression_nodes += 1;
        self.analyzer.expression_depth += 1;
        let bound = self.bind_node(expr);
        self.analyzer.expression_depth -= 1;
        bound
    }

    /// Binds arguments, of which a star stands for several.
    pub(super) fn bind_all(&mut self, arguments: &[&'a ast::Expr]) -> Result<Vec<Expr>> {
        let mut bound = Vec::new();
        arguments.iter().try_for_each(|argument| self.bind_argument(argument, &mut bound))?;
        Ok(bound)
    }

    fn bind_argument(&mut self, argument: &'a ast::Expr, bound: &mut Vec<Expr>) -> Result<()> {
        match self.star_argument(argument) {
            Some(columns) => bound.extend(columns?.into_iter().map(|(_, column)| column)),
            None => bound.push(self.bind(argument)?),
        }
        Ok(())
    }

    pub(super) fn condition(&mut self, expr: &'a ast::Expr) -> Result<Expr> {
        let condition = self.bind(expr)?;
        match condition.data_type() {
            DataType::Boolean => Ok(condition),
            DataType::Null => Ok(literal::typed_null(&DataType::Boolean)),
            other => {
                let message = format!("a condition must be BOOLEAN, but this is {}", types::sql_name(other));
                Err(self.analyzer.error(node::position(expr), message))
            }
        }
    }

    pub(super) fn call(&self, name: &str, arguments: Vec<Expr>, offset: usize) -> Result<Expr> {
        let call = self.analyzer.at(offset, self.context().call(name, arguments.clone()))?;
        self.check_growth(&call, offset)?;
        self.analyzer.check_intervals_kept(&arguments, call.data_type(), offset)?;
        Ok(call)
    }

    pub(super) fn check_growth(&self, expr: &Expr, offset: usize) -> Result<()> {
        let written = self.analyzer.frame.statement.sql(&self.analyzer.catalog.job).text.len();
        let mut parts = MAX_GROWTH;
        if !is_within(expr, MAX_GROWTH + 4 * written) {
            Err(self
                .analyzer
                .error(offset, "this expression is too large once it is written out; name its parts in views"))
        } else if !type_fits(expr.data_type(), MAX_NESTING, &mut parts) {
            let message =
                format!("this value's type is nested more than {MAX_NESTING} deep or has over {MAX_GROWTH} parts");
            Err(self.analyzer.error(offset, message))
        } else {
            Ok(())
        }
    }

    fn bind_node(&mut self, expr: &'a ast::Expr) -> Result<Expr> {
        let offset = node::position(expr);
        let session = self.context().session;
        let bound = match expr {
            ast::Expr::CompoundIdentifier(parts) => return self.name(parts),
            ast::Expr::Identifier(name) => return self.name(std::slice::from_ref(name)),
            ast::Expr::Function(function) => return self.function(function, offset),
            ast::Expr::CompoundFieldAccess { root, access_chain } => {
                let root = self.bind(root)?;
                return access_chain.iter().try_fold(root, |value, access| match access {
                    AccessExpr::Dot(ast::Expr::Identifier(name)) => self.field(value, name),
                    _ => Err(self.analyzer.unsupported(offset, "this kind of subscript")),
                });
            }
            ast::Expr::Subquery(query) => return self.scalar_subquery(query, offset),
            ast::Expr::Exists { subquery, .. } => return self.exists(subquery, offset),
            ast::Expr::In { expr, target: InTarget::Subquery(query), negated, .. } => {
                return self.in_subquery(expr, query, *negated, offset);
            }
            ast::Expr::Value(value) => match &value.value {
                Value::Number(text, _) => literal::number(text),
                Value::SingleQuotedString(text) => Ok(literal::string(text)),
                Value::Boolean(value) => Ok(literal::boolean(*value)),
                _ => Ok(literal::null()),
            },
            ast::Expr::Prefixed { prefix, value } => match (prefix.value.as_str(), node::as_string(value)) {
                ("INTERVAL", text) => literal::interval(text.unwrap_or_default()),
                (name, text) => literal::typed(name, text.unwrap_or_default(), &session),
            },
            ast::Expr::Cast { kind, expr, data_type: ast::DataType::Custom(name, _), .. } => {
                let mode = if *kind == CastKind::TryCast { CastMode::Try } else { session.cast_mode() };
                let value = self.bind(expr)?;
                let cast = cast_named(self.context().with_interval(value), node::last_part(name), mode, &session);
                return self.analyzer.at(node::name_start(name), cast);
            }
            ast::Expr::Lambda(_) => {
                return Err(self.analyzer.error(offset, "a lambda can only be passed to a function such as transform"));
            }
            ast::Expr::Named { name, .. } => {
                return Err(self.analyzer.error(node::offset(name.span.start), "a name cannot be given here"));
            }
            _ => return Err(self.analyzer.error(offset, "this cannot be used as a value")),
        };
        self.analyzer.at(offset, bound)
    }

    fn function(&mut self, function: &'a Function, offset: usize) -> Result<Expr> {
        let (name, arguments) = (node::last_part(&function.name), node::arguments(function));
        let extensions = self.context().extensions;
        if let Some(over) = &function.over {
            return self.analytic(function, over, offset);
        }
        if extensions.aggregates.contains(name) || extensions.aggregates.is_analytic_only(name) {
            return self.aggregate(function, offset);
        }
        let has_clause = function.filter.is_some() || function.null_treatment.is_some();
        if extensions.functions.contains(name)
            && (has_clause || node::is_distinct(function) || !function.within_group.is_empty())
        {
            let message =
                format!("{name} is no aggregate, so it takes no DISTINCT, FILTER, WITHIN GROUP or IGNORE NULLS");
            return Err(self.analyzer.error(offset, message));
        }
        match name {
            "window" => self.time_window(&arguments, offset),
            "session_window" => self.session_window(&arguments, offset),
            "window_time" => self.window_time(&arguments, offset),
            "grouping" | "grouping_id" => self.grouping_flags(name, &arguments, offset),
            "input_file_name" if arguments.is_empty() => self.input_file_name(offset),
            "struct" | "arrays_zip" => self.with_field_names(name, &arguments, offset),
            "like any" | "like all" | "ilike any" | "ilike all" => {
                let (operator, quantifier) = name.split_once(' ').unwrap_or_default();
                let bound = self.bind_all(&arguments)?;
                let tests = bound[1..]
                    .iter()
                    .map(|pattern| self.call(operator, vec![bound[0].clone(), pattern.clone()], offset));
                let tests: Vec<_> = tests.collect::<Result<_>>()?;
                let any = self.context().connect(if quantifier == "any" { "or" } else { "and" }, &tests)?;
                self.check_growth(&any, offset)?;
                Ok(any)
            }
            _ if self.is_generator(name) => Err(self.analyzer.error(
                offset,
                format_args!("{name} makes rows, so it must stand alone in the select list or in a LATERAL VIEW"),
            )),
            _ if !extensions.functions.contains(name) => {
                let own = ["window", "session_window", "window_time", "explode", "posexplode", "inline", "stack"];
                let known = extensions.functions.names().into_iter().chain(extensions.aggregates.names()).chain(own);
                let hint = nearest(name, known).map(|known| format!("; did you mean `{known}`?")).unwrap_or_default();
                Err(self.analyzer.error(offset, format_args!("there is no function `{name}`{hint}")))
            }
            _ => {
                let mut bound = Vec::new();
                for argument in arguments {
                    match argument {
                        ast::Expr::Lambda(lambda) => bound.push(self.lambda(name, &bound, lambda, offset)?),
                        _ => self.bind_argument(argument, &mut bound)?,
                    }
                }
                self.call(name, bound, offset)
            }
        }
    }

    fn lambda(&mut self, function: &str, earlier: &[Expr], lambda: &'a LambdaFunction, offset: usize) -> Result<Expr> {
        let context = self.context();
        let types =
            context.extensions.functions.lambda_parameters(function, earlier, lambda.params.len(), &context.session);
        let types = self.analyzer.at(offset, types)?;
        let outer = self.variables.len();
        for (parameter, data_type) in lambda.params.iter().zip(types) {
            let id = self.variables.len() as u32;
            self.variables.push((&parameter.name.value, Expr::Variable { id, data_type }));
        }
        let ids = (outer as u32..self.variables.len() as u32).collect();
        let body = self.bind(&lambda.body);
        self.variables.truncate(outer);
        Ok(Expr::lambda(ids, body?))
    }

    /// The functions whose fields are named after their arguments.
    fn with_field_names(&mut self, function: &str, arguments: &[&'a ast::Expr], offset: usize) -> Result<Expr> {
        let mut named = Vec::new();
        for argument in arguments {
            let columns = match (self.star_argument(argument), argument) {
                (Some(columns), _) => columns?,
                (None, ast::Expr::Named { expr, name }) => vec![(name.value.clone(), self.bind(expr)?)],
                (None, _) => {
                    let position = named.len() / 2;
                    let numbered =
                        if function == "struct" { format!("col{}", position + 1) } else { position.to_string() };
                    vec![(own_name(argument).map_or(numbered, str::to_owned), self.bind(argument)?)]
                }
            };
            named.extend(columns.into_iter().flat_map(|(name, value)| [literal::string(&name), value]));
        }
        self.call(if function == "struct" { "named_struct" } else { "arrays_zip_named" }, named, offset)
    }

    fn input_file_name(&self, offset: usize) -> Result<Expr> {
        let mut found = self.fields.iter().filter(|field| field.reach == Reach::Named);
        match (found.next(), found.next()) {
            (Some(metadata), None) => {
                // The two differ in Spark: `file:/a` in the metadata is `file:///a` here.
                let path = self.analyzer.at(offset, get_field(self.context().column(metadata.column), "file_path"))?;
                self.call(
                    "regexp_replace",
                    vec![path, literal::string("^file:/+"), literal::string("file:///")],
                    offset,
                )
            }
            _ => Err(self.analyzer.error(offset, "input_file_name() needs exactly one file source in its FROM clause")),
        }
    }
}

impl Analyzer<'_> {
    /// Refuses to nest an interval that has only some of its type's fields.
    pub(super) fn check_intervals_kept(&self, arguments: &[Expr], result: &DataType, offset: usize) -> Result<()> {
        let value = |argument: &Expr| match argument {
            Expr::Lambda { body, .. } => self.context.with_interval(Expr::clone(body)),
            _ => self.context.with_interval(argument.clone()),
        };
        self.at(offset, IntervalFields::check_kept(&arguments.iter().map(value).collect::<Vec<_>>(), result))
    }
}

fn type_fits(data_type: &DataType, depth: usize, parts: &mut usize) -> bool {
    let Some(left) = parts.checked_sub(1) else { return false };
    *parts = left;
    let mut fits = |nested: &DataType| depth > 0 && type_fits(nested, depth - 1, parts);
    match data_type {
        DataType::List(element) => fits(element.data_type()),
        DataType::Struct(fields) => fields.iter().all(|field| fits(field.data_type())),
        _ => types::map_types(data_type).is_none_or(|(key, value)| fits(key) && fits(value)),
    }
}
