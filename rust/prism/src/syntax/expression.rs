//! Parses expressions by precedence climbing, and the declarations that models share with
//! property files.

use super::INTERVALS_MESSAGE;
use super::ast::{
    Case, Constant, Definition, Expression, ExpressionKind, Operation, Operator, Range, Term, Type,
};
use super::cursor::Parser;
use super::lexer::{Token, TokenKind};
use crate::error::Result;

pub const CONSTANT_KEYWORDS: [&str; 3] = ["const", "rate", "prob"];
const FUNCTIONS: [&str; 8] = ["min", "max", "floor", "ceil", "round", "pow", "mod", "log"];

/// The operand of `!` contains the operators from this precedence up.
const EQUALITY_PRECEDENCE: u8 = 5;
/// The operand of a unary minus contains no binary operator.
const MINUS_PRECEDENCE: u8 = 10;

fn get_operator(token: Token) -> Option<Operator> {
    if token.kind != TokenKind::Symbol {
        return None;
    }
    Some(match token.text {
        "=>" => Operator::Implies,
        "<=>" => Operator::Iff,
        "|" => Operator::Or,
        "&" => Operator::And,
        "=" => Operator::Equal,
        "!=" => Operator::NotEqual,
        "<" => Operator::Less,
        "<=" => Operator::LessEqual,
        ">" => Operator::Greater,
        ">=" => Operator::GreaterEqual,
        "+" => Operator::Add,
        "-" => Operator::Subtract,
        "*" => Operator::Multiply,
        "/" => Operator::Divide,
        "%" => Operator::Modulo,
        "^" => Operator::Power,
        _ => return None,
    })
}

fn get_precedence(operator: Operator) -> u8 {
    match operator {
        Operator::Implies => 1,
        Operator::Iff => 2,
        Operator::Or => 3,
        Operator::And => 4,
        Operator::Equal | Operator::NotEqual => EQUALITY_PRECEDENCE,
        Operator::Less | Operator::LessEqual | Operator::Greater | Operator::GreaterEqual => 6,
        Operator::Add | Operator::Subtract => 7,
        Operator::Multiply | Operator::Divide | Operator::Modulo => 8,
        Operator::Power => 9,
    }
}

/// An integer literal that exceeds 32 bits is a double.
fn parse_number<'a>(token: Token) -> Result<ExpressionKind<'a>> {
    let value = token.text.parse().map_err(|_| token.location.make_error("invalid number"))?;
    let value_type = if token.text.parse::<i32>().is_ok() { Type::Int } else { Type::Double };
    Ok(ExpressionKind::Literal { value, value_type })
}

