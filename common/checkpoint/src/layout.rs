//! Where connectors keep their files in a query's part of the checkpoint.

use std::fmt::Write;

use tidewheel_storage::Location;

/// The folder of the source with this name.
pub fn source_folder(checkpoint: &Location, name: &str) -> Location {
    checkpoint.join("sources").join(escape(name))
}

/// The folder of the table with this name.
pub fn table_folder(checkpoint: &Location, name: &str) -> Location {
    checkpoint.join("tables").join(escape(name))
}

/// The folder of the sink with this name.
pub fn sink_folder(checkpoint: &Location, name: &str) -> Location {
    checkpoint.join("sinks").join(escape(name))
}

/// A user's name as one part of a path. Any byte but a letter, a digit, `-` or `_` becomes `+` and two hex
/// digits, so no name can leave its folder or meet another.
pub fn escape(name: &str) -> String {
    name.bytes().fold(String::new(), |mut escaped, byte| {
        if byte.is_ascii_alphanumeric() || b"-_".contains(&byte) {
            escaped.push(byte.into());
        } else {
            let _ = write!(escaped, "+{byte:02x}");
        }
        escaped
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn names_stay_in_their_folder() {
        assert_eq!(super::escape("word-count_2"), "word-count_2");
        assert_eq!(super::escape("../a+é"), "+2e+2e+2fa+2b+c3+a9");
    }
}
