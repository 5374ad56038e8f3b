//! Parses the properties that irrs can optimise, and rejects all others by name.

use super::ast::{Expression, ExpressionKind, Operation, Operator, Type};
use super::cursor::Parser;
use super::lexer::{Token, TokenKind};
use super::property_file::{Declarations, describe_properties};
use crate::error::{Error, Location, Result, Source, bail};

pub const SUPPORTED_OBJECTIVES: &str = "What works: Pmax=? or Pmin=? of [F goal], [safe U goal] \
    or [G safe], also with a step bound as in F<=20; and Rmax=? or Rmin=?, or R{\"name\"}min=?, of \
    [F goal], [C], [C<=20] or [C{discount=0.9}]; and multi(...) of at most two of those with any \
    constraints, such as P>=0.9 [F goal]";
const TEMPORAL_OPERATORS: [&str; 6] = ["F", "G", "X", "U", "W", "R"];
const LONG_RUN_AVERAGE: &str = "a long-run average";
const NESTED_OPERATOR: &str = "a nested operator";
const ARITHMETIC: &str = "arithmetic on its value";
const FILTER: &str = "a filter over other states than \"init\"";

/// One `P` or `R` operator, as `safe U goal` or, without a goal, as a total reward.
#[derive(Debug, Default)]
pub struct Property<'a> {
    pub is_probability: bool,
    pub is_minimized: bool,
    /// Whether the value is the probability of not reaching the goal.
    pub is_negated: bool,
    pub goal: Option<Expression<'a>>,
    pub safe: Option<Expression<'a>>,
    pub step_bound: Option<Expression<'a>>,
    pub is_step_bound_strict: bool,
    pub discount: Option<Expression<'a>>,
    /// A label for the name of a reward structure, or its number from 1.
    pub reward_selector: Option<Expression<'a>>,
    /// In `multi`, an upper bound if the property is minimised, and otherwise a lower bound.
    pub threshold: Option<Expression<'a>>,
    /// The source of the path formula.
    pub path_text: String,
}

/// One property, or the parts of a `multi` with the objectives before the thresholds.
#[derive(Debug, Default)]
pub struct Query<'a> {
    pub declarations: Declarations<'a>,
    pub properties: Vec<Property<'a>>,
}

/// Parses the only property in `text`. Each of `atoms` is read as a label without quotes.
pub fn parse_query<'a>(text: &'a str, atoms: &[&str]) -> Result<Query<'a>> {
    let mut parser = Parser::new(text, Source::Objective, atoms)?;
    let mut declarations = Declarations::default();
    let entries = parser.split_properties(&mut declarations)?;
    let entry = match &entries[..] {
        [entry] => entry,
        [] => bail!(argument = "objective", "the text has no property. {SUPPORTED_OBJECTIVES}"),
        _ => bail!(
            argument = "objective",
            "the file has {} properties. Choose one by its number or name after the \
             file's path, as in model.props:2. They are {}",
            entries.len(),
            describe_properties(&entries)
        ),
    };
    (parser.position, parser.limit) = (entry.tokens.start, entry.tokens.end);
    let properties = PropertyParser { parser, summary: &entry.summary }.parse_properties()?;
    Ok(Query { declarations, properties })
}

/// Returns the operator's letters if `token` is a keyword such as `P`, `Rmin` or `Pminmax`.
fn get_operator_name<'a>(token: Token<'a>) -> Option<&'a str> {
    let strip_direction =
        |text: &'a str| text.strip_suffix("min").or(text.strip_suffix("max")).unwrap_or(text);
    let name = strip_direction(strip_direction(token.text));
    let is_operator = ["P", "R", "S", "T", "LRA", "A", "E", "filter"].contains(&name);
    (token.kind == TokenKind::Name && is_operator).then_some(name)
}

fn negate(operand: Expression) -> Expression {
    Expression { location: operand.location, kind: ExpressionKind::Not(operand.into()) }
}

fn make_boolean<'a>(value: bool, location: Location) -> Expression<'a> {
    let kind = ExpressionKind::Literal { value: value.into(), value_type: Type::Bool };
    Expression { location, kind }
}

struct PropertyParser<'a, 's> {
    parser: Parser<'a>,
    summary: &'s str,
}

