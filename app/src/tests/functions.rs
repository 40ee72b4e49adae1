//! Scalar, table and aggregate functions.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int32Array, Int64Array, StringArray};
use arrow::datatypes::{DataType, Int32Type, Int64Type};

use super::{Trial, assert_says, push_words};
use crate::{Accumulator, AggregateFunction, ErrorKind, OutputMode, Query, Queue, Result, Row, Tidewheel, Timestamp};

#[test]
fn every_type_of_value_goes_to_a_column_and_back() {
    type Wide = (bool, i8, i16, i32, i64, f32, f64, String, Vec<u8>, Timestamp, Vec<Option<String>>, Option<Vec<i32>>);
    let rows: Vec<Wide> = vec![
        (true, 1, 2, 3, 4, 0.5, -0.25, "é".into(), vec![0, 255], Timestamp(-1), vec![None, Some("a".into())], None),
        (false, -1, -2, -3, -4, 1.5, 2.0, String::new(), Vec::new(), Timestamp(7), Vec::new(), Some(vec![1, 2])),
    ];
    let columns = Wide::to_columns(rows.clone());
    assert_eq!(columns.iter().map(|column| column.data_type().clone()).collect::<Vec<_>>(), Wide::data_types());
    assert_eq!(Wide::from_columns(&columns, 2), rows.into_iter().map(Some).collect::<Vec<_>>());
}

#[test]
fn arguments_are_cast_and_a_null_needs_an_option() {
    let program = Tidewheel::new()
        .scalar("Half", |n: f64| Ok(n / 2.0))
        .scalar("or_else", |(n, default): (Option<i64>, i64)| Ok(n.unwrap_or(default)));
    let trial = Trial::new(program).source("numbers", "n INT", [vec![Some(3), None]]);
    assert_eq!(trial.run("SELECT HALF(n), or_else(n, -1) FROM numbers"), ["1.5 3, null -1"]);
}

#[test]
fn a_call_with_the_wrong_arguments_is_refused() {
    let program = Tidewheel::new().scalar("half", |n: f64| Ok(n / 2.0)).reduce("total", |a: i64, b| Ok(a + b));
    let trial = Trial::new(program.scalar_arrays("odd", &["NUMBER?"], "INT", |columns| Ok(columns[0].clone())));
    let trial = trial.words("words", &["a"]);
    for (sql, name) in
        [("half(1, 2)", "half"), ("half(array(word))", "half"), ("total(array(1))", "total"), ("odd(1)", "odd")]
    {
        let error = trial.error(&format!("SELECT {sql} FROM words"));
        assert_eq!(error.kind(), ErrorKind::Refused, "{error}");
        assert_says(&error, &[&format!("`{name}`")]);
    }
}

#[test]
fn functions_over_arrays() {
    let program = Tidewheel::new()
        .scalar_arrays("stars", &["INT"], "STRING", |columns| {
            let counts = columns[0].as_primitive::<Int32Type>().iter();
            Ok(Arc::new(counts.map(|count| count.map(|count| "*".repeat(count as usize))).collect::<StringArray>()))
        })
        .table_function_arrays("up_to", &["INT"], "i INT", |columns| {
            let counts = columns[0].as_primitive::<Int32Type>().values();
            let numbers = Int32Array::from_iter_values(counts.iter().flat_map(|&count| 1..=count));
            Ok((counts.iter().map(|&count| count as usize).collect(), vec![Arc::new(numbers) as ArrayRef]))
        });
    let trial = Trial::new(program).source("numbers", "n INT", [vec![2, 0, 1]]);
    assert_eq!(trial.run("SELECT n, stars(i) FROM numbers LATERAL VIEW up_to(n) t AS i"), ["1 *, 2 *, 2 **"]);
}

#[test]
fn a_table_function_gives_several_columns() {
    let spell = |word: String| Ok((1..).zip(word.chars().map(String::from)).collect::<Vec<(i32, String)>>());
    let trial = Trial::new(Tidewheel::new().table_function("spell", ["at", "letter"], spell)).words("words", &["ox"]);
    assert_eq!(trial.run("SELECT letter, `at` FROM (SELECT spell(word) FROM words)"), ["o 1, x 2"]);
}

#[test]
fn an_aggregate_keeps_its_state_across_a_restart() {
    let update = |seen: &mut BTreeSet<char>, word: String| {
        seen.extend(word.chars());
        Ok(())
    };
    let merge = |seen: &mut BTreeSet<char>, mut more| {
        seen.append(&mut more);
        Ok(())
    };
    let program = Tidewheel::new().aggregate("letters", update, merge, |seen| Ok(seen.iter().collect::<String>()));
    let queue = Queue::new("word STRING").unwrap();
    let trial =
        Trial::new(program.aggregate_arrays("product", &["BIGINT"], Product(Vec::new()))).queue("words", &queue);
    let query = Query::new("result", "SELECT letters(word), product(length(word)) FROM words")
        .output_mode(OutputMode::Complete);
    for words in ["bee ox", "ant"] {
        push_words(&queue, words);
        trial.try_run(query.clone()).unwrap();
    }
    assert_eq!(trial.batches(), ["beox 6", "abenotx 18"]);
}

#[derive(Debug)]
struct Product(Vec<i64>);

impl AggregateFunction for Product {
    fn data_type(&self) -> DataType {
        DataType::Int64
    }

    fn state_types(&self) -> Vec<DataType> {
        vec![DataType::Int64]
    }

    fn accumulator(&self) -> Box<dyn Accumulator> {
        Box::new(Self(Vec::new()))
    }
}

impl Accumulator for Product {
    fn grow(&mut self, groups: usize) {
        self.0.resize(groups.max(self.0.len()), 1);
    }

    fn update(&mut self, groups: &[u32], arguments: &[ArrayRef]) -> Result<()> {
        let factors = arguments[0].as_primitive::<Int64Type>();
        groups.iter().zip(factors).for_each(|(&group, factor)| self.0[group as usize] *= factor.unwrap_or(1));
        Ok(())
    }

    fn merge(&mut self, groups: &[u32], state: &[ArrayRef]) -> Result<()> {
        self.update(groups, state)
    }

    fn state(&self, groups: &[u32]) -> Result<Vec<ArrayRef>> {
        Ok(vec![self.finish(groups)?])
    }

    fn finish(&self, groups: &[u32]) -> Result<ArrayRef> {
        Ok(Arc::new(Int64Array::from_iter_values(groups.iter().map(|&group| self.0[group as usize]))))
    }

    fn reset(&mut self, groups: &[u32]) {
        groups.iter().for_each(|&group| self.0[group as usize] = 1);
    }

    fn bytes(&self) -> usize {
        size_of_val(&self.0[..])
    }
}
