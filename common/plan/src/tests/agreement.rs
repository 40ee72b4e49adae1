//! Scalar expressions against the answers from Spark. `common/functions/spark/ask_spark.py` describes the files.
//!
//! Each expression is computed over a sliced batch of all its rows, row by row if any fails, and for a sample of rows
//! with constants in place of columns, which takes other paths through the binders.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array};
use arrow::compute::{concat, take};
use serde_json::{Value as Json, json};
use sqlparser::ast::{self, AccessExpr, CastKind, SelectItem, SetExpr, Value};
use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_functions::{
    CastMode, EvalContext, Expr, FunctionRegistry, Session, Zone, cast, cast_named, get_field, literal, types,
};

use crate::syntax::{self, node};

const FOLDER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../functions/spark");
const ANSWER: &str = "  => ";
/// For how many of an expression's rows it is also tried with constants.
const CONSTANT_SAMPLES: usize = 3;

/// Binds one expression. The analyzer would need a job and a source for each.
#[derive(Clone)]
struct Scope<'a> {
    functions: &'a FunctionRegistry,
    session: Session,
    names: Vec<(String, Expr)>,
}

impl Scope<'_> {
    fn parse(&self, text: &str) -> Result<Expr> {
        let query =
            syntax::parse(&format!("SELECT {text} AS answer")).map_err(|error| Error::refused(error.message))?;
        let SetExpr::Select(select) = &*query.body else { panic!("{text} is no expression") };
        let [SelectItem::ExprWithAlias { expr, .. }] = &select.projection[..] else {
            panic!("{text} is no expression")
        };
        self.bind(expr)
    }

    fn bind(&self, expr: &ast::Expr) -> Result<Expr> {
        let session = &self.session;
        match expr {
            ast::Expr::CompoundIdentifier(parts) => {
                parts[1..].iter().try_fold(self.name(&parts[0].value), |value, name| get_field(value, &name.value))
            }
            ast::Expr::CompoundFieldAccess { root, access_chain } => {
                access_chain.iter().try_fold(self.bind(root)?, |value, access| match access {
                    AccessExpr::Dot(ast::Expr::Identifier(name)) => get_field(value, &name.value),
                    other => panic!("unexpected {other}"),
                })
            }
            ast::Expr::Value(value) => match &value.value {
                Value::Number(text, _) => literal::number(text),
                Value::SingleQuotedString(text) => Ok(literal::string(text)),
                Value::Boolean(value) => Ok(literal::boolean(*value)),
                _ => Ok(literal::null()),
            },
            ast::Expr::Prefixed { prefix, value } => match (prefix.value.as_str(), node::as_string(value).unwrap()) {
                ("INTERVAL", text) => literal::interval(text),
                (name, text) => literal::typed(name, text, session),
            },
            ast::Expr::Cast { kind, expr, data_type: ast::DataType::Custom(name, _), .. } => {
                let mode = if *kind == CastKind::TryCast { CastMode::Try } else { session.cast_mode() };
                cast_named(self.bind(expr)?, node::last_part(name), mode, session)
            }
            ast::Expr::Named { expr, .. } => self.bind(expr),
            other => {
                let (name, arguments) = node::as_call(other).unwrap_or_else(|| panic!("unexpected {other}"));
                self.call(name, &arguments)
            }
        }
    }

    fn name(&self, name: &str) -> Expr {
        self.names.iter().rfind(|(known, _)| known == name).unwrap_or_else(|| panic!("no column {name}")).1.clone()
    }

    fn call(&self, name: &str, arguments: &[&ast::Expr]) -> Result<Expr> {
        let mut bound = Vec::new();
        for (position, argument) in arguments.iter().enumerate() {
            match (name, argument) {
                ("struct" | "arrays_zip", ast::Expr::Named { name, .. }) => {
                    bound.push(literal::string(&name.value));
                }
                ("struct" | "arrays_zip", ast::Expr::CompoundIdentifier(parts)) => {
                    bound.push(literal::string(&parts.last().unwrap().value))
                }
                ("struct", _) => bound.push(literal::string(&format!("col{}", position + 1))),
                ("arrays_zip", _) => bound.push(literal::string(&position.to_string())),
                _ => {}
            }
            let ast::Expr::Lambda(lambda) = argument else {
                bound.push(self.bind(argument)?);
                continue;
            };
            let types = self.functions.lambda_parameters(name, &bound, lambda.params.len(), &self.session)?;
            let mut inner = self.clone();
            for (parameter, data_type) in lambda.params.iter().zip(types) {
                inner
                    .names
                    .push((parameter.name.value.clone(), Expr::Variable { id: inner.names.len() as u32, data_type }));
            }
            bound.push(Expr::lambda(
                (self.names.len() as u32..inner.names.len() as u32).collect(),
                inner.bind(&lambda.body)?,
            ));
        }
        let name = match name {
            "struct" => "named_struct",
            "arrays_zip" => "arrays_zip_named",
            other => other,
        };
        self.functions.call(name, bound, &self.session)
    }

    /// Each row's value as a string, or the class of its error in an array.
    fn values(&self, expr: &Expr, batch: &RecordBatch) -> Vec<Json> {
        let text = cast(expr.clone(), &types::STRING, self.session.cast_mode(), &self.session).unwrap();
        let context = EvalContext { batch_time_us: 1_700_000_000_000_000 };
        let computed = expr.evaluate(batch, &context).and_then(|array| {
            assert_eq!((array.data_type(), array.len()), (expr.data_type(), batch.num_rows()), "{expr}");
            array.to_data().validate_full().unwrap();
            text.evaluate(batch, &context)
        });
        match computed {
            Ok(array) => array.as_string_view().iter().map(|value| json!(value)).collect(),
            Err(error) if batch.num_rows() == 1 => {
                assert_eq!(error.kind(), ErrorKind::Failed, "{expr}: {error}");
                vec![json!([error.to_string().split(['[', ']', '.']).nth(1)])]
            }
            Err(error) => {
                let rows: Vec<_> =
                    (0..batch.num_rows()).flat_map(|row| self.values(expr, &batch.slice(row, 1))).collect();
                assert!(
                    rows.iter().any(Json::is_array),
                    "{expr} fails for the batch, but for none of its rows: {error}"
                );
                rows
            }
        }
    }

    /// How Tidewheel differs from Spark's answer, if it does.
    fn difference(&self, text: &str, columns: &[(&str, &ArrayRef)], answer: &str) -> Option<String> {
        let batch = combinations(columns);
        let with = |value: &dyn Fn(usize) -> Expr| {
            let names =
                columns.iter().enumerate().map(|(index, (name, _))| ((*name).to_owned(), value(index))).collect();
            Scope { names, ..*self }.parse(text)
        };
        let column = |index: usize| Expr::column(index, batch.column(index).data_type().clone());
        let (data_type, expected) = match answer.split_once(" [") {
            Some((data_type, values)) => (data_type, serde_json::from_str(&format!("[{values}")).unwrap()),
            None => ("refused", vec![json!([""]); batch.num_rows()]),
        };
        // Spark finds some mistakes in constants only when a row needs them, and others while it plans.
        let always_fails = expected.iter().any(Json::is_array) && expected.iter().all(|value| !value.is_string());
        let expr = match with(&column) {
            Err(error) => return (!always_fails).then(|| format!("refused: {error}")),
            Ok(expr) => expr,
        };
        let actual = self.values(&expr, &batch);
        if data_type == "refused" {
            let fails_later = !answer.contains("DATATYPE_MISMATCH") && actual.iter().any(Json::is_array);
            return (!fails_later).then(|| format!("Spark refuses, but got {}", json!(actual)));
        }
        let name = self.functions.call("typeof", vec![expr], &self.session).unwrap();
        if self.values(&name, &batch.slice(0, 1)) != [data_type] {
            return Some(format!("the type is {name}, not {data_type}"));
        }
        let mut results: Vec<_> = actual.into_iter().enumerate().map(|(row, value)| ("columns", row, value)).collect();
        for row in (text.len() % 2..batch.num_rows()).step_by(batch.num_rows().div_ceil(CONSTANT_SAMPLES)) {
            // Through a function, or an integer would count as one that was written, and have fewer digits.
            let constant = |index: usize| {
                self.functions
                    .call("coalesce", vec![Expr::Literal(batch.column(index).slice(row, 1))], &self.session)
                    .unwrap()
            };
            let mixed = |index: usize| if index == row % columns.len() { column(index) } else { constant(index) };
            for (how, expr) in
                [("constants", with(&constant)), ("some constants", with(&mixed))].into_iter().take(columns.len())
            {
                match expr {
                    Ok(expr) => results.push((how, row, self.values(&expr, &batch).swap_remove(row))),
                    Err(_) if expected.iter().any(Json::is_array) => {}
                    Err(error) => results.push((how, row, json!(error.to_string()))),
                }
            }
        }
        let agrees =
            |actual: &Json, expected: &Json| actual == expected || actual.is_array() && *expected == json!([""]);
        let wrong = results.into_iter().filter(|(_, row, value)| !agrees(value, &expected[*row])).take(4);
        let wrong = wrong.map(|(how, row, value)| {
            let inputs: Vec<_> =
                (0..columns.len()).map(|index| Expr::Literal(batch.column(index).slice(row, 1)).to_string()).collect();
            format!("{how} ({}): {value}, not {}", inputs.join(", "), expected[row])
        });
        wrong.reduce(|a, b| format!("{a}; {b}"))
    }
}

