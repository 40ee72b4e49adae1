//! What each column is, in terms of the sources' columns. Stored state goes by these names.

use std::collections::{BTreeSet, HashMap};

use tidewheel_functions::{Expr, types};
use tidewheel_job::Secrets;
use xxhash_rust::xxh3::xxh3_64;

use crate::describe;
use crate::logical::{AggregateCall, ColumnId, Context, Generate, TimeWindow};

/// Longer text is cut short and ends in its hash, so that it cannot double with each view.
const MAX_BYTES: usize = 300;

pub(super) struct Meanings<'m> {
    context: &'m Context<'m>,
    secrets: &'m Secrets,
    known: HashMap<ColumnId, String>,
}

impl<'m> Meanings<'m> {
    pub(super) fn new(context: &'m Context<'m>, secrets: &'m Secrets) -> Self {
        Self { context, secrets, known: HashMap::new() }
    }

    pub(super) fn of_column(&self, column: ColumnId) -> String {
        self.known.get(&column).cloned().unwrap_or_else(|| self.context.name(column).to_lowercase())
    }

    pub(super) fn of(&self, expr: &Expr) -> String {
        describe::expression(expr, &|column| self.of_column(column), &|text| {
            let is_secret = text.starts_with('\'') && text.ends_with('\'') && self.secrets.redact(&text) != text;
            if is_secret { format!("'#{:016x}'", xxh3_64(text.as_bytes())) } else { bounded(text) }
        })
    }

    /// With its type.
    pub(super) fn typed(&self, expr: &Expr) -> String {
        format!("{} {}", self.of(expr), types::sql_name(expr.data_type()))
    }

    pub(super) fn of_window(&self, window: &TimeWindow) -> String {
        describe::window(&self.of(&window.time), window.spec)
    }

    pub(super) fn of_call(&self, call: &AggregateCall) -> String {
        let (name, qualifiers) =
            call.name.split_once(' ').map_or((call.name.as_str(), String::new()), |(a, b)| (a, format!(" {b}")));
        let arguments: Vec<_> = call.written.iter().map(|argument| self.of(argument)).collect();
        let arguments = if arguments.is_empty() { "*".to_owned() } else { arguments.join(", ") };
        let filter = call.filter.as_ref().map(|filter| format!(" FILTER {}", self.of(filter))).unwrap_or_default();
        format!("{name}({arguments}){qualifiers}{filter}")
    }

    pub(super) fn set(&mut self, column: ColumnId, meaning: String) {
        self.known.insert(column, bounded(meaning));
    }

    pub(super) fn define(&mut self, column: ColumnId, value: &Expr) {
        self.set(column, self.of(value));
    }

    pub(super) fn define_generated(&mut self, generate: &Generate) {
        let collection = self.of(&generate.collection);
        generate.position.iter().for_each(|&column| self.set(column, format!("posexplode({collection}).pos")));
        for &column in &generate.elements {
            let is_whole = !generate.inline && generate.elements.len() == 1;
            let part = if is_whole { String::new() } else { format!(".{}", self.context.name(column).to_lowercase()) };
            self.set(column, format!("explode({collection}){part}"));
        }
    }

    /// The order and the number of the branches do not count.
    pub(super) fn define_union(&mut self, column: ColumnId, taken: &[ColumnId]) {
        let branches: BTreeSet<String> = taken.iter().map(|&column| self.of_column(column)).collect();
        self.set(column, Vec::from_iter(branches).join(" | "));
    }
}

fn bounded(text: String) -> String {
    if text.len() <= MAX_BYTES {
        return text;
    }
    format!("{}...#{:016x}", &text[..text.floor_char_boundary(MAX_BYTES / 2)], xxh3_64(text.as_bytes()))
}

/// Tells repeated names apart.
pub(super) fn unique(names: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut counts: HashMap<String, usize> = HashMap::new();
    let numbered = names.into_iter().map(|name| {
        let count = counts.entry(name.clone()).and_modify(|count| *count += 1).or_insert(1);
        if *count == 1 { name } else { format!("{name} #{count}") }
    });
    numbered.collect()
}
