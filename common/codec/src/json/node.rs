//! A builder for a column of any type, which reads its own values from JSON.

use std::sync::Arc;

use arrow::array::{ArrayRef, ListArray, MapArray, StructArray};
use arrow::datatypes::{DataType, FieldRef};
use bytes::Bytes;
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::{STRING, map_types};

use super::object::Object;
use super::{JsonOptions, Scanned, Scanner, Token, leaf};
use crate::column::{Column, Nulls, Strings, mismatch, offsets};

/// What the nodes share while they read a record.
#[derive(Debug)]
pub(super) struct Context {
    pub(super) options: Arc<JsonOptions>,
    /// Whether a STRING takes a number, an array or an object as it was written.
    pub(super) keeps_spelling: bool,
    /// The first value that did not fit its type.
    pub(super) mismatch: Option<String>,
    /// Something that is no error, but probably a mistake.
    pub(super) suspicion: Option<String>,
    pub(super) scratch: String,
    pub(super) scratch_bytes: Vec<u8>,
}

impl Context {
    pub(super) fn new(options: Arc<JsonOptions>, keeps_spelling: bool) -> Self {
        let (scratch, scratch_bytes) = Default::default();
        Self { options, keeps_spelling, mismatch: None, suspicion: None, scratch, scratch_bytes }
    }
}

#[derive(Debug)]
pub(super) enum Node {
    Leaf(Box<Column>),
    Nested(Box<Nested>),
}

#[derive(Debug)]
pub(super) struct Nested {
    name: String,
    data_type: DataType,
    shape: Shape,
    /// Where each row's items end. A struct has no items, but this still counts its rows.
    ends: Vec<usize>,
    nulls: Nulls,
}

#[derive(Debug)]
enum Shape {
    Struct(Object),
    List { element: FieldRef, items: Node },
    Map { entries: FieldRef, keys: Strings, items: Node },
}

impl Node {
    pub(super) fn new(name: &str, data_type: &DataType) -> Result<Self> {
        let shape = match (data_type, map_types(data_type)) {
            (DataType::Struct(fields), _) => Shape::Struct(Object::new(&format!("{name}."), fields)?),
            (DataType::List(element), _) => {
                Shape::List { element: element.clone(), items: Self::new(&format!("{name}[]"), element.data_type())? }
            }
            (DataType::Map(entries, _), Some((key, value))) if key == &STRING => {
                let items = Self::new(&format!("{name}[]"), value)?;
                Shape::Map { entries: entries.clone(), keys: Strings::default(), items }
            }
            (DataType::Map(..), _) => {
                return Err(Error::refused(format!("the keys of `{name}` must be STRING, as those of JSON are")));
            }
            _ => return Ok(Self::Leaf(Box::new(Column::new(name, data_type)?))),
        };
        let (name, data_type) = (name.to_owned(), data_type.clone());
        Ok(Self::Nested(Box::new(Nested { name, data_type, shape, ends: Vec::new(), nulls: Nulls::default() })))
    }

    /// Appends the next value. If that does not fit the type, appends a null, notes it, and gives false. A struct
    /// fits even if some of its fields do not; an array or a map only if all its items do.
    #[inline(always)]
    pub(super) fn read(&mut self, scanner: &mut Scanner, context: &mut Context) -> Scanned<bool> {
        match self {
            Self::Leaf(column) => leaf::read(column, scanner, context),
            Self::Nested(nested) => scanner.aside(|scanner| nested.read(scanner, context)),
        }
    }

    /// As [`Node::read`], but an object stands for an array of just that object.
    pub(super) fn read_root(&mut self, scanner: &mut Scanner, context: &mut Context) -> Scanned<bool> {
        if let Self::Nested(list) = self
            && let Shape::List { element, items } = &mut list.shape
            && matches!(element.data_type(), DataType::Struct(_))
            && scanner.peek() == b'{'
        {
            items.read(scanner, context)?;
            list.ends.push(items.len());
            return Ok(true);
        }
        self.read(scanner, context)
    }

    pub(super) fn len(&self) -> usize {
        match self {
            Self::Leaf(column) => column.len(),
            Self::Nested(nested) => nested.ends.len(),
        }
    }

