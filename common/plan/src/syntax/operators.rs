//! Operators and predicates, at Spark's precedence.

use sqlparser::ast::{Expr, InTarget, Value};
use sqlparser::parser::ParserError;
use sqlparser::tokenizer::{Span, Token};

use super::dialect::{Grammar, Parsed};
use super::node::call;
use super::{MAX_NESTING, too_deep};

const COMPARISON: u8 = 1;
const UNARY: u8 = 8;

impl Grammar<'_, '_> {
    pub(super) fn expression(&mut self) -> Parsed {
        self.nested(|this| this.chain("or", |this| this.chain("and", Self::negation)))
    }

    /// Bounds the recursion. One level of the tree can take a few levels here; the analyzer checks the exact limit.
    fn nested(&mut self, read: fn(&mut Self) -> Parsed) -> Parsed {
        if self.depth.get() > 3 * MAX_NESTING {
            return Err(self.too_deep());
        }
        self.depth.set(self.depth.get() + 1);
        let expr = read(self);
        self.depth.set(self.depth.get() - 1);
        expr
    }

    pub(super) fn too_deep(&self) -> ParserError {
        ParserError::ParserError(format!("{}{}", too_deep(), self.parser.peek_token_ref().span.start))
    }

    /// `AND` or `OR`. As in Spark the tree is balanced, so a long chain is not a deep one.
    fn chain(&mut self, operator: &str, operand: fn(&mut Self) -> Parsed) -> Parsed {
        let mut operands = vec![(operand(self)?, Span::empty())];
        while self.is_word(0, operator) {
            let span = self.parser.next_token().span;
            operands.push((operand(self)?, span));
        }
        Ok(balance(operator, operands))
    }

    fn negation(&mut self) -> Parsed {
        if self.is_word(0, "NOT") || *self.peek(0) == Token::ExclamationMark {
            let span = self.parser.next_token().span;
            // A null in a subquery's rows matters only to `NOT IN`, so both ways to write that must be one node.
            return Ok(match self.nested(Self::negation)? {
                Expr::In { expr, target, negated, global } => Expr::In { expr, target, negated: !negated, global },
                operand => call("not", vec![operand], span),
            });
        }
        let value = self.value()?;
        self.predicate(value)
    }

    fn predicate(&mut self, value: Expr) -> Parsed {
        let span = self.parser.peek_token_ref().span;
        let not = |negated: bool, expr: Expr| if negated { call("not", vec![expr], span) } else { expr };
        if self.take_word("IS") {
            let negated = self.take_word("NOT");
            return if self.take_word("NULL") || self.take_word("UNKNOWN") {
                Ok(call(if negated { "isnotnull" } else { "isnull" }, vec![value], span))
            } else if self.take_words(&["DISTINCT", "FROM"]) {
                Ok(not(!negated, call("<=>", vec![value, self.value()?], span)))
            } else if self.is_word(0, "TRUE") || self.is_word(0, "FALSE") {
                Ok(not(negated, call("<=>", vec![value, self.primary()?], span)))
            } else {
                self.expected("NULL, TRUE, FALSE or DISTINCT FROM")
            };
        }
        let negated = self.is_word(0, "NOT");
        let words = ["between", "in", "like", "ilike", "rlike", "regexp"];
        let Some(word) = words.into_iter().find(|word| self.is_word(usize::from(negated), word)) else {
            return Ok(value);
        };
        self.skip(1 + usize::from(negated));
        let mut arguments = vec![value];
        match word {
            "between" => {
                arguments.push(self.value()?);
                self.expect_word("AND")?;
                arguments.push(self.value()?);
            }
            "in" if self.is_subquery() => {
                let target = InTarget::Subquery(self.subquery()?);
                return Ok(Expr::In { expr: Box::new(arguments.remove(0)), target, negated, global: false });
            }
            "in" => arguments.extend(self.bracketed_list()?),
            "like" | "ilike"
                if *self.peek(1) == Token::LParen && ["ANY", "SOME", "ALL"].iter().any(|w| self.is_word(0, w)) =>
            {
                // `x NOT LIKE ALL (..)` is `NOT (x LIKE ANY (..))`, and the other way about.
                let quantifier = if self.is_word(0, "ALL") == negated { "any" } else { "all" };
                self.skip(1);
                arguments.extend(self.bracketed_list()?);
                return Ok(not(negated, call(&format!("{word} {quantifier}"), arguments, span)));
            }
            _ => {
                arguments.push(self.value()?);
                if word.ends_with("like") && self.take_word("ESCAPE") {
                    arguments.push(self.primary()?);
                }
            }
        }
        Ok(not(negated, call(if word == "regexp" { "rlike" } else { word }, arguments, span)))
    }

