//! A view's call of a function with state for each key.

use std::rc::Rc;

use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_functions::Expr;
use tidewheel_job::{KeyedSpec, suggestion};

use super::declared::{declared_column, origin};
use super::scope::same_name;
use super::{Analyzer, Field, Relation};
use crate::logical::{ColumnId, KeyedCall, KeyedSide, Node, Plan, Role};
use crate::physical::{Keyed, Timeout};

impl Analyzer<'_> {
    /// What the function makes of the rows of the view at position `view`.
    pub(super) fn call_keyed(
        &mut self,
        rows: Relation,
        view: usize,
        spec: &KeyedSpec,
        owner: &Rc<str>,
    ) -> Result<Relation> {
        let known = &self.catalog.extensions.keyed;
        let Some(function) = known.get(&spec.function.to_lowercase()) else {
            let hint = suggestion(&spec.function, known.keys().map(String::as_str));
            return Err(spec.place.error(format_args!(
                "this binary has no keyed function `{}`; a program adds one with Tidewheel::keyed{hint}",
                spec.function
            )));
        };
        let refuse = |reason: &str| Err(spec.place.error(format_args!("keyed function `{}` {reason}", function.name)));
        if spec.key.len() != function.shape.key.len() {
            return refuse(&format!(
                "takes a key of {} column(s), but `key` names {}",
                function.shape.key.len(),
                spec.key.len()
            ));
        }
        let mut inputs = vec![(rows, owner.to_string())];
        match (&spec.cogroup, function.shape.inputs.len()) {
            (None, 1) => {}
            (None, _) => return refuse("takes two inputs; name the second with `cogroup`"),
            (Some(_), 1) => return refuse("takes one input; remove `cogroup`"),
            (Some(other), _) => inputs.push((self.second_input(other, view, spec)?, format!("`{other}`"))),
        }

        let sides = inputs.iter().zip(&function.shape.inputs);
        let sides =
            sides.map(|((rows, name), types)| self.side(rows, name, types, function, spec)).collect::<Result<_>>()?;
        let fields = function.shape.output.fields().iter().map(|field| {
            Field::new(field.name(), self.context.add_column(field.name(), field.data_type(), Role::default()))
        });
        let fields: Vec<_> = fields.collect();
        let columns = fields.iter().map(|field| field.column).collect();
        let node = Node::Keyed(KeyedCall { function: function.clone(), sides, columns });
        let plans = inputs.into_iter().map(|(rows, _)| rows.plan).collect();
        Ok(Relation { plan: Plan::new(node, plans, origin(&spec.place, owner)), fields })
    }

    fn second_input(&mut self, name: &str, view: usize, spec: &KeyedSpec) -> Result<Relation> {
        let job = &self.catalog.job;
        if let Some(earlier) = job.views[..view].iter().position(|view| same_name(&view.name, name)) {
            return self.view(earlier);
        }
        if job.sources.iter().any(|source| same_name(&source.name, name)) {
            return self.declared(name, 0);
        }
        let sources = job.sources.iter().map(|source| source.name.as_str());
        let hint = suggestion(name, sources.chain(job.views[..view].iter().map(|view| view.name.as_str())));
        Err(spec
            .place
            .error(format_args!("`cogroup` must name a source or an earlier view, and `{name}` is neither{hint}")))
    }

    fn side(
        &self,
        rows: &Relation,
        name: &str,
        types: &[DataType],
        function: &Keyed,
        spec: &KeyedSpec,
    ) -> Result<KeyedSide> {
        let refuse = |reason: String| spec.place.error(format_args!("keyed function `{}` {reason}", function.name));
        if !rows.plan.streams {
            return Err(refuse(format!("needs a stream, but {name} reads only static data")));
        }
        let keys =
            spec.key.iter().map(|key| declared_column(rows, key, &spec.place, name)).collect::<Result<Vec<_>>>()?;
        let is_key = |field: &&Field| spec.key.iter().any(|key| same_name(key.trim_matches('`'), &field.name));
        let others: Vec<_> = rows.visible().filter(|field| !is_key(field)).map(|field| field.column).collect();
        if others.len() != types.len() {
            return Err(refuse(format!(
                "takes rows of {} column(s), but {name} has {} beside the key; select just those, in order",
                types.len(),
                others.len()
            )));
        }
        let mut time = None;
        if function.shape.timeout == Some(Timeout::EventTime) {
            let column = keys.iter().chain(&others).find(|&&column| self.context.is_event_time(column)).ok_or_else(|| {
                refuse(format!(
                    "has event-time timeouts, but no column of {name} has a watermark; put one on the source or on an \
                     earlier view, and select its column"
                ))
            })?;
            time = Some(self.context.time_of(self.context.column(*column))?);
        }
        let cast = |columns: &[ColumnId], types: &[DataType]| -> Result<Vec<Expr>> {
            let cast = |(&column, to): (&ColumnId, &DataType)| {
                let cast = self.context.cast(self.context.column(column), to);
                cast.map_err(|error| refuse(format!("cannot take `{}`: {error}", self.context.name(column))))
            };
            columns.iter().zip(types).map(cast).collect()
        };
        Ok(KeyedSide { keys: cast(&keys, &function.shape.key)?, columns: cast(&others, types)?, time })
    }
}
