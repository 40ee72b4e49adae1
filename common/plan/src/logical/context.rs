//! What all nodes of one plan share.

use arrow::datatypes::DataType;
use tidewheel_error::Result;
use tidewheel_functions::{CastMode, Expr, Session, cast, get_field, literal};

use super::ColumnId;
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
        self.columns.push(Column { name: name.to_owned(), data_type: data_type.clone(), role });
        self.columns.len() - 1
    }

    /// A new column for the values of `expr`.
    pub(crate) fn define(&mut self, name: &str, expr: Expr) -> (ColumnId, Expr) {
        (self.add_column(name, expr.data_type(), self.role_of(&expr)), expr)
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
        self.extensions.functions.call(name, arguments, &self.session)
    }

    pub(crate) fn cast(&self, expr: Expr, data_type: &DataType) -> Result<Expr> {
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