    fn bracketed_list(&mut self) -> Parsed<Vec<Expr>> {
        self.expect(&Token::LParen)?;
        let list = self.list(Self::expression)?;
        self.expect(&Token::RParen)?;
        Ok(list)
    }

    /// Arithmetic and comparisons: an expression with no predicate and no logic outside brackets.
    pub(super) fn value(&mut self) -> Parsed {
        self.binary(COMPARISON)
    }

    fn binary(&mut self, precedence: u8) -> Parsed {
        if precedence == UNARY {
            return self.unary();
        }
        let mut left = self.binary(precedence + 1)?;
        for _ in 0..=MAX_NESTING {
            let Some((name, _)) = self.operator().filter(|&(_, level)| level == precedence) else { return Ok(left) };
            let span = self.parser.peek_token_ref().span;
            self.skip(if matches!(name, ">>>" | "!<" | "!>") { 2 } else { 1 });
            let name = match name {
                "!<" => ">=",
                "!>" => "<=",
                other => other,
            };
            left = call(name, vec![left, self.binary(precedence + 1)?], span);
        }
        Err(self.too_deep())
    }

    fn operator(&self) -> Option<(&'static str, u8)> {
        Some(match self.peek(0) {
            Token::Eq | Token::DoubleEq => ("=", COMPARISON),
            Token::Neq => ("!=", COMPARISON),
            Token::Lt => ("<", COMPARISON),
            Token::LtEq => ("<=", COMPARISON),
            Token::Gt => (">", COMPARISON),
            Token::GtEq => (">=", COMPARISON),
            Token::Spaceship => ("<=>", COMPARISON),
            Token::ExclamationMark if *self.peek(1) == Token::Lt => ("!<", COMPARISON),
            Token::ExclamationMark if *self.peek(1) == Token::Gt => ("!>", COMPARISON),
            Token::Pipe => ("|", 2),
            Token::Caret => ("^", 3),
            Token::Ampersand => ("&", 4),
            Token::ShiftLeft => ("<<", 5),
            Token::ShiftRight if *self.peek(1) == Token::Gt => (">>>", 5),
            Token::ShiftRight => (">>", 5),
            Token::Plus => ("+", 6),
            Token::Minus => ("-", 6),
            Token::StringConcat => ("||", 6),
            Token::Mul => ("*", 7),
            Token::Div => ("/", 7),
            Token::Mod => ("%", 7),
            Token::Word(_) if self.is_word(0, "DIV") => ("div", 7),
            _ => return None,
        })
    }

    fn unary(&mut self) -> Parsed {
        let name = match self.peek(0) {
            Token::Minus => "negative",
            Token::Plus => "positive",
            Token::Tilde => "~",
            _ => return self.primary().and_then(|primary| self.postfix(primary)),
        };
        let span = self.parser.next_token().span;
        if name == "negative" && matches!(self.peek(0), Token::Number(..)) {
            let number = Value::Number(format!("-{}", self.number()), false);
            return self.postfix(Expr::Value(number.with_span(span)));
        }
        Ok(call(name, vec![self.nested(Self::unary)?], span))
    }
}

/// Joins operands, each of which comes with the place of the operator before it.
fn balance(operator: &str, mut operands: Vec<(Expr, Span)>) -> Expr {
    if operands.len() == 1 {
        return operands.remove(0).0;
    }
    let right = operands.split_off(operands.len().div_ceil(2));
    let span = right[0].1;
    call(operator, vec![balance(operator, operands), balance(operator, right)], span)
}
