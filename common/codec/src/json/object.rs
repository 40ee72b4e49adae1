//! Builds the fields of JSON objects.

use std::mem::replace;

use arrow::array::ArrayRef;
use arrow::datatypes::Fields;
use bytes::Bytes;
use tidewheel_error::Result;

use super::keys::{Keys, Target};
use super::node::{Context, Node};
use super::{Scanned, Scanner};

#[derive(Debug)]
struct Member {
    node: Node,
    /// The last object that gave it a value.
    filled_by: u64,
}

#[derive(Debug)]
pub(super) struct Object {
    fields: Fields,
    members: Vec<Member>,
    keys: Keys,
    /// Between objects, every member has this many.
    rows: usize,
    /// How many objects have been started, including any that were taken back.
    objects: u64,
}

impl Object {
    /// `prefix` goes before the fields' names in messages.
    pub(super) fn new(prefix: &str, fields: &Fields) -> Result<Self> {
        let mut members = Vec::with_capacity(fields.len());
        for field in fields {
            let node = Node::new(&format!("{prefix}{}", field.name()), field.data_type())?;
            members.push(Member { node, filled_by: 0 });
        }
        Ok(Self { fields: fields.clone(), members, keys: Keys::new(fields), rows: 0, objects: 0 })
    }

    pub(super) fn fields(&self) -> &Fields {
        &self.fields
    }

    pub(super) fn rows(&self) -> usize {
        self.rows
    }

    /// After `{`: appends a row. A field that is missing or does not fit is null, and of two with one name the
    /// last that fits counts.
    #[inline(never)]
    pub(super) fn read(&mut self, scanner: &mut Scanner, context: &mut Context) -> Scanned<()> {
        scanner.aside(|scanner| self.read_members(scanner, context))
    }

    #[inline(always)]
    fn read_members(&mut self, scanner: &mut Scanner, context: &mut Context) -> Scanned<()> {
        self.objects += 1;
        let (mut key, mut filled, mut lookalike) = (self.keys.start(), 0, None);
        let mut more = scanner.first(b'}');
        while more {
            match self.keys.read(&mut key, scanner, &mut context.scratch)? {
                Target::Field(index) => {
                    let member = &mut self.members[index];
                    if replace(&mut member.filled_by, self.objects) == self.objects {
                        scanner.aside(|scanner| read_again(&mut member.node, self.rows, scanner, context))?;
                    } else {
                        filled += 1;
                        member.node.read(scanner, context)?;
                    }
                }
                target => {
                    if let Target::Lookalike(index) = target {
                        lookalike = Some(index);
                    }
                    scanner.skip_value()?;
                }
            }
            more = scanner.more(b'}')?;
        }
        if filled < self.members.len() {
            self.fill_missing(lookalike, context);
        }
        self.rows += 1;
        Ok(())
    }

    fn fill_missing(&mut self, lookalike: Option<usize>, context: &mut Context) {
        for member in self.members.iter_mut().filter(|member| member.filled_by != self.objects) {
            member.node.push_null();
        }
        if let Some(index) = lookalike.filter(|&index| self.members[index].filled_by != self.objects) {
            let name = self.fields[index].name();
            context.suspicion = Some(format!(
                "`{name}` is null, as the record has that name in another case; spell it in the `schema` as the JSON does"
            ));
        }
    }

    pub(super) fn push_nulls(&mut self) {
        self.members.iter_mut().for_each(|member| member.node.push_null());
        self.rows += 1;
    }

    pub(super) fn truncate(&mut self, rows: usize) {
        self.members.iter_mut().for_each(|member| member.node.truncate(rows));
        self.rows = rows;
    }

    pub(super) fn attach(&mut self, block: &Bytes) {
        self.members.iter_mut().for_each(|member| member.node.attach(block));
    }

    pub(super) fn finish(&mut self) -> Result<Vec<ArrayRef>> {
        self.rows = 0;
        self.members.iter_mut().map(|member| member.node.finish()).collect()
    }
}

/// Replaces the value in `row` with the next, if that fits.
#[cold]
fn read_again(node: &mut Node, row: usize, scanner: &mut Scanner, context: &mut Context) -> Scanned<()> {
    // Only a simple value is tried out first. Reading nested ones twice at each depth would take exponential time.
    if matches!(node, Node::Leaf(_)) && !node.read(&mut scanner.clone(), context)? {
        node.truncate(row + 1);
        return scanner.skip_value();
    }
    node.truncate(row);
    node.read(scanner, context).map(drop)
}
