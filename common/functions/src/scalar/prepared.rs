//! A string argument that has to be compiled before use: a regular expression, a date pattern or a time zone.

use std::collections::HashMap;

use tidewheel_error::{ErrorKind, Result};

use crate::Binding;
use crate::rows::Row;

/// The most compiled values that are kept while a batch is computed.
const MAX_CACHED: usize = 256;

type Compile<T> = dyn Fn(&str) -> Result<T> + Send + Sync;

/// A constant is compiled once, when the query is planned, so a mistake in it is refused. A column's values are
/// compiled once for each batch.
pub(super) struct Prepared<T> {
    position: usize,
    constant: Option<T>,
    compile: Box<Compile<T>>,
}

/// A [`Prepared`] argument during one batch.
pub(super) struct Cache<'a, T> {
    prepared: &'a Prepared<T>,
    compiled: HashMap<String, T>,
}

impl<T> Prepared<T> {
    pub fn new(
        b: &Binding<'_>,
        position: usize,
        compile: impl Fn(&str) -> Result<T> + Send + Sync + 'static,
    ) -> Result<Self> {
        Ok(Self { position, constant: b.literal_text(position).map(&compile).transpose()?, compile: Box::new(compile) })
    }

    pub fn cache(&self) -> Cache<'_, T> {
        Cache { prepared: self, compiled: HashMap::new() }
    }
}

impl<T> Cache<'_, T> {
    #[inline]
    pub fn get(&mut self, row: Row<'_>) -> Result<&T> {
        if let Some(constant) = &self.prepared.constant {
            return Ok(constant);
        }
        let text = row.text(self.prepared.position);
        if !self.compiled.contains_key(text) {
            if self.compiled.len() == MAX_CACHED {
                self.compiled.clear();
            }
            let compiled = (self.prepared.compile)(text).map_err(|error| error.with_kind(ErrorKind::Failed))?;
            self.compiled.insert(text.to_owned(), compiled);
        }
        Ok(&self.compiled[text])
    }
}
