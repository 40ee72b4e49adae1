//! SQL text to a syntax tree.
//!
//! sqlparser reads the tokens and the clauses. Its expression grammar differs from Spark's in precedence, literals
//! and reserved words, so the dialect here supplies that part. It gives expressions in a small normal form (see
//! [`node`]) in which every operator and special syntax is a call by the function registry's name.

mod call;
mod dialect;
mod literal;
pub(crate) mod node;
mod operators;
mod primary;
mod tokens;

use sqlparser::ast::Query;
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::{Token, TokenWithSpan};

use self::dialect::Spark;

/// How deep SQL may nest: brackets, operators, subqueries and views.
pub const MAX_NESTING: usize = 200;

/// Why text is not a query, and the byte at which that shows.
#[derive(Debug)]
pub(crate) struct SyntaxError {
    pub(crate) offset: usize,
    pub(crate) message: String,
}

pub(crate) fn too_deep() -> String {
    format!("the SQL is nested more than {MAX_NESTING} deep; simplify it")
}

/// Parses one query. Every span's column is a byte offset in `text`, plus one.
pub(crate) fn parse(text: &str) -> Result<Box<Query>, SyntaxError> {
    let dialect = Spark::new(text);
    let tokens = tokens::read(&dialect, text)?;
    whole_query(&dialect, &tokens).map_err(|error| {
        // sqlparser hides a mistake in a bracketed query behind its attempt to read the brackets as a join.
        let inner = bracketed_queries(&tokens).filter_map(|tokens| whole_query(&dialect, tokens).err());
        inner.fold(error, |best, next| if next.offset > best.offset { next } else { best })
    })
}

fn whole_query(dialect: &Spark, tokens: &[TokenWithSpan]) -> Result<Box<Query>, SyntaxError> {
    let mut parser =
        Parser::new(dialect).with_recursion_limit(5 * MAX_NESTING).with_tokens_with_locations(tokens.to_vec());
    let query = parser.parse_query().and_then(|query| {
        while parser.consume_token(&Token::SemiColon) {}
        match parser.peek_token_ref() {
            end if end.token == Token::EOF => Ok(query),
            other => parser.expected_ref("the end of the query", other),
        }
    });
    query.map_err(|error| match error {
        ParserError::RecursionLimitExceeded => SyntaxError { offset: 0, message: too_deep() },
        ParserError::ParserError(message) | ParserError::TokenizerError(message) => {
            let last = tokens.iter().rfind(|token| !matches!(token.token, Token::Whitespace(_)));
            let end = last.map_or(0, |token| node::offset(token.span.end));
            let (message, column) = message.rsplit_once(" at Line: 1, Column: ").unwrap_or((&message, ""));
            let message = message.replacen("Expected: ", "expected ", 1).replacen(", found: ", ", but found ", 1);
            SyntaxError {
                offset: column.parse().map_or(end, |column: usize| column.saturating_sub(1)),
                message: format!("this is not valid SQL: {}", message.replace("found EOF", "the text ends")),
            }
        }
    })
}

/// The tokens inside each `(SELECT ...)`.
fn bracketed_queries(tokens: &[TokenWithSpan]) -> impl Iterator<Item = &[TokenWithSpan]> {
    let mut opened = Vec::new();
    tokens.iter().enumerate().filter_map(move |(position, token)| {
        if token.token == Token::LParen {
            opened.push(position + 1);
        }
        let inside = &tokens[(token.token == Token::RParen).then(|| opened.pop())??..position];
        let first = inside.iter().find(|token| !matches!(token.token, Token::Whitespace(_)))?;
        matches!(&first.token, Token::Word(word) if matches!(word.keyword, Keyword::SELECT | Keyword::WITH))
            .then_some(inside)
    })
}
