//! An output folder belongs to one checkpoint. A second one would write the same rows again beside the first's.

use serde_json::{Value, json};
use tidewheel_error::{Error, Result};
use tidewheel_storage::Location;

use crate::ConnectorContext;

const MARKER: &str = ".tidewheel/owner";

/// Refuses a folder that holds the output of any query but this one.
pub(super) fn check(folder: &Location, query_id: Option<&str>) -> Result<()> {
    if folder.stat()?.is_some_and(|entry| !entry.is_folder) {
        return Err(Error::refused(format_args!("the sink's path {folder} is a file; it must be a folder")));
    }
    if folder.join("_spark_metadata").stat()?.is_some() {
        return Err(Error::refused(format_args!(
            "{folder} holds the output of a Spark query, and Spark would not see files added to it; choose another `path`"
        )));
    }
    is_owned(folder, query_id).map(drop)
}

/// Makes the folder this query's, unless it is another's.
pub(super) fn claim(folder: &Location, context: &ConnectorContext) -> Result<()> {
    let marker = json!({ "version": 1, "queryId": context.query_id, "query": context.query });
    let query_id = Some(context.query_id.as_str());
    if !is_owned(folder, query_id)? && !folder.join(MARKER).write_if_absent(format!("{marker}\n").as_bytes())? {
        is_owned(folder, query_id)?;
    }
    Ok(())
}

/// Whether the folder is this query's. It fails if it is another's.
fn is_owned(folder: &Location, query_id: Option<&str>) -> Result<bool> {
    let file = folder.join(MARKER);
    let Some(text) = file.read_if_exists()? else { return Ok(false) };
    let marker: Value = serde_json::from_slice(&text).unwrap_or_default();
    let (Some(owner_id), Some(owner)) = (marker["queryId"].as_str(), marker["query"].as_str()) else {
        return Err(Error::failed(format_args!("{file} is damaged; delete it if the folder is this query's output")));
    };
    if query_id != Some(owner_id) {
        return Err(Error::refused(format_args!(
            "{folder} holds the output of another query (`{owner}`, with another checkpoint), so rows could appear \
             twice; go back to that checkpoint, choose another `path`, or delete the folder"
        )));
    }
    Ok(true)
}
