//! What operators work on: names, brackets, `CASE`, lambdas, fields and casts.

use sqlparser::ast::helpers::attached_token::AttachedToken;
use sqlparser::ast::{
    AccessExpr, CastKind, DataType, Expr, Ident, LambdaFunction, LambdaFunctionParameter, LambdaSyntax, ObjectName,
    OneOrManyWithParens, Query,
};
use sqlparser::tokenizer::Token;

use super::MAX_NESTING;
use super::dialect::{Grammar, Parsed};
use super::node::{call, offset};

/// Words that mean a missing expression, not a column of that name.
const NOT_NAMES: &[&str] = &["SELECT", "FROM", "WHERE", "HAVING", "UNION", "AND", "OR", "THEN", "WHEN", "ELSE", "AS"];

impl Grammar<'_, '_> {
    pub(super) fn primary(&mut self) -> Parsed {
        if let Some(literal) = self.literal()? {
            return Ok(literal);
        }
        let span = self.parser.peek_token_ref().span;
        match self.peek(0) {
            Token::Mul => Ok(Expr::Wildcard(AttachedToken(self.parser.next_token()))),
            Token::LParen if self.is_subquery() => Ok(Expr::Subquery(self.subquery()?)),
            Token::LParen if self.is_parameter_list() => self.lambda(),
            Token::LParen => {
                self.skip(1);
                let mut items = self.list(Self::argument)?;
                self.expect(&Token::RParen)?;
                Ok(if items.len() == 1 { items.remove(0) } else { call("struct", items, span) })
            }
            Token::Word(_) if *self.peek(1) == Token::Arrow => self.lambda(),
            Token::Word(_) if self.is_word(0, "CASE") => self.case(),
            Token::Word(_) if NOT_NAMES.iter().any(|word| self.is_word(0, word)) => self.expected("an expression"),
            Token::Word(_) if (self.is_word(0, "GROUP") || self.is_word(0, "ORDER")) && self.is_word(1, "BY") => {
                self.expected("an expression")
            }
            Token::Word(_) if *self.peek(1) == Token::LParen => self.call(),
            Token::Word(_) => Ok(Expr::CompoundIdentifier(vec![self.name()?])),
            _ => self.expected("an expression"),
        }
    }

    pub(super) fn name(&mut self) -> Parsed<Ident> {
        if matches!(self.peek(0), Token::Word(_)) { self.parser.parse_identifier() } else { self.expected("a name") }
    }

    /// Fields, subscripts and `::` casts.
    pub(super) fn postfix(&mut self, mut expr: Expr) -> Parsed {
        for _ in 0..=MAX_NESTING {
            let span = self.parser.peek_token_ref().span;
            expr = if self.take(&Token::LBracket) {
                let index = self.expression()?;
                self.expect(&Token::RBracket)?;
                call("get_item", vec![expr, index], span)
            } else if self.take(&Token::DoubleColon) {
                self.cast_to(expr, CastKind::Cast)?
            } else if self.take(&Token::Period) {
                match expr {
                    Expr::CompoundIdentifier(parts) if *self.peek(0) == Token::Mul => {
                        let star = AttachedToken(self.parser.next_token());
                        return Ok(Expr::QualifiedWildcard(ObjectName::from(parts), star));
                    }
                    Expr::CompoundIdentifier(mut parts) => {
                        parts.push(self.name()?);
                        Expr::CompoundIdentifier(parts)
                    }
                    root => Expr::CompoundFieldAccess {
                        root: Box::new(root),
                        access_chain: vec![AccessExpr::Dot(Expr::Identifier(self.name()?))],
                    },
                }
            } else {
                return Ok(expr);
            };
        }
        Err(self.too_deep())
    }

    /// Takes a type's text, which the function registry will read.
    pub(super) fn cast_to(&mut self, expr: Expr, kind: CastKind) -> Parsed {
        let is_interval = self.is_word(0, "INTERVAL");
        let first = self.name()?;
        let mut end = first.span.end;
        let mut open = 0;
        loop {
            open += match self.peek(0) {
                Token::LParen => 1,
                Token::Lt if open > 0 || ["array", "map", "struct"].contains(&first.value.to_lowercase().as_str()) => 1,
                Token::RParen | Token::Gt if open > 0 => -1,
                Token::ShiftRight if open > 0 => -2,
                Token::EOF => break,
                _ if open > 0 || is_interval && (self.is_unit(0) || self.is_word(0, "TO")) => 0,
                _ if ["WITH", "WITHOUT", "LOCAL", "TIME", "ZONE"].iter().any(|word| self.is_word(0, word)) => 0,
                _ => break,
            };
            end = self.parser.next_token().span.end;
        }
        let text = self.text.get(offset(first.span.start)..offset(end)).unwrap_or_default();
        let data_type = DataType::Custom(ObjectName::from(vec![Ident::with_span(first.span, text)]), Vec::new());
        Ok(Expr::Cast { kind, expr: Box::new(expr), data_type, format: None })
    }

    pub(super) fn is_subquery(&self) -> bool {
        *self.peek(0) == Token::LParen
            && (self.is_word(1, "SELECT")
                || self.is_word(1, "WITH")
                || self.is_word(1, "VALUES") && *self.peek(2) == Token::LParen)
    }

    pub(super) fn subquery(&mut self) -> Parsed<Box<Query>> {
        self.expect(&Token::LParen)?;
        let query = self.parser.parse_query()?;
        self.expect(&Token::RParen)?;
        Ok(query)
    }

    /// Whether `(a, b) ->` comes next. No function passes more than three arguments to its lambda.
    fn is_parameter_list(&self) -> bool {
        let count = (1..=3).find(|count| *self.peek(2 * count) != Token::Comma);
        count.is_some_and(|count| *self.peek(2 * count) == Token::RParen && *self.peek(2 * count + 1) == Token::Arrow)
    }

    fn lambda(&mut self) -> Parsed {
        let bracketed = self.take(&Token::LParen);
        let mut parameters = Vec::new();
        while parameters.is_empty() || bracketed && self.take(&Token::Comma) {
            parameters.push(LambdaFunctionParameter { name: self.name()?, data_type: None });
        }
        self.skip(1 + usize::from(bracketed));
        let body = Box::new(self.expression()?);
        Ok(Expr::Lambda(LambdaFunction {
            params: OneOrManyWithParens::Many(parameters),
            body,
            syntax: LambdaSyntax::Arrow,
        }))
    }

    fn case(&mut self) -> Parsed {
        let span = self.parser.next_token().span;
        let has_operand = !self.is_word(0, "WHEN");
        let mut arguments = if has_operand { vec![self.expression()?] } else { Vec::new() };
        loop {
            self.expect_word("WHEN")?;
            arguments.push(self.expression()?);
            self.expect_word("THEN")?;
            arguments.push(self.expression()?);
            if !self.is_word(0, "WHEN") {
                break;
            }
        }
        if self.take_word("ELSE") {
            arguments.push(self.expression()?);
        }
        self.expect_word("END")?;
        Ok(call(if has_operand { "case_value" } else { "case" }, arguments, span))
    }
}
