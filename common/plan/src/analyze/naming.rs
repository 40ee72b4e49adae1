//! The names that Spark gives to columns that have no alias.

use arrow::array::AsArray;
use arrow::datatypes::DataType;
use sqlparser::ast::{
    self, AccessExpr, CastKind, Function, OrderBySort, Value, WindowFrame, WindowFrameBound, WindowSpec, WindowType,
};
use tidewheel_functions::{literal, types};

use super::binder::Binder;
use super::scope::{self, same_name};
use crate::syntax::node;

/// How Spark shows every variable of a lambda.
const VARIABLE: &str = "namedlambdavariable()";

/// The arguments that Spark fills in, and so shows: the function, how many are written, and the rest.
const DEFAULTS: &[(&str, usize, &str)] = &[
    ("aggregate", 3, "lambdafunction(namedlambdavariable(), namedlambdavariable())"),
    ("approx_percentile", 2, "10000"),
    ("bround", 1, "0"),
    ("from_unixtime", 1, "yyyy-MM-dd HH:mm:ss"),
    ("lag", 1, "1, NULL"),
    ("lag", 2, "NULL"),
    ("lead", 1, "1, NULL"),
    ("lead", 2, "NULL"),
    ("listagg", 1, "NULL"),
    ("locate", 2, "1"),
    ("lpad", 2, " "),
    ("mask", 1, "X, x, n, NULL"),
    ("months_between", 2, "true"),
    ("overlay", 3, "-1"),
    ("percentile", 2, "1"),
    ("percentile_approx", 2, "10000"),
    ("position", 2, "1"),
    ("reduce", 3, "lambdafunction(namedlambdavariable(), namedlambdavariable())"),
    ("regexp_extract", 2, "1"),
    ("regexp_extract_all", 2, "1"),
    ("regexp_instr", 2, "0"),
    ("regexp_replace", 3, "1"),
    ("replace", 2, ""),
    ("round", 1, "0"),
    ("rpad", 2, " "),
    ("sort_array", 1, "true"),
    ("split", 2, "-1"),
    ("str_to_map", 1, ",, :"),
    ("str_to_map", 2, ":"),
    ("string_agg", 1, "NULL"),
    ("substr", 2, "2147483647"),
    ("substring", 2, "2147483647"),
    ("to_unix_timestamp", 1, "yyyy-MM-dd HH:mm:ss"),
    ("unix_timestamp", 1, "yyyy-MM-dd HH:mm:ss"),
];

/// The functions that Spark shows in capitals.
const CAPITALS: &[&str] = &[
    "acos",
    "acosh",
    "asin",
    "asinh",
    "atan",
    "atan2",
    "atanh",
    "cbrt",
    "ceil",
    "cos",
    "cosh",
    "cot",
    "csc",
    "degrees",
    "e",
    "exp",
    "expm1",
    "floor",
    "hypot",
    "log10",
    "log1p",
    "log2",
    "pi",
    "power",
    "radians",
    "regexp",
    "regexp_like",
    "rlike",
    "sec",
    "signum",
    "sin",
    "sinh",
    "sqrt",
    "tan",
    "tanh",
];

/// The functions that are casts, which Spark shows as their argument alone.
const CASTS: &[&str] = &[
    "bigint",
    "binary",
    "boolean",
    "date",
    "decimal",
    "double",
    "float",
    "int",
    "smallint",
    "string",
    "timestamp",
    "tinyint",
];

/// The name of a column or a field, which an expression that is nothing more keeps.
pub(super) fn own_name(expr: &ast::Expr) -> Option<&str> {
    match expr {
        ast::Expr::Identifier(name) => Some(&name.value),
        ast::Expr::CompoundIdentifier(parts) => parts.last().map(|part| part.value.as_str()),
        ast::Expr::CompoundFieldAccess { access_chain, .. } => match access_chain.last()? {
            AccessExpr::Dot(field) => own_name(field),
            AccessExpr::Subscript(_) => None,
        },
        _ => None,
    }
}

