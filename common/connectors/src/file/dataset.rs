//! Files of one format under one path, seen as rows.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use tidewheel_error::{Error, ErrorKind, Result};
use tidewheel_functions::Session;
use tidewheel_job::{ConnectorSpec, conf};

use super::listing::Lister;
use super::partition;
use super::pattern::{self, Pattern};
use super::stamp::FileStamp;
use crate::format::{FileFormat, InputFile, ReadFormat};
use crate::{SchemaRule, SourceRequest};

const OPTIONS: &[&str] = &["ignoreCorruptFiles", "ignoreMissingFiles"];

/// What a file source and a file table have in common.
#[derive(Debug)]
pub(super) struct Dataset {
    pub pattern: Arc<Pattern>,
    pub format: Box<dyn ReadFormat>,
    /// The columns in the files, then those in the names of folders.
    pub schema: SchemaRef,
    pub session: Session,
    pub ignores_missing: bool,
    pub ignores_corrupt: bool,
    /// Whether a malformed record fails the query, which `ignoreCorruptFiles` does not undo.
    pub fails_fast: bool,
}

impl Dataset {
    /// `own_options` are those that the caller reads.
    pub(super) fn new(format: &FileFormat, request: &SourceRequest<'_>, own_options: &[&str]) -> Result<Self> {
        let (spec, options) = (request.spec, &request.spec.options);
        options.check_names(&[&[own_options, OPTIONS, pattern::OPTIONS], format.read_options].concat())?;
        let mut dataset = Self {
            pattern: Arc::new(Pattern::new(spec, request.base)?),
            format: (format.read)(options, request.session)?,
            schema: Arc::new(Schema::empty()),
            session: *request.session,
            ignores_missing: options.boolean("ignoreMissingFiles")?.unwrap_or(false),
            ignores_corrupt: options.boolean("ignoreCorruptFiles")?.unwrap_or(false),
            fails_fast: options.get("mode").is_some_and(|mode| mode.trim().eq_ignore_ascii_case("failfast")),
        };
        dataset.schema = match &request.schema {
            Some(schema) if request.schema_rule == SchemaRule::Pinned => schema.clone(),
            _ => dataset.discover_schema(request)?,
        };
        Ok(dataset)
    }

    /// Refuses a local path without globs that names nothing. An object store has no empty folders to find.
    pub(super) fn check_root(&self) -> Result<()> {
        let root = &self.pattern.root;
        if root.as_local().is_some() && !self.pattern.has_globs() && root.stat()?.is_none() {
            return Err(Error::refused(format_args!("the path {root} does not exist; create it, or correct `path`")));
        }
        Ok(())
    }

    fn discover_schema(&self, request: &SourceRequest<'_>) -> Result<SchemaRef> {
        let spec = request.spec;
        self.check_root().map_err(at_key(spec, "path"))?;
        let files = Lister::list(&self.pattern)?;
        let declared = match request.schema.clone().or_else(|| self.format.fixed_schema()) {
            Some(schema) => schema,
            None if request.schema_rule == SchemaRule::Declared => {
                let (format, setting) = (&spec.format, conf::SCHEMA_INFERENCE);
                let remedy = format!("add schema = \"name TYPE, ...\", or set \"{setting}\" = true under [conf]");
                return Err(spec.error("schema", format_args!("a stream of {format} files needs a schema; {remedy}")));
            }
            None => self.infer_schema(&files).map_err(at_key(spec, "path"))?,
        };

        let in_folders = self.folder_columns(&files, &declared);
        let is_in_files = |field: &&FieldRef| !in_folders.iter().any(|other| same_name(other.name(), field.name()));
        let in_files: Vec<FieldRef> = declared.fields().iter().filter(is_in_files).cloned().collect();
        let every_column: Vec<usize> = (0..in_files.len()).collect();
        self.format.decoder(&Arc::new(Schema::new(in_files.clone())), &every_column).map_err(at_key(spec, "schema"))?;
        Ok(Arc::new(Schema::new([in_files, in_folders].concat())))
    }

    fn infer_schema(&self, files: &[FileStamp]) -> Result<SchemaRef> {
        let root = &self.pattern.root;
        let input = |file: &FileStamp| InputFile {
            location: root.join(&file.name),
            len: file.len,
            modified_ms: file.modified_ms,
        };
        let inputs: Vec<InputFile> = files.iter().filter(|file| file.len > 0).map(input).collect();
        let schema = if inputs.is_empty() { None } else { Some(self.format.infer_schema(&inputs)?) };
        schema.filter(|schema| !schema.fields().is_empty()).ok_or_else(|| {
            Error::refused(format_args!("{root} has no data to infer a schema from; add a `schema`, or correct `path`"))
        })
    }

    /// The columns of `key=value` folders, outermost first. A declared one keeps its type.
    fn folder_columns(&self, files: &[FileStamp], declared: &Schema) -> Vec<FieldRef> {
        let mut columns: Vec<(String, BTreeSet<String>)> = Vec::new();
        for value in files.iter().flat_map(|file| self.pattern.folder_values(&file.name)) {
            match columns.iter_mut().find(|(name, _)| same_name(name, &value.column)) {
                Some((_, texts)) => texts.extend(value.text),
                None => columns.push((value.column, value.text.into_iter().collect())),
            }
        }
        let field = |(name, texts): (String, BTreeSet<String>)| {
            let inferred =
                || Arc::new(Field::new(&name, partition::infer_type(texts.iter().map(String::as_str)), true));
            declared.fields().iter().find(|field| same_name(field.name(), &name)).cloned().unwrap_or_else(inferred)
        };
        columns.into_iter().map(field).collect()
    }
}

pub(super) fn same_name(a: &str, b: &str) -> bool {
    a == b || a.to_lowercase() == b.to_lowercase()
}

/// Points a refusal at one of the connector's keys.
pub(super) fn at_key<'a>(spec: &'a ConnectorSpec, key: &'a str) -> impl FnOnce(Error) -> Error + 'a {
    move |error| if error.kind() == ErrorKind::Refused { spec.error(key, error) } else { error }
}
