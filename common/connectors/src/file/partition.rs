//! Columns whose values are in the names of folders, as Hive lays them out: `day=2024-03-01/region=eu`.

use std::fmt::Write;
use std::sync::Arc;

use arrow::array::{ArrayRef, StringViewArray};
use arrow::datatypes::DataType;
use tidewheel_error::{Error, Result};
use tidewheel_functions::types::{self, STRING};
use tidewheel_functions::{CastMode, Session, Zone, cast_array, text};

/// Stands for null, and for the empty string.
const NULL_VALUE: &str = "__HIVE_DEFAULT_PARTITION__";

/// The longest name that common file systems allow.
const MAX_FOLDER_NAME_BYTES: usize = 255;

/// What one folder's name says.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct FolderValue {
    pub column: String,
    pub text: Option<String>,
}

impl FolderValue {
    /// The value, in an array of one row.
    pub(super) fn to_array(&self, data_type: &DataType, session: &Session) -> Result<ArrayRef> {
        let text: ArrayRef = Arc::new(StringViewArray::from(vec![self.text.as_deref()]));
        cast_array(&text, data_type, CastMode::Ansi, session).map_err(|_| {
            let (column, text, name) =
                (&self.column, self.text.as_deref().unwrap_or_default(), types::sql_name(data_type));
            Error::failed(format_args!("the folder `{column}={text}` holds no {name}; declare `{column}` as STRING"))
        })
    }
}

pub(super) fn parse_folder(name: &str) -> Option<FolderValue> {
    let (column, value) = name.split_once('=').filter(|(column, _)| !column.is_empty())?;
    let text = (!value.is_empty() && value != NULL_VALUE).then(|| unescape(value));
    Some(FolderValue { column: unescape(column), text })
}

/// Fails for a name that could not be published, while that still loses nothing.
pub(super) fn folder_name(column: &str, text: &str) -> Result<String> {
    let escape = |text| percent_escape(text, "\"#%'*/:=?\\{[]^");
    let name = format!("{}={}", escape(column), if text.is_empty() { NULL_VALUE.to_owned() } else { escape(text) });
    if name.len() > MAX_FOLDER_NAME_BYTES {
        let start: String = text.chars().take(40).collect();
        return Err(Error::failed(format_args!(
            "a value of `{column}` ({start:?}...) makes a folder name of over {MAX_FOLDER_NAME_BYTES} bytes; \
             shorten it in the query, or take the column out of `partition_by`"
        )));
    }
    Ok(name)
}

/// Writes control characters and `specials` as `%XX`.
pub(super) fn percent_escape(text: &str, specials: &str) -> String {
    text.chars().fold(String::new(), |mut escaped, character| {
        if character.is_ascii_control() || specials.contains(character) {
            let _ = write!(escaped, "%{:02X}", u32::from(character));
        } else {
            escaped.push(character);
        }
        escaped
    })
}

/// Other writers escape each byte of a UTF-8 character, and some leave a bare `%`.
fn unescape(text: &str) -> String {
    let digit = |byte: u8| char::from(byte).to_digit(16);
    let (mut rest, mut bytes) = (text.as_bytes(), Vec::with_capacity(text.len()));
    while let Some((&first, after)) = rest.split_first() {
        rest = after;
        if let (b'%', [high, low, after @ ..]) = (first, after)
            && let (Some(high), Some(low)) = (digit(*high), digit(*low))
        {
            bytes.push((high * 16 + low) as u8);
            rest = after;
        } else {
            bytes.push(first);
        }
    }
    String::from_utf8(bytes).unwrap_or_else(|_| text.to_owned())
}

/// The narrowest type that holds every value, by Spark's rules.
pub(super) fn infer_type<'a>(values: impl Iterator<Item = &'a str>) -> DataType {
    use DataType::{Date32, Decimal128, Float64, Int32, Int64, Timestamp};
    let wider = |a: DataType, b: DataType| match (a, b) {
        (a, b) if a == b => a,
        (Int32, wide @ (Int64 | Float64 | Decimal128(..))) | (wide @ (Int64 | Float64 | Decimal128(..)), Int32) => wide,
        (Int64, Decimal128(digits, _)) | (Decimal128(digits, _), Int64) => Decimal128(digits.max(20), 0),
        (Decimal128(a, _), Decimal128(b, _)) => Decimal128(a.max(b), 0),
        (Date32, time @ Timestamp(..)) | (time @ Timestamp(..), Date32) => time,
        _ => STRING,
    };
    values.map(type_of).reduce(wider).unwrap_or(STRING)
}

fn type_of(value: &str) -> DataType {
    let has_shape = |shape: &str| {
        let fits = |(byte, wanted): (u8, u8)| if wanted == b'0' { byte.is_ascii_digit() } else { byte == wanted };
        value.len() == shape.len() && value.bytes().zip(shape.bytes()).all(fits)
    };
    let digits = value.parse::<i128>().map(|number| number.unsigned_abs().to_string().len());
    if value.parse::<i32>().is_ok() {
        DataType::Int32
    } else if value.parse::<i64>().is_ok() {
        DataType::Int64
    } else if let Ok(digits @ ..=38) = digits {
        DataType::Decimal128(digits as u8, 0)
    } else if value.parse::<f64>().is_ok_and(f64::is_finite) {
        DataType::Float64
    } else if has_shape("0000-00-00") && text::parse_date(value).is_some() {
        DataType::Date32
    } else if (has_shape("0000-00-00 00:00:00") || has_shape("0000-00-00 00:00:00.0"))
        && text::parse_timestamp(value, Zone::UTC).is_some()
    {
        types::timestamp()
    } else {
        STRING
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_text_makes_one_folder_and_comes_back() {
        assert_eq!(folder_name("t", "12:00 a/b=c%").unwrap(), "t=12%3A00 a%2Fb%3Dc%25");
        for text in ["../..", "a\nb\0", "%41", "żółw", "{[*?]}"] {
            let name = folder_name("a=b", text).unwrap();
            assert!(!name.contains('/'));
            assert_eq!(parse_folder(&name), Some(FolderValue { column: "a=b".into(), text: Some(text.into()) }));
        }
        assert_eq!(parse_folder(&folder_name("k", "").unwrap()).unwrap().text, None);
        assert_eq!(parse_folder("k=100%").unwrap().text.unwrap(), "100%");
        assert_eq!(parse_folder("k=%C5%BC").unwrap().text.unwrap(), "ż");
        assert!(folder_name("k", &"/".repeat(100)).unwrap_err().to_string().contains("partition_by"));
    }

    #[test]
    fn types_widen_as_in_spark() {
        for (values, name) in [
            ("01,2", "INT"),
            ("1,3000000000", "BIGINT"),
            ("1,1.5", "DOUBLE"),
            ("3000000000,1.5", "STRING"),
            ("1,100000000000000000000", "DECIMAL(21,0)"),
            ("2024-03-01", "DATE"),
            ("2024-03-01,2024-03-01 12:00:00", "TIMESTAMP"),
            ("2024-13-01", "STRING"),
            ("1,inf", "STRING"),
        ] {
            assert_eq!(types::sql_name(&infer_type(values.split(','))), name, "{values}");
        }
    }
}