impl<'a> Parser<'a> {
    pub fn parse_expression(&mut self) -> Result<Expression<'a>> {
        let location = self.get_location();
        let mut cases = Vec::new();
        let mut last = self.parse_condition()?;
        while self.accept("?") {
            let body = self.parse_nested(Self::parse_expression)?;
            self.expect(":")?;
            let condition = std::mem::replace(&mut last, self.parse_condition()?);
            cases.push(Case { condition, body });
        }
        if cases.is_empty() {
            return Ok(last);
        }
        let kind = ExpressionKind::Conditional { cases, otherwise: last.into() };
        Ok(Expression { location, kind })
    }

    /// Parses an expression without a top-level `? :`.
    pub fn parse_condition(&mut self) -> Result<Expression<'a>> {
        self.parse_operators(0)
    }

    fn parse_operators(&mut self, min_precedence: u8) -> Result<Expression<'a>> {
        self.parse_nested(|parser| {
            let first = parser.parse_operand()?;
            let mut operations = Vec::new();
            while let Some(operator) = get_operator(parser.peek())
                && get_precedence(operator) >= min_precedence
            {
                parser.advance();
                let is_left_associative = !matches!(operator, Operator::Implies | Operator::Power);
                let precedence = get_precedence(operator) + u8::from(is_left_associative);
                operations
                    .push(Operation { operator, operand: parser.parse_operators(precedence)? });
            }
            if operations.is_empty() {
                return Ok(first);
            }
            let location = first.location;
            let kind = ExpressionKind::Chain { first: first.into(), operations };
            Ok(Expression { location, kind })
        })
    }

    fn parse_operand(&mut self) -> Result<Expression<'a>> {
        let token = self.peek();
        let is_operand = !matches!(token.kind, TokenKind::Symbol | TokenKind::End);
        if !is_operand && !token.is_any(&["(", "!", "-"]) {
            return Err(self.make_syntax_error("an expression"));
        }
        self.advance();
        let kind = match token.kind {
            TokenKind::Number => parse_number(token)?,
            TokenKind::Primed => ExpressionKind::Primed(token.text),
            TokenKind::Quoted => ExpressionKind::Label(token.text),
            TokenKind::Name => self.parse_name(token.text)?,
            _ if token.is("!") => {
                ExpressionKind::Not(self.parse_operators(EQUALITY_PRECEDENCE)?.into())
            }
            _ if token.is("-") => {
                ExpressionKind::Negate(self.parse_operators(MINUS_PRECEDENCE)?.into())
            }
            _ => {
                let mut items = self.parse_list(",", Self::parse_distribution)?;
                self.expect(")")?;
                if items.len() == 1 {
                    return Ok(items.remove(0));
                }
                ExpressionKind::Tuple(items)
            }
        };
        Ok(Expression { location: token.location, kind })
    }

    /// Parses what follows `name`. Only a built-in function takes arguments, so the `t` in
    /// `F<=t (goal)` is no call.
    fn parse_name(&mut self, name: &'a str) -> Result<ExpressionKind<'a>> {
        if name == "true" || name == "false" {
            let value = f64::from(name == "true");
            return Ok(ExpressionKind::Literal { value, value_type: Type::Bool });
        }
        let is_function = FUNCTIONS.contains(&name) || name == "func" || name == "unif";
        if !(is_function && self.accept("(")) {
            return Ok(ExpressionKind::Name(name));
        }
        let mut function = name;
        if name == "func" {
            function = self.expect_name()?;
            self.expect(",")?;
        }
        let kind = if function == "unif" {
            ExpressionKind::Uniform(self.parse_range()?.into())
        } else {
            let arguments = self.parse_list(",", Self::parse_expression)?;
            ExpressionKind::Call { function, arguments }
        };
        self.expect(")")?;
        Ok(kind)
    }

    pub fn parse_range(&mut self) -> Result<Range<'a>> {
        self.expect("[")?;
        let low = self.parse_expression()?;
        self.expect("..")?;
        let high = self.parse_expression()?;
        self.expect("]")?;
        Ok(Range { low, high })
    }

    /// Parses an expression in a position where PRISM also allows an interval.
    pub fn parse_weight(&mut self) -> Result<Expression<'a>> {
        if self.peek().is("[") {
            return Err(self.get_location().make_error(INTERVALS_MESSAGE));
        }
        self.parse_expression()
    }

    /// Parses an expression, or a weighted sum of values.
    pub fn parse_distribution(&mut self) -> Result<Expression<'a>> {
        let first = self.parse_weight()?;
        if self.accept(":") { self.parse_value_terms(first) } else { Ok(first) }
    }

    fn parse_value_terms(&mut self, mut weight: Expression<'a>) -> Result<Expression<'a>> {
        let location = weight.location;
        let mut terms = Vec::new();
        loop {
            let body = self.parse_until(self.find_term_end(), Self::parse_expression)?;
            terms.push(Term { weight, body });
            if !self.accept("+") {
                return Ok(Expression { location, kind: ExpressionKind::Distribution(terms) });
            }
            weight = self.parse_weight()?;
            self.expect(":")?;
        }
    }

    /// Returns the index of the last `+` before the next `?`, `:` or interval, where the next
    /// weight starts.
    fn find_term_end(&self) -> usize {
        let mut last_plus = self.limit;
        for index in self.scan_top_level() {
            if self.tokens[index].is("+") {
                last_plus = index;
            } else if self.tokens[index].is_any(&["?", ":", "["]) {
                return last_plus;
            }
        }
        self.limit
    }

    /// Parses `name = value;` after the keyword `formula`, `label` or `observable`.
    pub fn parse_definition(&mut self, name_kind: TokenKind) -> Result<Definition<'a>> {
        let location = self.get_location();
        let name = self.expect_kind(name_kind)?;
        self.expect("=")?;
        let value = self.parse_expression()?;
        self.expect(";")?;
        Ok(Definition { location, name, value })
    }

    pub fn parse_constant(&mut self) -> Result<Constant<'a>> {
        self.accept("const");
        let has_type = self.peek_ahead(1).kind == TokenKind::Name;
        let types: &[&str] =
            if has_type { &["int", "bool", "double", "rate", "prob"] } else { &[] };
        let value_type = match self.accept_any(types) {
            None | Some("int") => Type::Int,
            Some("bool") => Type::Bool,
            Some(_) => Type::Double,
        };
        let location = self.get_location();
        let name = self.expect_name()?;
        let value = self.accept("=").then(|| self.parse_expression()).transpose()?;
        self.expect(";")?;
        Ok(Constant { location, name, value_type, value })
    }
}
