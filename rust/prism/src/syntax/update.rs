//! Parses updates.
//!
//! `&`, `+` and `:` belong to updates and to values alike. A scan of the tokens ahead decides
//! which one is meant, so the parser never backtracks.

use super::ast::{Case, Term, Update};
use super::cursor::Parser;
use super::lexer::{Token, TokenKind};
use crate::error::Result;

/// Whether `x' =` or `(x', ...) =` starts at `index`.
fn starts_assignment(tokens: &[Token], index: usize) -> bool {
    let is_symbol = |index: usize, text| tokens.get(index).is_some_and(|token| token.is(text));
    let is_primed = |index: usize| tokens.get(index).is_some_and(|t| t.kind == TokenKind::Primed);
    let is_tuple = is_symbol(index, "(") && is_primed(index + 1) && is_symbol(index + 2, ",");
    (is_primed(index) || is_tuple) && is_symbol(tokens[index].group_end + 1, "=")
}

/// For each token, whether it opens a bracket with an assignment in the position of an update.
pub fn find_update_groups(tokens: &[Token]) -> Vec<bool> {
    let mut is_update_group = vec![false; tokens.len()];
    // Inner brackets open later, so the reverse order decides them first.
    for opening in (0..tokens.len()).rev() {
        let mut index = opening + 1;
        while index < tokens[opening].group_end && !is_update_group[opening] {
            let previous = tokens[index - 1];
            let follows_true = previous.is("&") && tokens[index - 2].is("true");
            is_update_group[opening] = match is_update_group[index] {
                true => previous.is_any(&["(", ":", "?", "&"]),
                false => {
                    (previous.is_any(&["(", ":"]) || follows_true)
                        && starts_assignment(tokens, index)
                }
            };
            index = tokens[index].group_end + 1;
        }
    }
    is_update_group
}

enum UpdateForm {
    Product,
    Sum,
    Conditional,
}

impl<'a> Parser<'a> {
    pub fn parse_update(&mut self) -> Result<Update<'a>> {
        self.parse_nested(|parser| match parser.classify_update() {
            UpdateForm::Product => parser.parse_product(false),
            UpdateForm::Sum => Ok(Update::Sum(parser.parse_list("+", Self::parse_update_term)?)),
            UpdateForm::Conditional => parser.parse_conditional_update(),
        })
    }

    /// The branches of a conditional update are bracketed, so it has one `:` for each `?`. A
    /// weighted sum has more.
    fn classify_update(&self) -> UpdateForm {
        let (mut is_product_prefix, mut has_question, mut open_questions) = (true, false, 0);
        for index in self.scan_top_level() {
            let token = self.tokens[index];
            if is_product_prefix && starts_assignment(&self.tokens, index) {
                return UpdateForm::Product;
            }
            is_product_prefix &= token.is_any(&["&", "true"]) || self.is_update_group[index];
            if token.is("?") {
                has_question = true;
                open_questions += 1;
            } else if token.is(":") && open_questions > 0 {
                open_questions -= 1;
            } else if token.is_any(&[":", "["]) && !is_product_prefix {
                // A `[` after a complete update starts the next command, after a missing `;`.
                let is_interval = index == self.position;
                if token.is(":") || is_interval {
                    return UpdateForm::Sum;
                }
                break;
            }
        }
        if has_question { UpdateForm::Conditional } else { UpdateForm::Product }
    }

    fn parse_update_term(&mut self) -> Result<Term<'a, Update<'a>>> {
        let weight = self.parse_weight()?;
        self.expect(":")?;
        Ok(Term { weight, body: self.parse_product(true)? })
    }

    fn parse_conditional_update(&mut self) -> Result<Update<'a>> {
        let mut cases = Vec::new();
        loop {
            let condition = self.parse_condition()?;
            self.expect("?")?;
            cases.push(Case { condition, body: self.parse_product(false)? });
            self.expect(":")?;
            if !self.scan_top_level().any(|index| self.tokens[index].is("?")) {
                let otherwise = self.parse_product(false)?.into();
                return Ok(Update::Conditional { cases, otherwise });
            }
        }
    }

    fn parse_product(&mut self, is_term: bool) -> Result<Update<'a>> {
        Ok(Update::Product(self.parse_list("&", |parser| parser.parse_factor(is_term))?))
    }

    /// `is_term` says whether the factor is directly in a term of a weighted sum of updates.
    fn parse_factor(&mut self, is_term: bool) -> Result<Update<'a>> {
        if self.accept("true") {
            return Ok(Update::Product(Vec::new()));
        }
        let location = self.get_location();
        if !starts_assignment(&self.tokens, self.position) {
            if !self.accept("(") {
                return Err(self.make_syntax_error("an update, such as (x'=1) or true"));
            }
            let update = self.parse_update()?;
            self.expect(")")?;
            return Ok(update);
        }
        let is_tuple = self.accept("(");
        let targets = self.parse_list(",", |parser| parser.expect_kind(TokenKind::Primed))?;
        if is_tuple {
            self.expect(")")?;
        }
        self.expect("=")?;
        let value = self.parse_until(self.find_value_end(is_term), Self::parse_distribution)?;
        Ok(Update::Assignment { location, targets, value })
    }

    /// Whether an assignment starts at `index`, or a bracketed update that no operator follows.
    fn starts_update(&self, index: usize) -> bool {
        starts_assignment(&self.tokens, index)
            || self.is_update_group[index]
                && self.tokens[self.tokens[index].group_end + 1].is_any(&["&", "+", ")", ";"])
    }

    /// Returns the index of the `&` or `+` that ends an assignment's value, or else the limit.
    fn find_value_end(&self, is_term: bool) -> usize {
        let (mut last_plus, mut open_questions, mut is_distribution) = (None, 0, false);
        for index in self.scan_top_level() {
            let token = self.tokens[index];
            if token.is("&") && self.starts_update(index + 1) {
                return index;
            } else if token.is("+") {
                last_plus = Some(index);
            } else if token.is("?") {
                open_questions += 1;
            } else if token.is(":") && open_questions > 0 {
                open_questions -= 1;
            } else if token.is(":") {
                let is_true = self.get_token(index + 1).is("true")
                    || self.get_token(index + 1).is("(") && self.get_token(index + 2).is("true");
                if let Some(plus) = last_plus
                    && is_term
                    && (self.starts_update(index + 1) || is_true && !is_distribution)
                {
                    return plus;
                }
                is_distribution = true;
            }
        }
        self.limit
    }
}
