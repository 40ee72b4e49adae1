//! Reads what sinks wrote, as an outside tool would.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use parquet::file::reader::SerializedFileReader;
use serde_json::Value;

/// One line of a console sink with `style = "json"`.
#[derive(Clone, Debug, PartialEq)]
pub struct Batch {
    /// The batch's id.
    pub id: u64,
    /// Its eviction watermark, if the query declares one.
    pub watermark: Option<String>,
    /// Its rows, in the order printed.
    pub rows: Vec<Value>,
}

impl Batch {
    /// The rows as JSON text, sorted.
    pub fn sorted_rows(&self) -> Vec<String> {
        let mut rows: Vec<_> = self.rows.iter().map(Value::to_string).collect();
        rows.sort();
        rows
    }

    pub(crate) fn parse(line: &str) -> Option<Self> {
        let object: Value = serde_json::from_str(line).ok()?;
        Some(Self {
            id: object["batchId"].as_u64()?,
            watermark: object["watermark"].as_str().map(str::to_owned),
            rows: object["rows"].as_array()?.clone(),
        })
    }

    pub(crate) fn parse_all(text: &str) -> Vec<Self> {
        text.lines().map(|line| Self::parse(line).unwrap_or_else(|| panic!("not a batch: {line}"))).collect()
    }
}

/// Every file under a folder, hidden ones too, in order of name. A missing folder has none.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> =
        entries.flat_map(|path| if path.is_dir() { files_under(&path) } else { vec![path] }).collect();
    files.sort();
    files
}

/// The rows in a file sink's folder, sorted: a line of each text, CSV or JSON file, or a Parquet row as text.
/// A row under `key=value` folders starts with their names.
///
/// Every file with a format's suffix counts, hidden or not, as it would for a careless reader. One that is
/// empty, is cut short or vanishes fails the test, so this also checks a sink while it is being written.
pub fn sink_rows(folder: &Path) -> Vec<String> {
    let mut rows = Vec::new();
    for path in files_under(folder) {
        let lines = match path.extension().and_then(|suffix| suffix.to_str()) {
            Some("txt" | "csv" | "json") => text_rows(&path),
            Some("parquet") => parquet_rows(&path),
            _ => continue,
        };
        let lines = lines.unwrap_or_else(|error| panic!("{}: {error}", path.display()));
        assert!(!lines.is_empty(), "{} has no rows", path.display());
        let partition = path.parent().and_then(|parent| parent.strip_prefix(folder).ok()).unwrap_or(Path::new(""));
        let prefix: String = partition.iter().map(|name| format!("{}/", name.display())).collect();
        rows.extend(lines.into_iter().map(|line| format!("{prefix}{line}")));
    }
    rows.sort();
    rows
}

/// Requires that two sorted lists of rows are equal, and shows only how they differ.
#[track_caller]
pub fn assert_same_rows(got: &[String], want: &[String], context: &str) {
    if got != want {
        let at = got.iter().zip(want).take_while(|(got, want)| got == want).count();
        let (got_count, want_count, got, want) = (got.len(), want.len(), got.get(at), want.get(at));
        panic!("{context}: got {got_count} rows and expected {want_count}; row {at} is {got:?}, expected {want:?}");
    }
}

type Rows = Result<Vec<String>, Box<dyn std::error::Error>>;

fn text_rows(path: &Path) -> Rows {
    let text = fs::read_to_string(path)?;
    if !text.ends_with('\n') {
        return Err("the file does not end with a whole row".into());
    }
    Ok(text.lines().map(str::to_owned).collect())
}

fn parquet_rows(path: &Path) -> Rows {
    SerializedFileReader::new(File::open(path)?)?.into_iter().map(|row| Ok(row?.to_string())).collect()
}