impl<'a> PropertyParser<'a, '_> {
    fn reject<T>(&self, feature: &str) -> Result<T> {
        Err(Error::Argument {
            name: "objective",
            reason: format!(
                "{} has {feature}, which irrs cannot optimise. {SUPPORTED_OBJECTIVES}",
                self.summary
            ),
        })
    }

    /// Consumes `texts` if all of them follow.
    fn accept_sequence(&mut self, texts: &[&str]) -> bool {
        let matches = (0..).zip(texts).all(|(offset, text)| {
            let token = self.parser.peek_ahead(offset);
            token.kind != TokenKind::End && self.parser.text[token.start..token.end] == **text
        });
        self.parser.position += if matches { texts.len() } else { 0 };
        matches
    }

    /// A filter over the initial states changes nothing, since there is only one.
    fn parse_properties(&mut self) -> Result<Vec<Property<'a>>> {
        let tokens = &self.parser.tokens[self.parser.position..self.parser.limit];
        let is_doubled = |text| tokens.array_windows().any(|[a, b]| a.is(text) && b.is(text));
        if is_doubled("|") {
            return self.reject("a conditional probability or expectation");
        }
        if is_doubled("<") || is_doubled("[") {
            return self.reject("a coalition operator");
        }
        let has_filter = self.accept_sequence(&["filter", "("]);
        if has_filter {
            let operators = ["min", "max", "avg", "sum", "+", "first", "state"];
            if self.parser.accept_any(&operators).is_none() {
                return self.reject("a filter that gives no single number");
            }
            self.parser.expect(",")?;
        }
        let is_multi = self.accept_sequence(&["multi", "("]);
        let mut properties = vec![self.parse_property(is_multi)?];
        if is_multi {
            while self.parser.accept(",") {
                properties.push(self.parse_property(true)?);
            }
            if !self.parser.is_at_end() && !self.parser.peek().is(")") {
                return self.reject(ARITHMETIC);
            }
            self.parser.expect(")")?;
        }
        if has_filter && !self.accept_sequence(&[",", "\"init\"", ")"]) {
            return self.reject(FILTER);
        }
        if !self.parser.is_at_end() {
            return self.reject(ARITHMETIC);
        }
        if properties.iter().filter(|property| property.threshold.is_none()).count() > 2 {
            return self.reject("more than two objectives");
        }
        properties.sort_by_key(|property| property.threshold.is_some());
        Ok(properties)
    }

    fn parse_property(&mut self, is_multi: bool) -> Result<Property<'a>> {
        let mut property = self.parse_operator(is_multi)?;
        self.parser.expect("[")?;
        let path_start = self.parser.position;
        self.parse_bracketed_path(&mut property)?;
        if self.parser.peek().is_any(&TEMPORAL_OPERATORS) {
            return self.reject(NESTED_OPERATOR);
        }
        property.path_text = self.parser.format_tokens(path_start..self.parser.position);
        if self.accept_sequence(&["{", "\"init\"", "}"]) {
            let _ = self.accept_sequence(&["{", "min", "}"])
                || self.accept_sequence(&["{", "max", "}"]);
        }
        if self.parser.peek().is("{") {
            return self.reject(FILTER);
        }
        self.parser.expect("]")?;
        Ok(property)
    }

    fn parse_operator(&mut self, is_multi: bool) -> Result<Property<'a>> {
        let token = self.parser.advance();
        let is_probability = match get_operator_name(token) {
            Some("P") => true,
            Some("R") => false,
            Some("S" | "LRA") => return self.reject(LONG_RUN_AVERAGE),
            _ if token.is("quantile") => return self.reject("a quantile"),
            _ => return self.reject("another operator than P or R"),
        };
        let mut property = Property { is_probability, ..Property::default() };
        if self.parser.peek().is("(") {
            return self.reject("a modifier");
        }
        if !is_probability {
            // Storm prints the expected reward as R[exp].
            self.accept_sequence(&["[", "exp", "]"]);
            if self.parser.accept("{") {
                property.reward_selector = Some(self.parser.parse_expression()?);
                self.parser.expect("}")?;
            }
            if self.parser.peek().is("/") {
                return self.reject("a ratio of rewards");
            }
        }
        let mut direction = token.text[1..].to_owned();
        let directions = ["min", "max", "minmin", "minmax", "maxmin", "maxmax"];
        while let Some(word) = self.parser.accept_any(&directions) {
            direction.push_str(word);
        }
        if direction.len() > "min".len() {
            return self.reject("a second min or max, as for interval probabilities");
        }
        match self.parser.accept_any(&["<", "<=", ">=", ">"]) {
            Some(_) if !is_multi => return self.reject("a threshold"),
            Some(relation @ ("<" | ">")) => {
                return self.reject(&format!("a strict limit (write {relation}= for {relation})"));
            }
            Some(relation) => {
                property.is_minimized = relation == "<=";
                property.threshold = Some(self.parser.parse_expression()?);
            }
            None if direction.is_empty() => return self.reject("neither max nor min"),
            None => {
                property.is_minimized = direction == "min";
                self.parser.expect("=")?;
                self.parser.expect("?")?;
            }
        }
        Ok(property)
    }

    /// Parses a path inside any number of brackets and, for a probability, negations.
    fn parse_bracketed_path(&mut self, property: &mut Property<'a>) -> Result<()> {
        let (mut bracket_count, mut is_negated) = (0, false);
        loop {
            let has_negation = property.is_probability && self.parser.peek().is("!");
            let opening = self.parser.peek_ahead(has_negation.into());
            let encloses_path = opening.is("(")
                && self.parser.get_token(opening.group_end + 1).is_any(&["]", "{", ")"]);
            let negates_operator = has_negation && opening.is_any(&["F", "G"]);
            if !encloses_path && !negates_operator {
                break;
            }
            self.parser.position += usize::from(has_negation) + usize::from(encloses_path);
            bracket_count += usize::from(encloses_path);
            is_negated ^= has_negation;
        }
        match property.is_probability {
            true => self.parse_probability_path(property)?,
            false => self.parse_reward_path(property)?,
        }
        property.is_negated ^= is_negated;
        if !(0..bracket_count).all(|_| self.parser.accept(")")) {
            return self.reject(NESTED_OPERATOR);
        }
        Ok(())
    }

    fn parse_reward_path(&mut self, property: &mut Property<'a>) -> Result<()> {
        let has_goal = match self.parser.accept_any(&["F", "C", "I", "S", "LRA"]) {
            Some("F") => true,
            Some("C") => false,
            Some("I") => return self.reject("an instantaneous reward"),
            Some(_) => return self.reject(LONG_RUN_AVERAGE),
            None => return self.reject("another path than F or C"),
        };
        if self.accept_sequence(&["{", "discount", "="]) {
            property.discount = Some(self.parser.parse_expression()?);
            self.parser.expect("}")?;
        }
        self.parse_step_bound(property)?;
        if has_goal && property.step_bound.is_some() {
            return self.reject("a step bound on the reward until a goal");
        }
        property.goal = has_goal.then(|| self.parse_state_formula()).transpose()?;
        Ok(())
    }

    fn parse_probability_path(&mut self, property: &mut Property<'a>) -> Result<()> {
        let location = self.parser.get_location();
        let (operator, left) = match self.parser.accept_any(&["F", "G", "X"]) {
            Some("F") => ("U", make_boolean(true, location)),
            Some("G") => ("R", make_boolean(false, location)),
            Some(_) => return self.reject("X (next)"),
            None => {
                let left = self.parse_state_formula()?;
                match self.parser.accept_any(&["U", "W", "R"]) {
                    Some(operator) => (operator, left),
                    None => return self.reject("no temporal operator"),
                }
            }
        };
        self.parse_step_bound(property)?;
        let right = self.parse_state_formula()?;
        // Weak until and release both say that some until does not hold.
        property.is_negated = operator != "U";
        (property.safe, property.goal) = match operator {
            "U" => (Some(left), Some(right)),
            "R" => (Some(negate(left)), Some(negate(right))),
            _ => {
                let operations = vec![Operation { operator: Operator::Or, operand: right.clone() }];
                let kind = ExpressionKind::Chain { first: left.into(), operations };
                (Some(negate(right)), Some(negate(Expression { location, kind })))
            }
        };
        Ok(())
    }

    fn parse_step_bound(&mut self, property: &mut Property<'a>) -> Result<()> {
        if self.accept_sequence(&["[", "0", ","]) {
            property.step_bound = Some(self.parser.parse_expression()?);
            self.parser.expect("]")?;
        } else if let Some(relation) = self.parser.accept_any(&["<", "<="]) {
            property.step_bound = Some(self.parser.parse_expression()?);
            property.is_step_bound_strict = relation == "<";
        } else if self.parser.peek().is_any(&[">", ">=", "=", "[", "{", "^"]) {
            return self.reject("another bound than an upper one on the steps");
        }
        Ok(())
    }

    /// Parses an expression that contains no temporal or probabilistic operator.
    fn parse_state_formula(&mut self) -> Result<Expression<'a>> {
        let start = self.parser.position;
        let error = match self.parser.parse_expression() {
            Ok(expression) => {
                let next = self.parser.peek();
                if next.is_any(&["]", "{", ")", "U", "W", "R"]) {
                    return Ok(expression);
                }
                self.parser.make_syntax_error("\"]\"")
            }
            Err(error) => error,
        };
        let is_operator = |token: &Token| {
            token.is_any(&TEMPORAL_OPERATORS) || get_operator_name(*token).is_some()
        };
        match self.parser.tokens[start..=self.parser.position].iter().any(is_operator) {
            true => self.reject(NESTED_OPERATOR),
            false => Err(error),
        }
    }
}
