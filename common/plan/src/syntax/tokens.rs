//! Tokens, placed by byte, with only Spark's words as keywords.

use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::{Location, Span, Token, TokenWithSpan, Tokenizer};

use super::dialect::Spark;
use super::{MAX_NESTING, SyntaxError, too_deep};

/// The words that shape a clause. sqlparser reserves many more, which in Spark are ordinary names.
const CLAUSE_WORDS: &str = "ALL AND ANTI AS ASC BETWEEN BY CLUSTER CROSS CUBE CURRENT DESC DISTINCT DISTRIBUTE EXCEPT \
    EXCLUDE FIRST FOLLOWING FOR FROM FULL GROUP GROUPING HAVING IN INCLUDE INNER INTERSECT JOIN LAST LATERAL LEFT LIMIT \
    MINUS NATURAL NULLS OFFSET ON ORDER OUTER PARTITION PIVOT PRECEDING QUALIFY RANGE RECURSIVE RIGHT ROLLUP ROW ROWS \
    SELECT SEMI SETS SORT TABLESAMPLE UNBOUNDED UNION UNPIVOT USING VALUES VIEW WHERE WINDOW WITH";

pub(super) fn read(dialect: &Spark, text: &str) -> Result<Vec<TokenWithSpan>, SyntaxError> {
    let mut cursor = Cursor { text, offset: 0, location: Location::new(1, 1) };
    let mut tokens = Tokenizer::new(dialect, text).tokenize_with_location().map_err(|error| SyntaxError {
        offset: cursor.advance_to(error.location),
        message: format!("this is not valid SQL: {}", error.message.to_lowercase()),
    })?;
    let is_clause_word = |word: &str| CLAUSE_WORDS.split(' ').any(|known| known.eq_ignore_ascii_case(word));
    let (mut depth, mut after_period) = (0usize, false);
    for token in &mut tokens {
        let (start, end) = (cursor.advance_to(token.span.start), cursor.advance_to(token.span.end));
        token.span = Span::new(Location::new(1, start as u64 + 1), Location::new(1, end as u64 + 1));
        match &mut token.token {
            Token::LParen | Token::LBracket => depth += 1,
            Token::RParen | Token::RBracket => depth = depth.saturating_sub(1),
            Token::Word(word)
                if word.keyword != Keyword::NoKeyword && (after_period || !is_clause_word(&word.value)) =>
            {
                word.keyword = Keyword::NoKeyword;
            }
            _ => {}
        }
        if depth > MAX_NESTING {
            return Err(SyntaxError { offset: start, message: too_deep() });
        }
        after_period = token.token == Token::Period;
    }
    Ok(bracket_bare_values(tokens))
}

/// Makes `VALUES (1), (2)` of `VALUES 1, 2`, which only Spark reads.
fn bracket_bare_values(tokens: Vec<TokenWithSpan>) -> Vec<TokenWithSpan> {
    let mut result = Vec::with_capacity(tokens.len());
    let (mut expects_row, mut after_row) = (false, false);
    for token in tokens {
        match &token.token {
            Token::Whitespace(_) => {}
            Token::Number(..) | Token::SingleQuotedString(_) | Token::DoubleQuotedString(_) if expects_row => {
                let span = token.span;
                result.extend([
                    TokenWithSpan::new(Token::LParen, span),
                    token,
                    TokenWithSpan::new(Token::RParen, span),
                ]);
                (expects_row, after_row) = (false, true);
                continue;
            }
            Token::Word(word) => (expects_row, after_row) = (word.keyword == Keyword::VALUES, false),
            other => (expects_row, after_row) = (after_row && *other == Token::Comma, false),
        }
        result.push(token);
    }
    result
}

/// Turns lines and columns, asked for in order, into bytes.
struct Cursor<'a> {
    text: &'a str,
    offset: usize,
    location: Location,
}

impl Cursor<'_> {
    fn advance_to(&mut self, target: Location) -> usize {
        for c in self.text[self.offset..].chars() {
            let Location { line, column } = self.location;
            if (line, column) >= (target.line, target.column) {
                break;
            }
            self.offset += c.len_utf8();
            self.location = if c == '\n' { Location::new(line + 1, 1) } else { Location::new(line, column + 1) };
        }
        self.offset
    }
}
