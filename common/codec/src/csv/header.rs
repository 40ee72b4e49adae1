//! Reads what comes before a CSV file's records, and matches its header to the schema.

use arrow::datatypes::Fields;
use tidewheel_error::{Error, Result};

use super::CsvOptions;
use super::cells::Cells;
use crate::column::excerpt;
use crate::input::{Frame, Records};

/// How many lines are searched for the real header when the first does not hold the schema's names.
const HEADER_SEARCH_LINES: u64 = 32;

/// The separators that a message may suggest.
const USUAL_SEPARATORS: [char; 4] = [',', ';', '\t', '|'];

/// Which cell of a record holds each field.
#[derive(Clone, Debug)]
pub(crate) struct Header {
    /// By the field's position in the schema.
    pub(super) positions: Vec<usize>,
    /// How many cells a record should have.
    pub(super) width: usize,
}

impl Header {
    /// The cells are the schema's fields, in order.
    pub(super) fn positional(fields: &Fields) -> Self {
        Self { positions: (0..fields.len()).collect(), width: fields.len() }
    }

    /// Moves `records` past the rows to skip and the header, and gives the header if its names decide the columns.
    /// `reopen` gives the same file from its start.
    pub(crate) fn read<'a>(
        name: &str,
        records: &mut Records<'a>,
        reopen: &dyn Fn() -> Result<Records<'a>>,
        options: &CsvOptions,
        fields: &Fields,
    ) -> Result<Option<Self>> {
        let Some((frame, line)) = read_preamble(records, options)? else { return Ok(None) };
        if options.enforce_schema == Some(true) {
            return Ok(None);
        }
        let cells = Cells::texts(&line, options);
        if let Some(header) = Self::by_name(&cells, fields) {
            return Ok(Some(header));
        }
        let missing =
            fields.iter().map(|field| field.name()).find(|field| !cells.iter().any(|cell| same_name(cell, field)));
        let problem = if let Some(advice) = find_header(&mut reopen()?, options, fields)? {
            format!("does not hold the schema's names, but {advice}")
        } else if cells.len() != fields.len() {
            let guess = USUAL_SEPARATORS.iter().find(|&&separator| line.split(separator).count() == fields.len());
            let sep = guess
                .map_or_else(|| "`sep`".to_owned(), |separator| format!("`sep` to \"{}\"", separator.escape_debug()));
            let lacking = missing.map(|name| format!(", and it has no `{name}`")).unwrap_or_default();
            format!(
                "has {} column(s), but the schema has {}{lacking}. If the separator is another, set {sep}; if this is a title \
                 row above the header, set `skipRows`; to read by position all the same, set `enforceSchema` to true",
                cells.len(),
                fields.len()
            )
        } else if let (Some(false), Some(missing)) = (options.enforce_schema, missing) {
            format!("has no column `{missing}`, and `enforceSchema` is false")
        } else {
            warn_if_shuffled(name, &cells, fields);
            return Ok(None);
        };
        Err(Error::failed(format!("{}: the header {} {problem}", records.place(name, &frame), excerpt(&line))))
    }

    /// Where each field's name is among the cells, if all are there.
    pub(super) fn by_name(cells: &[String], fields: &Fields) -> Option<Self> {
        let position = |(index, name): (usize, &String)| {
            let in_place = cells.get(index).filter(|cell| same_name(cell, name)).map(|_| index);
            in_place.or_else(|| cells.iter().position(|cell| same_name(cell, name)))
        };
        let positions = fields.iter().map(|field| field.name()).enumerate().map(position).collect::<Option<_>>()?;
        Some(Self { positions, width: cells.len() })
    }
}

/// Moves `records` past the rows to skip and the header, and gives the header.
pub(super) fn read_preamble(records: &mut Records, options: &CsvOptions) -> Result<Option<(Frame, String)>> {
    for _ in 0..options.skip_rows {
        if records.next()?.is_none() {
            return Ok(None);
        }
    }
    while options.has_header
        && let Some(frame) = records.next()?
    {
        let line = String::from_utf8_lossy(records.bytes(&frame));
        // A spreadsheet may start a file by naming the separator.
        let is_filler = options.is_empty_row(&line) || line.strip_prefix("sep=") == Some(&options.dialect.separator);
        if !is_filler && !options.passes_over(&line) {
            return Ok(Some((frame, line.into_owned())));
        }
    }
    Ok(None)
}

/// Looks for a line that holds the schema's names, and says which options would make it the header.
fn find_header(records: &mut Records, options: &CsvOptions, fields: &Fields) -> Result<Option<String>> {
    for skipped in 0..options.skip_rows.saturating_add(HEADER_SEARCH_LINES) {
        let Some(frame) = records.next()? else { break };
        let line = String::from_utf8_lossy(records.bytes(&frame));
        if Header::by_name(&Cells::texts(&line, options), fields).is_some() {
            let number = skipped + 1;
            return Ok(Some(format!("row {number} does. To pass over a title row, set `skipRows` to {skipped}")));
        }
    }
    Ok(None)
}

/// Like Spark, Tidewheel reads by position under other names. That is rarely meant if some of them are the schema's.
fn warn_if_shuffled(name: &str, cells: &[String], fields: &Fields) {
    let is_elsewhere = |(index, field): &(usize, &String)| {
        !same_name(&cells[*index], field) && cells.iter().any(|cell| same_name(cell, field))
    };
    if let Some((index, field)) = fields.iter().map(|field| field.name()).enumerate().find(is_elsewhere) {
        tracing::warn!(
            "{name}: the header does not hold all of the schema's names, so columns are read by position, and `{field}` \
             is read from {}. Rename the schema's columns, or set `enforceSchema` to true if this is meant",
            excerpt(&cells[index])
        );
    }
}

fn same_name(cell: &str, name: &str) -> bool {
    cell.trim().chars().flat_map(char::to_lowercase).eq(name.trim().chars().flat_map(char::to_lowercase))
}
