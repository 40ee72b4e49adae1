//! What the queries of one job share: parsed SQL, settings and connectors.

use std::cell::OnceCell;
use std::rc::Rc;
use std::sync::Arc;

use sqlparser::ast::Query;
use tidewheel_connectors::{SchemaRule, Source, SourceRequest, Table};
use tidewheel_error::{Error, Result};
use tidewheel_functions::{Session, types};
use tidewheel_job::{ConnectorSpec, Job, Sql};

use crate::settings::Settings;
use crate::{Extensions, syntax};

/// A view or a query, by its position in the job.
#[derive(Clone, Copy)]
pub(crate) enum Statement {
    View(usize),
    Query(usize),
}

impl Statement {
    pub(crate) fn sql(self, job: &Job) -> &Sql {
        match self {
            Self::View(index) => &job.views[index].sql,
            Self::Query(index) => &job.queries[index].sql,
        }
    }

    pub(crate) fn error(self, job: &Job, offset: usize, message: &str) -> Error {
        job.error_in_sql(self.sql(job), offset, message)
    }
}

/// Connectors are made when they are first asked for, since making one may look at its data.
pub(crate) struct Catalog<'a> {
    pub(crate) job: Rc<Job>,
    pub(crate) extensions: &'a Extensions,
    pub(crate) settings: Settings,
    views: Vec<Query>,
    queries: Vec<Query>,
    sources: Vec<OnceCell<Result<Arc<dyn Source>>>>,
    tables: Vec<OnceCell<Result<Arc<dyn Table>>>>,
}

impl<'a> Catalog<'a> {
    pub(crate) fn new(job: &Job, extensions: &'a Extensions) -> Result<Self> {
        job.validate()?;
        let parse = |statement: Statement| match syntax::parse(&statement.sql(job).text) {
            Ok(query) => Ok(*query),
            Err(error) => Err(statement.error(job, error.offset, &error.message)),
        };
        Ok(Self {
            job: Rc::new(job.clone()),
            extensions,
            settings: Settings::read(job)?,
            views: (0..job.views.len()).map(Statement::View).map(parse).collect::<Result<_>>()?,
            queries: (0..job.queries.len()).map(Statement::Query).map(parse).collect::<Result<_>>()?,
            sources: vec![OnceCell::new(); job.sources.len()],
            tables: vec![OnceCell::new(); job.tables.len()],
        })
    }

    pub(crate) fn session(&self) -> &Session {
        &self.settings.session
    }

    pub(crate) fn syntax(&self, statement: Statement) -> &Query {
        match statement {
            Statement::View(index) => &self.views[index],
            Statement::Query(index) => &self.queries[index],
        }
    }

    pub(crate) fn source(&self, index: usize) -> Result<Arc<dyn Source>> {
        self.sources[index].get_or_init(|| self.shared_source(index, Vec::new())).clone()
    }

    /// A source that knows which queries read it.
    pub(crate) fn shared_source(&self, index: usize, queries: Vec<String>) -> Result<Arc<dyn Source>> {
        let spec = &self.job.sources[index].connector;
        let request = SourceRequest { queries, ..self.request(spec, self.settings.infers_schemas)? };
        self.extensions.connectors.source(&request).map_err(|error| spec.locate(error))
    }

    pub(crate) fn table(&self, index: usize) -> Result<Arc<dyn Table>> {
        let spec = &self.job.tables[index].connector;
        let make = || self.extensions.connectors.table(&self.request(spec, true)?).map_err(|error| spec.locate(error));
        self.tables[index].get_or_init(make).clone()
    }

    fn request<'r>(&'r self, spec: &'r ConnectorSpec, may_infer: bool) -> Result<SourceRequest<'r>> {
        let schema = spec.schema.as_deref().map(types::parse_schema).transpose();
        Ok(SourceRequest {
            spec,
            base: &self.job.base,
            schema: schema.map_err(|error| spec.error("schema", error))?,
            schema_rule: match (spec.schema_is_pinned, may_infer) {
                (true, _) => SchemaRule::Pinned,
                (false, true) => SchemaRule::Inferred,
                (false, false) => SchemaRule::Declared,
            },
            session: self.session(),
            queries: Vec::new(),
        })
    }
}