    pub(super) fn push_null(&mut self) {
        match self {
            Self::Leaf(column) => column.push_null(),
            Self::Nested(nested) => nested.push_null(),
        }
    }

    /// Keeps the first `rows`, and drops any value that was left half read.
    pub(super) fn truncate(&mut self, rows: usize) {
        match self {
            Self::Leaf(column) => column.truncate(rows),
            Self::Nested(nested) => nested.truncate(rows),
        }
    }

    pub(super) fn attach(&mut self, block: &Bytes) {
        match self {
            Self::Leaf(column) => column.attach(block),
            Self::Nested(nested) => match &mut nested.shape {
                Shape::Struct(object) => object.attach(block),
                Shape::List { items, .. } => items.attach(block),
                Shape::Map { keys, items, .. } => {
                    keys.attach(block);
                    items.attach(block);
                }
            },
        }
    }

    pub(super) fn finish(&mut self) -> Result<ArrayRef> {
        match self {
            Self::Leaf(column) => column.finish(),
            Self::Nested(nested) => nested.finish(),
        }
    }
}

impl Nested {
    #[inline(never)]
    fn read(&mut self, scanner: &mut Scanner, context: &mut Context) -> Scanned<bool> {
        scanner.peek();
        let (start, mut fits) = (scanner.position(), true);
        match (&mut self.shape, scanner.token()?) {
            (_, Token::Null) => {
                self.push_null();
                return Ok(true);
            }
            (Shape::Struct(object), Token::Object) => object.read(scanner, context)?,
            (Shape::List { items, .. }, Token::Array) => {
                scanner.elements(|scanner| items.read(scanner, context).map(|fit| fits &= fit))?;
            }
            (Shape::Map { keys, items, .. }, Token::Object) => scanner.members(|scanner, name| {
                keys.push(name.text(&mut context.scratch));
                items.read(scanner, context).map(|fit| fits &= fit)
            })?,
            (_, token) => {
                scanner.skip_rest(token)?;
                context.mismatch.get_or_insert_with(|| mismatch(&self.name, &self.data_type, scanner.since(start)));
                fits = false;
            }
        }
        if fits {
            self.end_row();
        } else {
            self.truncate(self.ends.len());
            self.push_null();
        }
        Ok(fits)
    }

    fn end_row(&mut self) {
        self.ends.push(match &self.shape {
            Shape::Struct(_) => 0,
            Shape::List { items, .. } | Shape::Map { items, .. } => items.len(),
        });
    }

    fn push_null(&mut self) {
        self.nulls.push(self.ends.len());
        if let Shape::Struct(object) = &mut self.shape {
            object.push_nulls();
        }
        self.end_row();
    }

    fn truncate(&mut self, rows: usize) {
        self.ends.truncate(rows);
        self.nulls.truncate(rows);
        let end = self.ends.last().copied().unwrap_or(0);
        match &mut self.shape {
            Shape::Struct(object) => object.truncate(rows),
            Shape::List { items, .. } => items.truncate(end),
            Shape::Map { keys, items, .. } => {
                keys.truncate(end);
                items.truncate(end);
            }
        }
    }

    fn finish(&mut self) -> Result<ArrayRef> {
        let rows = self.ends.len();
        let (nulls, offsets) = (self.nulls.finish(rows), offsets(self.ends.drain(..))?);
        Ok(match &mut self.shape {
            Shape::Struct(object) => {
                Arc::new(StructArray::try_new_with_length(object.fields().clone(), object.finish()?, nulls, rows)?)
            }
            Shape::List { element, items } => {
                Arc::new(ListArray::try_new(element.clone(), offsets, items.finish()?, nulls)?)
            }
            Shape::Map { entries, keys, items } => {
                let DataType::Struct(fields) = entries.data_type() else {
                    return Err(Error::internal("a map's entries are not structs"));
                };
                let pairs = StructArray::try_new(fields.clone(), vec![keys.finish(None)?, items.finish()?], None)?;
                Arc::new(MapArray::try_new(entries.clone(), offsets, pairs, nulls, false)?)
            }
        })
    }
}
