//! Syntax trees of expressions and updates. Names borrow from the source text.
//!
//! Sequences of operators and of conditions are flat lists, so their length adds no depth.

use crate::error::Location;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Type {
    Bool,
    Int,
    Double,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Operator {
    Implies,
    Iff,
    Or,
    And,
    Equal,
    NotEqual,
    Less,
    LessEqual,
    Greater,
    GreaterEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    Modulo,
    Power,
}

#[derive(Clone, Debug)]
pub struct Expression<'a> {
    pub location: Location,
    pub kind: ExpressionKind<'a>,
}

#[derive(Clone, Debug)]
pub enum ExpressionKind<'a> {
    /// A Boolean is 0 or 1.
    Literal {
        value: f64,
        value_type: Type,
    },
    Name(&'a str),
    Primed(&'a str),
    Label(&'a str),
    Not(Box<Expression<'a>>),
    Negate(Box<Expression<'a>>),
    /// The operations apply to `first` from left to right.
    Chain {
        first: Box<Expression<'a>>,
        operations: Vec<Operation<'a>>,
    },
    Conditional {
        cases: Vec<Case<'a, Expression<'a>>>,
        otherwise: Box<Expression<'a>>,
    },
    Call {
        function: &'a str,
        arguments: Vec<Expression<'a>>,
    },
    Tuple(Vec<Expression<'a>>),
    Distribution(Vec<Term<'a, Expression<'a>>>),
    Uniform(Box<Range<'a>>),
}

#[derive(Clone, Debug)]
pub struct Operation<'a> {
    pub operator: Operator,
    pub operand: Expression<'a>,
}

/// One `condition ? body :` of a conditional.
#[derive(Clone, Debug)]
pub struct Case<'a, T> {
    pub condition: Expression<'a>,
    pub body: T,
}

/// One `weight : body` of a weighted sum.
#[derive(Clone, Debug)]
pub struct Term<'a, T> {
    pub weight: Expression<'a>,
    pub body: T,
}

/// The integers from `low` to `high`, inclusive.
#[derive(Clone, Debug)]
pub struct Range<'a> {
    pub low: Expression<'a>,
    pub high: Expression<'a>,
}

#[derive(Clone, Debug)]
pub enum Update<'a> {
    Assignment {
        location: Location,
        targets: Vec<&'a str>,
        value: Expression<'a>,
    },
    /// `true` is the empty product.
    Product(Vec<Update<'a>>),
    Sum(Vec<Term<'a, Update<'a>>>),
    Conditional {
        cases: Vec<Case<'a, Update<'a>>>,
        otherwise: Box<Update<'a>>,
    },
}

/// A formula, a label or an observable.
#[derive(Clone, Debug)]
pub struct Definition<'a> {
    pub location: Location,
    pub name: &'a str,
    pub value: Expression<'a>,
}

#[derive(Clone, Debug)]
pub struct Constant<'a> {
    pub location: Location,
    pub name: &'a str,
    pub value_type: Type,
    /// `None` for a constant that the caller must define.
    pub value: Option<Expression<'a>>,
}
