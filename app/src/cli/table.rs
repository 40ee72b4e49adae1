//! Text in aligned columns.

use unicode_width::UnicodeWidthStr;

/// A heading and rows, with a line for each.
pub(super) fn table(headings: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut lines: Vec<Vec<String>> = vec![headings.iter().map(|heading| printable(heading)).collect()];
    lines.extend(rows.into_iter().map(|row| row.iter().map(|cell| printable(cell)).collect()));
    let widest = |column| lines.iter().filter_map(|line| line.get(column)).map(|cell: &String| cell.width()).max();
    let widths: Vec<_> = (0..headings.len()).filter_map(widest).collect();
    let mut text = String::new();
    for line in &lines {
        let padded =
            line.iter().zip(&widths).map(|(cell, width)| format!("{cell}{}", " ".repeat(width - cell.width() + 2)));
        text += padded.collect::<String>().trim_end();
        text.push('\n');
    }
    text
}

/// Text that stays on one line, and cannot send the terminal a command.
pub(super) fn printable(text: &str) -> String {
    let mut shown = String::new();
    for character in text.chars() {
        if character.is_control() { shown.extend(character.escape_default()) } else { shown.push(character) }
    }
    shown
}

/// The cell for a value that may be missing.
pub(super) fn or_dash(value: Option<impl ToString>) -> String {
    value.map_or_else(|| "-".to_owned(), |value| value.to_string())
}

#[cfg(test)]
mod tests {
    #[test]
    fn columns_line_up_and_control_characters_are_shown() {
        let rows = [["日本", "1"], ["a\n\x1b", "22"]].map(|row| row.map(str::to_owned).to_vec());
        assert_eq!(super::table(&["K", "N"], rows), "K          N\n日本       1\na\\n\\u{1b}  22\n");
    }
}
