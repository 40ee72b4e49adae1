//! A view's `keyed` key.

use serde::{Deserialize, Serialize};
use tidewheel_error::Result;

use crate::Place;
use crate::table::Item;

/// A call of a function that keeps state for each key.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct KeyedSpec {
    /// The name under which the binary registers the function.
    pub function: String,
    /// The key's columns. The function gets the others as its rows.
    pub key: Vec<String>,
    /// For a function of two inputs, the source or earlier view that is the second. It has the key's columns too.
    pub cogroup: Option<String>,
    /// Where it is declared.
    pub place: Place,
}

pub(crate) fn read(item: Item<'_>) -> Result<KeyedSpec> {
    let table = item.table("a keyed function", &["function", "key", "cogroup"])?;
    Ok(KeyedSpec {
        function: table.require("function")?.string()?,
        key: table.require("key")?.strings()?,
        cogroup: table.optional("cogroup", Item::string)?,
        place: table.require("function")?.place(),
    })
}
