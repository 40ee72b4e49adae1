//! What all nodes of one plan share.

use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_functions::{CastMode, Expr, IntervalFields, Session, cast, get_field, literal};

use super::ColumnId;
use super::expression::as_column;
use crate::Extensions;
use crate::physical::WatermarkPlan;

/// The columns and watermarks of a plan, and the means to make expressions over them.
pub(crate) struct Context<'a> {
    pub(crate) extensions: &'a Extensions,
    pub(crate) session: Session,
    pub(crate) watermarks: Vec<WatermarkPlan>,
    columns: Vec<Column>,
}

struct Column {
    name: String,
    data_type: DataType,
    role: Role,
    /// The fields of an interval, where they are known to be other than all of its type's.
    interval: Option<IntervalFields>,
}

/// What a column is to the streaming operators. As in Spark, a new name keeps it and any computation loses it.
#[derive(Clone, Copy, Default)]
pub(crate) struct Role {
    /// The watermark whose event time, or window of event time, this is.
    pub(crate) watermark: Option<usize>,
    /// Whether grouping by it merges sessions.
    pub(crate) is_session: bool,
}

impl<'a> Context<'a> {
    pub(crate) fn new(extensions: &'a Extensions, session: Session) -> Self {
        Self { extensions, session, watermarks: Vec::new(), columns: Vec::new() }
    }

    pub(crate) fn add_column(&mut self, name: &str, data_type: &DataType, role: Role) -> ColumnId {
        self.columns.push(Column { name: name.to_owned(), data_type: data_type.clone(), role, interval: None });
        self.columns.len() - 1
    }

    /// A new column for the values of `expr`.
    pub(crate) fn define(&mut self, name: &str, expr: Expr) -> (ColumnId, Expr) {
        let column = self.add_column(name, expr.data_type(), self.role_of(&expr));
        self.inherit_interval(column, [&expr]);
        (column, expr)
    }

    /// If the column is an interval, gives it the fields of the values that it is made of.
    pub(crate) fn inherit_interval<'e>(&mut self, column: ColumnId, values: impl IntoIterator<Item = &'e Expr>) {
        let values = values.into_iter().filter(|value| value.data_type() == self.data_type(column));
        let values: Vec<_> = values.map(|value| self.with_interval(value.clone())).collect();
        self.columns[column].interval = IntervalFields::covering(&values);
    }

    pub(crate) fn interval(&self, column: ColumnId) -> Option<IntervalFields> {
        self.columns[column].interval
    }

    /// An argument as a function must see it: a column of intervals shows its fields.
    pub(crate) fn with_interval(&self, expr: Expr) -> Expr {
        match as_column(&expr).and_then(|column| self.interval(column)) {
            Some(fields) => fields.wrap(expr),
            None => expr,
        }
    }

    pub(crate) fn column_count(&self) -> usize {
        self.columns.len()
    }

    pub(crate) fn name(&self, column: ColumnId) -> &str {
        &self.columns[column].name
    }

    pub(crate) fn data_type(&self, column: ColumnId) -> &DataType {
        &self.columns[column].data_type
    }

    pub(crate) fn role(&self, column: ColumnId) -> Role {
        self.columns[column].role
    }

    pub(crate) fn role_of(&self, expr: &Expr) -> Role {
        match expr {
            Expr::Column { index, .. } => self.role(*index),
            _ => Role::default(),
        }
    }

    pub(crate) fn is_event_time(&self, column: ColumnId) -> bool {
        self.role(column).watermark.is_some()
    }

    pub(crate) fn column(&self, column: ColumnId) -> Expr {
        Expr::column(column, self.data_type(column).clone())
    }

    pub(crate) fn call(&self, name: &str, arguments: Vec<Expr>) -> Result<Expr> {
        let arguments = arguments.into_iter().map(|argument| self.with_interval(argument)).collect();
        self.extensions.functions.call(name, arguments, &self.session)
    }

    pub(crate) fn cast(&self, expr: Expr, data_type: &DataType) -> Result<Expr> {
        let expr = if expr.data_type() == data_type { expr } else { self.with_interval(expr) };
        cast(expr, data_type, self.session.cast_mode(), &self.session)
    }

    /// A cast that keeps a time's number, where one between `TIMESTAMP` and `TIMESTAMP_NTZ` would shift it.
    pub(crate) fn relabel(&self, expr: Expr, data_type: &DataType) -> Result<Expr> {
        cast(expr, data_type, CastMode::Ansi, &Session::default())
    }

    pub(crate) fn named_struct(&self, fields: impl IntoIterator<Item = (String, Expr)>) -> Result<Expr> {
        self.call(
            "named_struct",
            fields.into_iter().flat_map(|(name, value)| [literal::string(&name), value]).collect(),
        )
    }

    /// Joins operands with `and` or `or`, in order, in a balanced tree.
    pub(crate) fn connect(&self, operator: &str, operands: &[Expr]) -> Result<Expr> {
        match operands {
            [] => Ok(literal::boolean(operator == "and")),
            [only] => Ok(only.clone()),
            _ => {
                let (left, right) = operands.split_at(operands.len() / 2);
                self.call(operator, vec![self.connect(operator, left)?, self.connect(operator, right)?])
            }
        }
    }

    /// The time by which a watermark judges a value: itself, or a window's end.
    pub(crate) fn time_of(&self, value: Expr) -> Result<Expr> {
        if matches!(value.data_type(), DataType::Struct(_)) { get_field(value, "end") } else { Ok(value) }
    }
}
