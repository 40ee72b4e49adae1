//! Spark's dialect: sqlparser's, with the expression grammar of this module.

use std::any::TypeId;
use std::cell::Cell;

use sqlparser::ast::Expr;
use sqlparser::dialect::{Dialect, SparkSqlDialect};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

use super::node::offset;

pub(super) type Parsed<T = Expr> = Result<T, ParserError>;

#[derive(Debug)]
pub(super) struct Spark {
    text: String,
    /// How many expressions are being read, one inside another.
    depth: Cell<usize>,
}

impl Spark {
    pub(super) fn new(text: &str) -> Self {
        Self { text: text.to_owned(), depth: Cell::new(0) }
    }
}

/// Spark's own features are switched on, and the rest are left at the standard's.
macro_rules! supports {
    ($($feature:ident),* $(,)?) => {
        $(fn $feature(&self) -> bool {
            true
        })*
    };
}

impl Dialect for Spark {
    supports! {
        supports_comment_optimizer_hint,
        supports_cross_join_constraint,
        supports_cte_without_as,
        supports_group_by_expr,
        supports_group_by_with_modifier,
        supports_nested_comments,
        supports_parens_around_table_factor,
        supports_select_item_multi_column_alias,
        supports_select_wildcard_except,
        supports_string_literal_backslash_escape,
        supports_values_as_table_factor,
        supports_window_clause_named_window_reference,
    }

    fn dialect(&self) -> TypeId {
        TypeId::of::<SparkSqlDialect>()
    }

    fn is_delimited_identifier_start(&self, c: char) -> bool {
        c == '`'
    }

    fn is_identifier_start(&self, c: char) -> bool {
        c.is_alphabetic() || c == '_'
    }

    fn is_identifier_part(&self, c: char) -> bool {
        c.is_alphanumeric() || c == '_'
    }

    fn supports_national_string_literal(&self) -> bool {
        false
    }

    fn supports_string_literal_column_alias(&self, _explicit: bool) -> bool {
        false
    }

    fn supports_string_literal_table_alias(&self, _explicit: bool) -> bool {
        false
    }

    /// Reads the whole expression, so that sqlparser never finds an operator after it.
    fn parse_prefix(&self, parser: &mut Parser) -> Option<Parsed> {
        // In `PIVOT (... FOR k IN (...))` the `IN` belongs to the clause.
        let is_pivot = matches!(&parser.get_current_token().token, Token::Word(word) if word.keyword == Keyword::FOR);
        let mut grammar = Grammar { parser, text: &self.text, depth: &self.depth };
        Some(if is_pivot { grammar.value() } else { grammar.expression() })
    }

    fn get_next_precedence(&self, _parser: &Parser) -> Option<Parsed<u8>> {
        Some(Ok(0))
    }
}

/// A reader of one expression.
pub(super) struct Grammar<'g, 'p> {
    pub(super) parser: &'g mut Parser<'p>,
    pub(super) text: &'g str,
    pub(super) depth: &'g Cell<usize>,
}

impl<'g> Grammar<'g, '_> {
    pub(super) fn peek(&self, ahead: usize) -> &Token {
        &self.parser.peek_nth_token_ref(ahead).token
    }

    pub(super) fn is_word(&self, ahead: usize, word: &str) -> bool {
        matches!(self.peek(ahead), Token::Word(next) if next.quote_style.is_none() && next.value.eq_ignore_ascii_case(word))
    }

    /// Takes these words if they all come next.
    pub(super) fn take_words(&mut self, words: &[&str]) -> bool {
        let found = words.iter().enumerate().all(|(ahead, word)| self.is_word(ahead, word));
        if found {
            self.skip(words.len());
        }
        found
    }

    pub(super) fn take_word(&mut self, word: &str) -> bool {
        self.take_words(&[word])
    }

    pub(super) fn take(&mut self, token: &Token) -> bool {
        self.parser.consume_token(token)
    }

    pub(super) fn skip(&mut self, tokens: usize) {
        (0..tokens).for_each(|_| self.parser.advance_token());
    }

    pub(super) fn expect_word(&mut self, word: &str) -> Parsed<()> {
        if self.take_word(word) { Ok(()) } else { self.expected(word) }
    }

    pub(super) fn expect(&mut self, token: &Token) -> Parsed<()> {
        self.parser.expect_token(token).map(drop)
    }

    pub(super) fn expected<T>(&self, what: &str) -> Parsed<T> {
        self.parser.expected_ref(what, self.parser.peek_token_ref())
    }

    /// Whether no space separates the next token from the last.
    pub(super) fn is_adjacent(&self) -> bool {
        self.parser.get_current_token().span.end == self.parser.peek_token_ref().span.start
    }

    /// A token as it was written.
    pub(super) fn written(&self, token: &TokenWithSpan) -> &'g str {
        self.text.get(offset(token.span.start)..offset(token.span.end)).unwrap_or_default()
    }

    /// One or more of something, with commas between.
    pub(super) fn list(&mut self, item: fn(&mut Self) -> Parsed) -> Parsed<Vec<Expr>> {
        let mut items = vec![item(self)?];
        while self.take(&Token::Comma) {
            items.push(item(self)?);
        }
        Ok(items)
    }
}