impl Binder<'_, '_> {
    pub(super) fn column_name(&self, expr: &ast::Expr) -> String {
        let namer = Namer { binder: self, variables: Vec::new() };
        let is_column = |parts: &[ast::Ident]| {
            scope::find(&self.fields, parts).ok().flatten().is_some_and(|(_, n)| n == parts.len())
        };
        match expr {
            ast::Expr::CompoundIdentifier(parts) if !namer.is_bare_call(parts) => {
                own_name(expr).unwrap_or_default().to_owned()
            }
            ast::Expr::Cast { expr, .. } if matches!(&**expr, ast::Expr::CompoundIdentifier(parts) if is_column(parts)) => {
                self.column_name(expr)
            }
            _ => namer.text(expr),
        }
    }
}

/// Writes an expression as Spark prints it.
struct Namer<'n, 'b, 'a> {
    binder: &'n Binder<'b, 'a>,
    /// The parameters of the enclosing lambdas.
    variables: Vec<String>,
}

impl Namer<'_, '_, '_> {
    fn is_bare_call(&self, parts: &[ast::Ident]) -> bool {
        parts.len() == 1 && self.binder.name(parts).is_ok_and(|value| value.uses_batch_time())
    }

    fn text(&self, expr: &ast::Expr) -> String {
        match expr {
            ast::Expr::CompoundIdentifier(parts)
                if self.variables.iter().any(|name| same_name(name, &parts[0].value)) =>
            {
                let fields = parts[1..].iter().map(|part| part.value.as_str());
                std::iter::once(VARIABLE).chain(fields).collect::<Vec<_>>().join(".")
            }
            ast::Expr::CompoundIdentifier(parts) if self.is_bare_call(parts) => {
                format!("{}()", parts[0].value.to_lowercase())
            }
            ast::Expr::CompoundIdentifier(parts) => {
                let qualifier =
                    scope::find(&self.binder.fields, parts).ok().flatten().map_or(0, |(_, taken)| taken - 1);
                parts[qualifier..].iter().map(|part| part.value.as_str()).collect::<Vec<_>>().join(".")
            }
            ast::Expr::CompoundFieldAccess { root, .. } => {
                format!("{}.{}", self.text(root), own_name(expr).unwrap_or_default())
            }
            ast::Expr::Value(value) => match &value.value {
                Value::SingleQuotedString(text) => text.clone(),
                Value::Number(text, _) => {
                    literal::number(text).map_or_else(|_| text.clone(), |number| number.to_string())
                }
                other => other.to_string(),
            },
            ast::Expr::Prefixed { prefix, value } => match (prefix.value.as_str(), self.text(value)) {
                ("INTERVAL", text) => self.interval_text(&text).unwrap_or(text),
                ("X", text) => format!("X'{}'", text.to_uppercase()),
                (name, text) => {
                    literal::typed(name, &text, &self.binder.context().session).map_or(text, |value| value.to_string())
                }
            },
            ast::Expr::Cast { kind, expr, data_type: ast::DataType::Custom(name, _), .. } => {
                let written = node::last_part(name);
                let data_type =
                    types::parse_type(written).map_or_else(|_| written.to_uppercase(), |t| types::sql_name(&t));
                format!(
                    "{}({} AS {data_type})",
                    if *kind == CastKind::TryCast { "TRY_CAST" } else { "CAST" },
                    self.text(expr)
                )
            }
            ast::Expr::Function(function) => self.call_text(function),
            ast::Expr::Named { expr, name } => format!("{} AS {}", self.text(expr), name.value),
            ast::Expr::Lambda(lambda) => {
                let parameters = lambda.params.iter().map(|parameter| parameter.name.value.clone());
                let inside = Self { variables: self.variables.iter().cloned().chain(parameters).collect(), ..*self };
                format!(
                    "lambdafunction({}, {})",
                    inside.text(&lambda.body),
                    vec![VARIABLE; lambda.params.len()].join(", ")
                )
            }
            ast::Expr::Subquery(_) => "scalarsubquery()".to_owned(),
            ast::Expr::Exists { .. } => "exists()".to_owned(),
            ast::Expr::In { expr, negated: false, .. } => format!("({} IN (listquery()))", self.text(expr)),
            ast::Expr::In { expr, .. } => format!("(NOT ({} IN (listquery())))", self.text(expr)),
            _ => {
                let columns = self.binder.star_argument(expr).and_then(Result::ok).unwrap_or_default();
                columns.into_iter().map(|(name, _)| name).collect::<Vec<_>>().join(", ")
            }
        }
    }

    fn call_text(&self, function: &Function) -> String {
        let (name, written) = (node::last_part(&function.name), node::arguments(function));
        let is_count_of_rows = name == "count" && matches!(written.as_slice(), [ast::Expr::Wildcard(_)]);
        let mut arguments: Vec<_> = written.iter().map(|argument| self.text(argument)).collect();
        let defaults = DEFAULTS.iter().find(|(known, count, _)| *known == name && *count == arguments.len());
        arguments.extend(defaults.map(|(.., rest)| (*rest).to_owned()));
        let list = arguments.join(", ");
        let call = match (name, arguments.as_slice()) {
            _ if node::is_distinct(function) => format!("{name}(DISTINCT {list})"),
            _ if is_count_of_rows => "count(1)".to_owned(),
            ("window" | "session_window", _) => name.to_owned(),
            (_, [a]) if CASTS.contains(&name) => a.clone(),
            ("array_agg", _) => format!("collect_list({list})"),
            ("ceil" | "floor", [_, _]) => format!("{name}({list})"),
            ("log", [a]) => format!("LOG(E(), {a})"),
            ("log", _) => format!("LOG({list})"),
            ("dateadd", [_, _]) => format!("date_add({list})"),
            ("dateadd" | "date_add", [_, _, _]) => format!("timestampadd({list})"),
            ("datediff" | "date_diff", [_, _, _]) => format!("timestampdiff({list})"),
            ("to_char" | "to_varchar", _) => format!("date_format({list})"),
            ("||", _) => format!("concat({list})"),
            ("!=", [a, b]) => format!("(NOT ({a} = {b}))"),
            ("not", [a]) => format!("(NOT {a})"),
            ("negative", [a]) => format!("(- {a})"),
            ("positive", [a]) => format!("(+ {a})"),
            ("~", [a]) => format!("~{a}"),
            ("isnull", [a]) => format!("({a} IS NULL)"),
            ("isnotnull", [a]) => format!("({a} IS NOT NULL)"),
            ("get_item", [a, b]) if self.is_struct(written[0]) => format!("{a}.{b}"),
            ("get_item", [a, b]) => format!("{a}[{b}]"),
            ("+" | "-", [a, b]) if is_interval(written[1]) && !is_interval(written[0]) => format!("{a} {name} {b}"),
            ("trim", [characters, text]) => format!("TRIM(BOTH {characters} FROM {text})"),
            ("ltrim", [characters, text]) => format!("TRIM(LEADING {characters} FROM {text})"),
            ("rtrim", [characters, text]) => format!("TRIM(TRAILING {characters} FROM {text})"),
            ("and" | "or", [a, b]) => format!("({a} {} {b})", name.to_uppercase()),
            ("like", [a, b]) => format!("{a} LIKE {b}"),
            ("in", [value, rest @ ..]) => format!("({value} IN ({}))", rest.join(", ")),
            ("if", _) => format!("(IF({list}))"),
            ("extract" | "datepart", [field, source]) => format!("{name}({field} FROM {source})"),
            ("case", branches) => case_text(branches, str::to_owned),
            ("case_value", [value, branches @ ..]) => case_text(branches, |when| format!("({value} = {when})")),
            ("from_json" | "from_csv" | "to_json" | "to_csv" | "approx_count_distinct", [a, ..]) => {
                format!("{name}({a})")
            }
            ("first_value" | "last_value", [a]) if function.null_treatment.is_some() => {
                format!("{}({a})", name.trim_end_matches("_value"))
            }
            ("first" | "last" | "first_value" | "last_value" | "any_value", [a, ..]) => format!("{name}({a})"),
            (_, [a, b]) if name == "div" || !name.starts_with(char::is_alphabetic) => format!("({a} {name} {b})"),
            _ if CAPITALS.contains(&name) => format!("{}({list})", name.to_uppercase()),
            _ => format!("{name}({list})"),
        };
        match (&function.filter, &function.over) {
            (Some(filter), _) => format!("{call} FILTER (WHERE {})", self.text(filter)),
            (None, Some(WindowType::WindowSpec(spec))) => {
                format!("{call} OVER ({})", self.over_text(name, &written, spec))
            }
            (None, Some(WindowType::NamedWindow(window))) => match self.binder.named_window(window) {
                Ok(spec) => format!("{call} OVER ({})", self.over_text(name, &written, spec)),
                Err(_) => call,
            },
            (None, None) => call,
        }
    }

    /// An `OVER` clause with its defaults written out.
    fn over_text(&self, function: &str, arguments: &[&ast::Expr], spec: &WindowSpec) -> String {
        let partition: Vec<_> = spec.partition_by.iter().map(|key| self.text(key)).collect();
        let order = spec.order_by.iter().map(|order| {
            let descending = matches!(order.options.sort, Some(OrderBySort::Desc));
            let nulls = if order.options.nulls_first.unwrap_or(!descending) { "FIRST" } else { "LAST" };
            format!("{} {} NULLS {nulls}", self.text(&order.expr), if descending { "DESC" } else { "ASC" })
        });
        let order: Vec<_> = order.collect();
        let bound = |bound: &WindowFrameBound| match bound {
            WindowFrameBound::Preceding(Some(distance)) => format!("{} PRECEDING", self.text(distance)),
            WindowFrameBound::Following(Some(distance)) => format!("{} FOLLOWING", self.text(distance)),
            other => other.to_string(),
        };
        let is_ranking =
            self.binder.context().extensions.aggregates.is_analytic_only(function) && function != "nth_value";
        let frame = match (&spec.window_frame, function) {
            (Some(WindowFrame { units, start_bound, end_bound }), _) => {
                let end = bound(end_bound.as_ref().unwrap_or(&WindowFrameBound::CurrentRow));
                format!("{units} BETWEEN {} AND {end}", bound(start_bound))
            }
            (None, "lag" | "lead") => {
                let distance = arguments.get(1).map_or("1".to_owned(), |distance| self.text(distance));
                let row = format!("{}{distance} FOLLOWING", if function == "lag" { "-" } else { "" });
                format!("ROWS BETWEEN {row} AND {row}")
            }
            (None, _) if order.is_empty() => "ROWS BETWEEN UNBOUNDED PRECEDING AND UNBOUNDED FOLLOWING".to_owned(),
            (None, _) if is_ranking && function != "cume_dist" => {
                "ROWS BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW".to_owned()
            }
            (None, _) => "RANGE BETWEEN UNBOUNDED PRECEDING AND CURRENT ROW".to_owned(),
        };
        let clause = |words: &str, list: Vec<String>| {
            if list.is_empty() { String::new() } else { format!("{words} {} ", list.join(", ")) }
        };
        format!("{}{}{frame}", clause("PARTITION BY", partition), clause("ORDER BY", order))
    }

    fn interval_text(&self, written: &str) -> Option<String> {
        let text = self.binder.context().cast(literal::interval(written).ok()?, &types::STRING).ok()?;
        Some(text.as_literal()?.as_string_view().value(0).to_owned())
    }

    fn is_struct(&self, expr: &ast::Expr) -> bool {
        matches!(expr, ast::Expr::CompoundIdentifier(parts)
            if self.binder.name(parts).is_ok_and(|value| matches!(value.data_type(), DataType::Struct(_))))
    }
}

fn is_interval(expr: &ast::Expr) -> bool {
    matches!(expr, ast::Expr::Prefixed { prefix, .. } if prefix.value == "INTERVAL")
}

fn case_text(branches: &[String], condition: impl Fn(&str) -> String) -> String {
    let parts = branches.chunks(2).map(|branch| match branch {
        [when, then] => format!(" WHEN {} THEN {then}", condition(when)),
        otherwise => format!(" ELSE {}", otherwise.concat()),
    });
    format!("CASE{} END", parts.collect::<String>())
}