/// Every combination of the columns' values, the last changing fastest, as a slice of a longer batch.
fn combinations(columns: &[(&str, &ArrayRef)]) -> RecordBatch {
    let rows: usize = columns.iter().map(|(_, values)| values.len()).product();
    let mut run = rows;
    let mut arrays = Vec::new();
    for (name, values) in columns {
        run /= values.len();
        let positions =
            UInt32Array::from_iter_values((0..rows + 2).map(|row| ((row + rows - 1) / run % values.len()) as u32));
        arrays.push((*name, take(values, &positions, None).unwrap()));
    }
    arrays.push(("unused", Arc::new(UInt32Array::from(vec![0; rows + 2]))));
    RecordBatch::try_from_iter(arrays).unwrap().slice(1, rows)
}

/// The words of an expression, outside its strings.
fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split('\'').step_by(2).flat_map(|code| code.split(|c: char| !c.is_alphanumeric() && c != '_'))
}

fn check(file: &str) {
    let text = std::fs::read_to_string(format!("{FOLDER}/{file}.txt")).unwrap();
    let functions = FunctionRegistry::spark();
    let mut scope = Scope { functions: &functions, session: Session::default(), names: Vec::new() };
    let (mut modes, mut columns, mut differences) = (vec![true], BTreeMap::new(), Vec::new());
    let mut lines = text.split('\n').filter(|line| !line.is_empty() && !line.starts_with('#')).peekable();
    while let Some(line) = lines.next() {
        if let Some(values) = line.strip_prefix("set ansi = ") {
            modes = values.split("; ").map(|mode| mode.parse().unwrap()).collect();
        } else if let Some(zone) = line.strip_prefix("set zone = ") {
            scope.session.time_zone = Zone::parse(zone).unwrap();
        } else if let Some((name, rest)) = line.strip_prefix("let ").and_then(|rest| rest.split_once(' ')) {
            let (data_type, values) = rest.split_once(" = ").unwrap();
            let value =
                |value| scope.parse(&format!("CAST({value} AS {data_type})")).unwrap().constant().unwrap().unwrap();
            let values: Vec<_> = values.split("; ").map(value).collect();
            columns.insert(name, concat(&values.iter().map(AsRef::as_ref).collect::<Vec<_>>()).unwrap());
        } else {
            let answers: Vec<_> = std::iter::from_fn(|| lines.next_if(|next| next.starts_with(ANSWER))).collect();
            assert!(!answers.is_empty(), "{line} has no answer: run ask_spark.py");
            let used = columns.iter().filter(|(name, _)| words(line).any(|word| word == **name));
            let used: Vec<_> = used.map(|(name, values)| (*name, values)).collect();
            for (&ansi, answer) in modes.iter().zip(answers.iter().cycle()) {
                let scope = Scope { session: Session { ansi, ..scope.session }, ..scope.clone() };
                let difference =
                    Error::catch_panic("it", || Ok(scope.difference(line, &used, &answer[ANSWER.len()..])));
                let difference = difference.unwrap_or_else(|panic| Some(panic.to_string()));
                differences.extend(difference.map(|difference| format!("{line}  [ansi {ansi}]  {difference}")));
            }
        }
    }
    assert!(differences.is_empty(), "{} differences from Spark:\n{}", differences.len(), differences.join("\n"));
}

macro_rules! files {
    ($($file:ident)*) => {
        const FILES: &[&str] = &[$(stringify!($file)),*];
        $(
            #[test]
            fn $file() {
                check(stringify!($file));
            }
        )*
    };
}

files!(arithmetic casts collections comparisons datetime intervals math patterns strings zones);

#[test]
fn every_function_has_a_recorded_answer() {
    let texts: Vec<_> =
        FILES.iter().map(|file| std::fs::read_to_string(format!("{FOLDER}/{file}.txt")).unwrap()).collect();
    let questions = texts.iter().flat_map(|text| text.lines()).filter(|line| !line.starts_with(ANSWER));
    let called: BTreeSet<_> = questions
        .flat_map(|line| line.split('(').rev().skip(1))
        .filter_map(|before| before.rsplit(|c: char| !c.is_alphanumeric() && c != '_').next())
        .collect();
    let functions = FunctionRegistry::spark();
    let missing: Vec<_> = functions.names().into_iter().filter(|name| !called.contains(name)).collect();
    assert_eq!(missing, [""; 0]);
}
