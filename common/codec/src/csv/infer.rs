//! Infers a schema from CSV records.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Fields};
use tidewheel_error::{Error, Result};
use tidewheel_functions::text;
use tidewheel_functions::types::{STRING, timestamp};

use super::cells::Cells;
use super::header::read_preamble;
use super::parser::{boolean, floating};
use super::{CsvOptions, Header};
use crate::column::excerpt;
use crate::inference::{decimal_type, wider_number};
use crate::input::Records;

pub(crate) struct CsvInference {
    options: Arc<CsvOptions>,
    /// The columns that the first header or record gave, as strings.
    names: Fields,
    /// The narrowest type for each, or VOID while it has had only nulls.
    types: Vec<DataType>,
    cells: Cells,
}

impl CsvInference {
    pub(crate) fn new(options: Arc<CsvOptions>) -> Self {
        Self { options, names: Fields::empty(), types: Vec::new(), cells: Cells::default() }
    }

    /// Takes in a file's header and, with `inferSchema`, its records.
    pub(crate) fn read(&mut self, records: &mut Records) -> Result<()> {
        let mut header = None;
        if let Some((frame, line)) = read_preamble(records, &self.options)? {
            if str::from_utf8(records.bytes(&frame)).is_err() {
                let line = excerpt(&line);
                return Err(Error::refused(format!("the header {line} is not UTF-8; set `encoding` to the file's")));
            }
            let cells = Cells::texts(&line, &self.options);
            if self.names.is_empty() {
                self.name_columns(&cells);
                self.check_header(&line, records)?;
            }
            header = Header::by_name(&cells, &self.names).filter(|_| self.options.enforce_schema != Some(true));
        }
        while (self.options.infers_types || self.names.is_empty())
            && let Some(frame) = records.next()?
        {
            let record = String::from_utf8_lossy(records.bytes(&frame));
            if !frame.too_long && !self.options.passes_over(&record) {
                self.take_in(&record, header.as_ref());
            }
        }
        Ok(())
    }

    /// With no schema to hold a header against, a wrong separator or a title row shows as a single column.
    fn check_header(&mut self, line: &str, records: &mut Records) -> Result<()> {
        if self.names.len() > 1 || self.options.enforce_schema == Some(true) {
            return Ok(());
        }
        let refusal = |advice| Err(Error::refused(format!("the header {} has one column; {advice}", excerpt(line))));
        if self.options.dialect.separator == "," && line.contains([';', '\t', '|']) {
            return refusal("if the separator is another, set `sep`, and if not, set `enforceSchema` to true");
        }
        while let Some(frame) = records.next()? {
            let record = String::from_utf8_lossy(records.bytes(&frame));
            if !self.options.passes_over(&record) {
                self.take_in(&record, None);
                if self.cells.len() > 1 {
                    return refusal("the row below has more. If it is a title row, set `skipRows`");
                }
                break;
            }
        }
        Ok(())
    }

    /// Takes in a record, whose cells are in the order of the columns unless `header` says otherwise.
    pub(crate) fn take_in(&mut self, record: &str, header: Option<&Header>) {
        self.cells.split(record, &self.options);
        if self.names.is_empty() {
            self.name_columns(&vec![String::new(); self.cells.len()]);
        }
        for (index, so_far) in self.types.iter_mut().enumerate() {
            let position = header.map_or(index, |header| header.positions[index]);
            if let Some(cell) = self.cells.get(record, position, &self.options).filter(|cell| !cell.is_empty()) {
                *so_far = widen(so_far, cell, &self.options);
            }
        }
    }

    /// A column with no name is called by its position, and one whose name repeats has its position added.
    fn name_columns(&mut self, cells: &[String]) {
        let mut uses = HashMap::<String, usize>::new();
        cells.iter().for_each(|cell| *uses.entry(cell.to_lowercase()).or_default() += 1);
        let name = |(index, cell): (usize, &String)| match cell.as_str() {
            "" => format!("_c{index}"),
            _ if uses[&cell.to_lowercase()] > 1 => format!("{cell}{index}"),
            _ => cell.clone(),
        };
        self.names = cells.iter().enumerate().map(|cell| Field::new(name(cell), STRING, true)).collect();
        self.types = vec![DataType::Null; cells.len()];
    }

    /// The columns so far, which are all strings without `inferSchema`.
    pub(crate) fn fields(&self) -> Fields {
        if self.options.infers_types { self.typed_fields() } else { self.names.clone() }
    }

    /// The columns so far, with the types that their values have.
    pub(crate) fn typed_fields(&self) -> Fields {
        let types = self.types.iter().map(|data_type| if data_type.is_null() { STRING } else { data_type.clone() });
        self.names.iter().zip(types).map(|(field, data_type)| Field::new(field.name(), data_type, true)).collect()
    }
}

fn widen(so_far: &DataType, cell: &str, options: &CsvOptions) -> DataType {
    if so_far == &STRING {
        return STRING;
    }
    // As in Spark, a column of times stays one if it can, although `2024` alone would be a number.
    let own = so_far.is_temporal().then(|| time_type(cell, options)).flatten();
    match (so_far, own.unwrap_or_else(|| narrowest(cell, options))) {
        (so_far, own) if so_far.is_null() || *so_far == own => own,
        (DataType::Date32, DataType::Timestamp(..)) | (DataType::Timestamp(..), DataType::Date32) => timestamp(),
        (so_far, own) => wider_number(so_far, &own).unwrap_or(STRING),
    }
}

fn narrowest(cell: &str, options: &CsvOptions) -> DataType {
    if let Ok(whole) = cell.parse::<i64>() {
        if i32::try_from(whole).is_ok() { DataType::Int32 } else { DataType::Int64 }
    } else if let Some(whole @ DataType::Decimal128(_, 0)) = decimal_type(cell) {
        whole
    } else if floating(cell, options, text::parse_double).is_some() {
        DataType::Float64
    } else if let Some(time) = time_type(cell, options) {
        time
    } else if boolean(cell).is_some() {
        DataType::Boolean
    } else {
        STRING
    }
}

fn time_type(cell: &str, options: &CsvOptions) -> Option<DataType> {
    // `CAST` takes any text that starts with a date for one, which would leave no timestamps.
    let may_be_date = options.infers_dates && (options.times.has_date_pattern() || cell.len() == "2024-03-01".len());
    if may_be_date && options.times.date(cell).is_some() {
        return Some(DataType::Date32);
    }
    options.times.timestamp(cell).map(|_| timestamp())
}
