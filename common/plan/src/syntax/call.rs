//! Calls, with the special syntax that some functions have and the clauses that may follow.

use sqlparser::ast::{CastKind, Expr, Function, NullTreatment, WindowType};
use sqlparser::parser::Parser;
use sqlparser::tokenizer::{Span, Token};

use super::dialect::{Grammar, Parsed};
use super::node::{function, string};

/// Functions whose first argument, if they have three, is a unit's bare name.
const TAKE_A_UNIT: &[&str] =
    &["timestampadd", "dateadd", "date_add", "timestampdiff", "datediff", "date_diff", "timediff"];

impl Grammar<'_, '_> {
    pub(super) fn call(&mut self) -> Parsed {
        let ident = self.name()?;
        let mut name = ident.value.to_lowercase();
        if name == "exists" && self.is_subquery() {
            return Ok(Expr::Exists { subquery: self.subquery()?, negated: false });
        }
        self.expect(&Token::LParen)?;
        if name == "cast" || name == "try_cast" {
            let value = self.expression()?;
            self.expect_word("AS")?;
            let cast = self.cast_to(value, if name == "cast" { CastKind::Cast } else { CastKind::TryCast })?;
            self.expect(&Token::RParen)?;
            return Ok(cast);
        }
        let distinct = self.take_word("DISTINCT");
        if self.is_word(0, "ALL") && !matches!(self.peek(1), Token::Comma | Token::RParen) {
            self.skip(1);
        }
        let arguments =
            if *self.peek(0) == Token::RParen { Vec::new() } else { self.arguments(&mut name, ident.span)? };
        let mut function = function(&name, arguments, distinct, ident.span);
        self.null_treatment(&mut function);
        self.expect(&Token::RParen)?;
        self.clauses(&mut function)?;
        Ok(Expr::Function(function))
    }

    /// An expression, which may be given a name as in `struct(a + 1 AS b)`.
    pub(super) fn argument(&mut self) -> Parsed {
        let expr = self.expression()?;
        Ok(if self.take_word("AS") { Expr::Named { expr: Box::new(expr), name: self.name()? } } else { expr })
    }

    fn arguments(&mut self, name: &mut String, span: Span) -> Parsed<Vec<Expr>> {
        match name.as_str() {
            "extract" if self.is_word(1, "FROM") => {
                let field = match self.peek(0) {
                    Token::Word(_) => string(self.name()?.value, span),
                    _ => self.primary()?,
                };
                self.skip(1);
                Ok(vec![field, self.value()?])
            }
            "trim" => self.trim(name),
            "position" => self.position(name),
            "substring" | "substr" => self.worded(&["FROM", "FOR"]),
            "overlay" => self.worded(&["PLACING", "FROM", "FOR"]),
            other => {
                let may_be_unit = TAKE_A_UNIT.contains(&other) && *self.peek(1) == Token::Comma;
                let mut arguments = self.list(Self::argument)?;
                if let (true, [Expr::CompoundIdentifier(unit), _, _]) = (may_be_unit, arguments.as_slice()) {
                    arguments[0] = string(unit[0].value.clone(), unit[0].span);
                }
                Ok(arguments)
            }
        }
    }

    /// Arguments with either these words or commas between them.
    fn worded(&mut self, words: &[&str]) -> Parsed<Vec<Expr>> {
        let mut arguments = vec![self.expression()?];
        while words.get(arguments.len() - 1).is_some_and(|word| self.take_word(word)) || self.take(&Token::Comma) {
            arguments.push(self.expression()?);
        }
        Ok(arguments)
    }

    /// `position(a IN b)` is `locate(a, b)`.
    fn position(&mut self, name: &mut String) -> Parsed<Vec<Expr>> {
        let mut arguments = vec![self.value()?];
        if self.take_word("IN") {
            "locate".clone_into(name);
        } else {
            self.expect(&Token::Comma)?;
        }
        arguments.extend(self.list(Self::expression)?);
        Ok(arguments)
    }

    fn trim(&mut self, name: &mut String) -> Parsed<Vec<Expr>> {
        let sides = [("BOTH", "trim"), ("LEADING", "ltrim"), ("TRAILING", "rtrim")];
        if let Some((_, function)) = sides.into_iter().find(|(side, _)| self.is_word(0, side))
            && *self.peek(1) != Token::RParen
        {
            self.skip(1);
            function.clone_into(name);
        }
        if self.take_word("FROM") { Ok(vec![self.expression()?]) } else { self.worded(&["FROM"]) }
    }

    fn null_treatment(&mut self, function: &mut Function) {
        if self.take_words(&["IGNORE", "NULLS"]) {
            function.null_treatment = Some(NullTreatment::IgnoreNulls);
        } else if self.take_words(&["RESPECT", "NULLS"]) {
            function.null_treatment = Some(NullTreatment::RespectNulls);
        }
    }

    fn clauses(&mut self, function: &mut Function) -> Parsed<()> {
        if self.take_words(&["WITHIN", "GROUP"]) {
            self.expect(&Token::LParen)?;
            self.expect_word("ORDER")?;
            self.expect_word("BY")?;
            function.within_group = self.parser.parse_comma_separated(Parser::parse_order_by_expr)?;
            self.expect(&Token::RParen)?;
        }
        if self.is_word(0, "FILTER") && *self.peek(1) == Token::LParen {
            self.skip(2);
            self.expect_word("WHERE")?;
            function.filter = Some(Box::new(self.expression()?));
            self.expect(&Token::RParen)?;
        }
        self.null_treatment(function);
        if self.take_word("OVER") {
            function.over = Some(if self.take(&Token::LParen) {
                WindowType::WindowSpec(self.parser.parse_window_spec()?)
            } else {
                WindowType::NamedWindow(self.name()?)
            });
        }
        Ok(())
    }
}
