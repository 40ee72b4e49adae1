//! Asks the questions in `spark/`, and expects the answers that Apache Spark 4.3.0 gave. The script there
//! describes them.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, StringViewArray};
use arrow::datatypes::DataType;
use serde_json::{Value, json};
use tidewheel_error::Result;
use tidewheel_functions::types::{STRING, parse_schema, simple_name};
use tidewheel_functions::{EvalContext, Expr, FunctionRegistry, Session, literal};
use tidewheel_job::Options;

use super::{Decoded, Memory, format};
use crate::JsonEncoder;

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().map(|text| text.as_str().unwrap())
}

fn options(question: &Value) -> Options {
    question["options"].as_object().into_iter().flatten().map(|(name, value)| (name, value.as_str().unwrap())).collect()
}

fn call(registry: &FunctionRegistry, question: &Value, input: Option<&str>) -> Result<Value> {
    let (name, session) = (question["call"].as_str().unwrap(), Session::default());
    let mut subject =
        if name.starts_with("schema_of") { literal::string(input.unwrap()) } else { Expr::column(0, STRING) };
    if let Some(schema) = question["typed"].as_str() {
        subject = registry.call("from_json", vec![subject, literal::string(schema)], &session)?;
    }
    let mut arguments = vec![subject];
    arguments.extend(texts(&question["arguments"]).map(literal::string));
    let pairs: Vec<_> = options(question).iter().flat_map(<[&str; 2]>::from).map(literal::string).collect();
    if !pairs.is_empty() {
        arguments.push(registry.call("map", pairs, &session)?);
    }
    // The input is the middle row of three, so that it has neighbours to disturb.
    let column: ArrayRef = Arc::new(StringViewArray::from(vec![input; 3]));
    let batch = RecordBatch::try_from_iter([("s", column)])?;
    let results = registry.call(name, arguments, &session)?.evaluate(&batch, &EvalContext::default())?;
    results.to_data().validate_full()?;
    assert_eq!(results.len(), 3);
    let mut text = Vec::new();
    JsonEncoder::new(&session).values(&results.slice(1, 1))?.write(0, &mut text);
    Ok(if text == b"null" { Value::Null } else { String::from_utf8(text).unwrap().into() })
}

fn read(question: &Value, input: &str) -> Result<Value> {
    let format = format(question["read"].as_str().unwrap(), &options(question))?;
    let Some(schema) = question["schema"].as_str() else {
        let schema = format.infer_schema(&[&Memory::new(input.as_bytes())])?;
        return Ok(simple_name(&DataType::Struct(schema.fields().clone())).into());
    };
    let schema = parse_schema(schema)?;
    let columns: Vec<_> = match &question["columns"] {
        Value::Null => (0..schema.fields().len()).collect(),
        names => texts(names).map(|name| schema.index_of(name).unwrap()).collect(),
    };
    Ok(Decoded::of(&format.decoder(&schema, &columns)?, input)?.lines().into())
}

fn check(recording: &str) {
    let mut registry = FunctionRegistry::spark();
    crate::register(&mut registry);
    let (mut question, mut asked, mut differences) = (Value::Null, 0, Vec::new());
    for line in recording.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        if line.is_object() {
            question = line;
            continue;
        }
        let (input, expected) = (line[0].as_str(), line.get(2).unwrap_or(&line[1]));
        let outcome = if question["call"].is_string() {
            call(&registry, &question, input)
        } else {
            read(&question, input.unwrap())
        };
        let actual = outcome.clone().unwrap_or(json!("error"));
        if actual != *expected {
            let actual = outcome.map_or_else(|error| error.to_string(), |answer| answer.to_string());
            differences.push(format!("{question} {}\n  expected: {expected}\n  actual:   {actual}", line[0]));
        }
        asked += 1;
    }
    assert!(
        asked > 0 && differences.is_empty(),
        "{} of {asked} differ:\n{}",
        differences.len(),
        differences.join("\n")
    );
}

#[test]
fn from_json() {
    check(include_str!("../../spark/from_json.jsonl"));
}

#[test]
fn json_functions() {
    check(include_str!("../../spark/json_functions.jsonl"));
}

#[test]
fn csv_functions() {
    check(include_str!("../../spark/csv_functions.jsonl"));
}

#[test]
fn files() {
    check(include_str!("../../spark/files.jsonl"));
}
