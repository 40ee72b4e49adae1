//! The rules that hold between a job's parts, wherever the job came from.

use std::collections::HashSet;
use std::time::Duration;

use tidewheel_error::{Error, Result};

use crate::{Extent, Job, conf};

impl Job {
    /// Checks what can be checked without the SQL and the connectors. Loading a file does this.
    pub fn validate(&self) -> Result<()> {
        self.conf.check_names(&[conf::ALL])?;
        if self.queries.is_empty() {
            let message = "the job has no query; add [[queries]] with a `name`, `sql` and a `sink`";
            return Err(match &self.document {
                Some(document) => document.place(document.text.trim_end().len()).error(message),
                None => Error::refused(message),
            });
        }

        let sources = self.sources.iter().map(|source| (&source.name, &source.connector.place));
        let tables = self.tables.iter().map(|table| (&table.name, &table.connector.place));
        let mut relations = HashSet::new();
        for (name, place) in sources.chain(tables).chain(self.views.iter().map(|view| (&view.name, &view.place))) {
            if !relations.insert(name.to_lowercase()) {
                return Err(place.error(format_args!(
                    "there is already a source, table or view named `{name}`; names are case-insensitive"
                )));
            }
        }

        let mut queries = HashSet::new();
        for query in &self.queries {
            if !queries.insert(query.name.to_lowercase()) {
                return Err(query.place.error(format_args!("there is already a query named `{}`", query.name)));
            }
            if query.sinks.is_empty() {
                return Err(query.place.error(format_args!("query `{}` needs a sink", query.name)));
            }
        }

        for window in self.views.iter().filter_map(|view| view.batch_window.as_ref()) {
            let is_empty = |extent| matches!(extent, Extent::Batches(0) | Extent::Time(Duration::ZERO));
            if is_empty(window.length) || is_empty(window.slide) {
                return Err(window.place.error("a batch window's length and slide must be more than zero"));
            }
        }
        Ok(())
    }
}
