//! What a query's state means, so that a changed job is either accepted or refused, and never misread.
//!
//! Keys and aggregates are written in terms of the sources' columns, through every alias and view. So names, filters,
//! triggers, delays and the number of partitions leave no trace here.

use serde::{Deserialize, Serialize};
use tidewheel_error::{Error, Result};

const VERSION: u32 = 1;

/// What each stateful operator of a query keeps.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct StateSignature {
    version: u32,
    operators: Vec<OperatorSignature>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct OperatorSignature {
    /// Such as "aggregate" or "left outer join".
    pub(crate) kind: String,
    pub(crate) window: Option<String>,
    /// Whether it keeps every group, as complete mode needs.
    pub(crate) is_complete: bool,
    /// Sorted, each with its type.
    pub(crate) aggregates: Vec<String>,
    pub(crate) inputs: Vec<InputSignature>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct InputSignature {
    /// The names of the sources that feed it.
    pub(crate) sources: Vec<String>,
    /// In the stored order, each with its type.
    pub(crate) keys: Vec<String>,
    /// The time that stored rows expire by.
    pub(crate) expiry: Option<String>,
    /// The stored columns, each with its type.
    pub(crate) columns: Vec<String>,
}

impl StateSignature {
    pub(crate) fn new(operators: Vec<OperatorSignature>) -> Self {
        Self { version: VERSION, operators }
    }

    /// The form in which a checkpoint keeps it.
    pub fn to_json(&self) -> String {
        serde_json::json!(self).to_string()
    }

    /// The reverse of [`to_json`](Self::to_json).
    pub fn from_json(json: &str) -> Result<Self> {
        let signature: Self = serde_json::from_str(json)
            .map_err(|error| Error::failed(error).at("the checkpoint's description of its state is damaged"))?;
        if signature.version > VERSION {
            return Err(Error::refused("the checkpoint was written by a newer Tidewheel; upgrade to read it"));
        }
        Ok(signature)
    }

    /// Refuses a query that cannot carry on from the state that this describes, and says how the two differ. Once a
    /// query is accepted, its own signature is the one to keep.
    pub fn check(&self, query: &Self) -> Result<()> {
        let kinds =
            |signature: &Self| signature.operators.iter().map(|operator| operator.kind.clone()).collect::<Vec<_>>();
        let mut differences = Vec::new();
        if kinds(self) == kinds(query) {
            for (old, new) in self.operators.iter().zip(&query.operators) {
                let found = old.differences(new, self);
                differences.extend(found.into_iter().map(|difference| format!("the {}'s {difference}", old.kind)));
            }
        } else {
            differences.extend(changed("the stateful operators were", &kinds(self), &kinds(query)));
        }
        if differences.is_empty() {
            return Ok(());
        }
        Err(Error::refused(format_args!(
            "the query has changed in a way that the state in its checkpoint cannot follow:\n  - {}\n\
             The checkpoint is untouched. Undo the change, or start afresh with a new `checkpoint` or a new name for the query",
            differences.join("\n  - ")
        )))
    }
}

impl OperatorSignature {
    fn differences(&self, new: &Self, stored: &StateSignature) -> Vec<String> {
        let mut found = Vec::new();
        found.extend(changed("window was", self.window.as_slice(), new.window.as_slice()));
        found.extend(changed("aggregates were", &self.aggregates, &new.aggregates));
        if self.is_complete != new.is_complete {
            let direction = if new.is_complete { "to" } else { "from" };
            found.push(format!(
                "output mode changed {direction} complete, which keeps groups that the other modes evict"
            ));
        }
        for (position, (old, new)) in self.inputs.iter().zip(&new.inputs).enumerate() {
            let side = if self.inputs.len() == 1 { "" } else { ["left ", "right "][position % 2] };
            found.extend(changed(&format!("{side}keys were"), &old.keys, &new.keys));
            if found.is_empty() {
                found.extend(changed(&format!("{side}state expired by"), old.expiry.as_slice(), new.expiry.as_slice()));
            }
            let added: Vec<_> = new.columns.iter().filter(|column| !old.columns.contains(column)).cloned().collect();
            if !added.is_empty() {
                found.push(format!("{side}rows were stored without {}, which the query now uses", list(&added)));
            }
            // A source may be added or replaced, but two that trade places would each get the other's state.
            let inputs = stored.operators.iter().flat_map(|operator| &operator.inputs);
            let was_elsewhere = inputs.flat_map(|input| &input.sources).any(|source| new.sources.contains(source));
            if was_elsewhere && old.sources.iter().all(|source| !new.sources.contains(source)) {
                found.extend(changed(&format!("{side}input was"), &old.sources, &new.sources));
            }
        }
        found
    }
}

fn changed(what: &str, old: &[String], new: &[String]) -> Option<String> {
    (old != new).then(|| format!("{what} {}; now {}", list(old), list(new)))
}

fn list(items: &[String]) -> String {
    if items.is_empty() { "none".to_owned() } else { format!("[{}]", items.join(", ")) }
}
