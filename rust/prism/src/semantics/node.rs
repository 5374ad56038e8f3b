//! Compiled expressions and their evaluation.
//!
//! Every value is an `f64`: a Boolean is 0 or 1, and PRISM's 32-bit integers are exact in it. The
//! compiler has checked the types, and has chosen the integer or the double form of each operator.

use std::fmt;

use super::state::Field;

/// An error of evaluation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    Overflow,
    NegativeExponent,
    Modulus,
    NotAnInteger,
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str(match self {
            Self::Overflow => "integer overflow: the value does not fit into 32 bits",
            Self::NegativeExponent => {
                "an integer has a negative exponent; write the base as in 2.0"
            }
            Self::Modulus => "the second argument of mod is not positive",
            Self::NotAnInteger => "the value is not an integer; use floor, ceil or round",
        })
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unary {
    Not,
    Negate,
    NegateInt,
    Floor,
    Ceil,
    Round,
    /// A double in a position that needs an integer.
    ToInt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Binary {
    Equal,
    NotEqual,
    Less,
    LessEqual,
    Greater,
    GreaterEqual,
    Add,
    AddInt,
    Subtract,
    SubtractInt,
    Multiply,
    MultiplyInt,
    Divide,
    Power,
    PowerInt,
    Modulo,
    Log,
    Min,
    Max,
}

#[derive(Clone, Debug)]
pub struct Step {
    pub operator: Binary,
    pub operand: Node,
}

#[derive(Clone, Debug)]
pub struct Branch<T> {
    pub condition: Node,
    pub body: T,
}

#[derive(Clone, Debug)]
pub enum Node {
    Constant(f64),
    Variable(usize),
    Primed(Field),
    /// A comparison of a variable with a constant, which is what most guards consist of.
    InRange {
        variable: usize,
        low: f64,
        high: f64,
    },
    Unary {
        operator: Unary,
        operand: Box<Node>,
    },
    Chain {
        first: Box<Node>,
        steps: Vec<Step>,
    },
    All(Vec<Node>),
    Any(Vec<Node>),
    Conditional {
        branches: Vec<Branch<Node>>,
        otherwise: Box<Node>,
    },
}

/// The values of the variables, and the packed successor state for the primed ones.
#[derive(Clone, Copy, Default)]
pub struct Valuation<'a> {
    pub current: &'a [f64],
    pub next: &'a [u64],
}

/// Adding 0 turns -0 into 0, since integers have only one zero.
#[inline]
fn check_int(value: f64) -> Result<f64, Fault> {
    let is_in_range = (f64::from(i32::MIN)..=f64::from(i32::MAX)).contains(&value);
    if is_in_range { Ok(value + 0.0) } else { Err(Fault::Overflow) }
}

impl Unary {
    #[inline]
    pub fn apply(self, x: f64) -> Result<f64, Fault> {
        match self {
            Self::Not => Ok(1.0 - x),
            Self::Negate => Ok(-x),
            Self::NegateInt => check_int(-x),
            Self::Floor => check_int(x.floor()),
            Self::Ceil => check_int(x.ceil()),
            Self::Round => check_int(x.floor() + f64::from(x - x.floor() >= 0.5)),
            Self::ToInt if x == x.floor() => check_int(x),
            Self::ToInt => Err(Fault::NotAnInteger),
        }
    }
}

impl Binary {
    #[inline(always)]
    pub fn apply(self, x: f64, y: f64) -> Result<f64, Fault> {
        Ok(match self {
            Self::Equal => f64::from(x == y),
            Self::NotEqual => f64::from(x != y),
            Self::Less => f64::from(x < y),
            Self::LessEqual => f64::from(x <= y),
            Self::Greater => f64::from(x > y),
            Self::GreaterEqual => f64::from(x >= y),
            Self::Add => x + y,
            Self::AddInt => check_int(x + y)?,
            Self::Subtract => x - y,
            Self::SubtractInt => check_int(x - y)?,
            Self::Multiply => x * y,
            Self::MultiplyInt => check_int(x * y)?,
            Self::Divide => x / y,
            // Java's Math.pow, which PRISM uses, differs from IEEE 754 for a base of 1 or -1.
            Self::Power if x.abs() == 1.0 && !y.is_finite() => f64::NAN,
            Self::Power => x.powf(y),
            Self::PowerInt if y < 0.0 => return Err(Fault::NegativeExponent),
            Self::PowerInt => (x as i32).checked_pow(y as u32).ok_or(Fault::Overflow)?.into(),
            Self::Modulo if f64::from(x as i32) != x || f64::from(y as i32) != y => {
                return Err(Fault::NotAnInteger);
            }
            Self::Modulo if y <= 0.0 => return Err(Fault::Modulus),
            Self::Modulo => (x as i32).rem_euclid(y as i32).into(),
            Self::Log if y <= 0.0 || y == 1.0 || y.is_infinite() => f64::NAN,
            Self::Log => x.ln() / y.ln(),
            Self::Min | Self::Max if x.is_nan() || y.is_nan() => f64::NAN,
            Self::Min => std::cmp::min_by(x, y, f64::total_cmp),
            Self::Max => std::cmp::max_by(x, y, f64::total_cmp),
        })
    }
}

impl Node {
    /// Evaluates a leaf without a call.
    #[inline(always)]
    pub fn evaluate(&self, valuation: &Valuation) -> Result<f64, Fault> {
        match *self {
            Self::Constant(value) => Ok(value),
            Self::Variable(variable) => Ok(valuation.current[variable]),
            _ => self.evaluate_operator(valuation),
        }
    }

    #[inline(always)]
    pub fn holds(&self, valuation: &Valuation) -> Result<bool, Fault> {
        match *self {
            Self::InRange { variable, low, high } => {
                Ok((low <= valuation.current[variable]) & (valuation.current[variable] <= high))
            }
            _ => Ok(self.evaluate(valuation)? != 0.0),
        }
    }

    fn evaluate_operator(&self, valuation: &Valuation) -> Result<f64, Fault> {
        match self {
            Self::Constant(value) => Ok(*value),
            Self::Variable(variable) => Ok(valuation.current[*variable]),
            Self::Primed(field) => Ok(field.read(valuation.next).into()),
            Self::InRange { variable, low, high } => {
                Ok((*low..=*high).contains(&valuation.current[*variable]).into())
            }
            Self::Unary { operator, operand } => operator.apply(operand.evaluate(valuation)?),
            Self::Chain { first, steps } => {
                let mut value = first.evaluate(valuation)?;
                for step in steps {
                    value = step.operator.apply(value, step.operand.evaluate(valuation)?)?;
                }
                Ok(value)
            }
            Self::All(operands) => {
                for operand in operands {
                    if !operand.holds(valuation)? {
                        return Ok(0.0);
                    }
                }
                Ok(1.0)
            }
            Self::Any(operands) => {
                for operand in operands {
                    if operand.holds(valuation)? {
                        return Ok(1.0);
                    }
                }
                Ok(0.0)
            }
            Self::Conditional { branches, otherwise } => {
                select_branch(branches, otherwise, valuation)?.evaluate(valuation)
            }
        }
    }

    /// A constant operation is folded unless it fails: the failure counts only if it is evaluated.
    pub fn make_unary(operator: Unary, operand: Self) -> Self {
        match operand {
            Self::Constant(x) if let Ok(value) = operator.apply(x) => Self::Constant(value),
            Self::Variable(variable) if operator == Unary::Not => {
                Self::InRange { variable, low: 0.0, high: 0.0 }
            }
            _ => Self::Unary { operator, operand: operand.into() },
        }
    }

    pub fn make_binary(left: Self, operator: Binary, operand: Self) -> Self {
        match (left, &operand) {
            (Self::Constant(x), &Self::Constant(y)) if let Ok(value) = operator.apply(x, y) => {
                Self::Constant(value)
            }
            (Self::Variable(variable), &Self::Constant(bound))
                if let Some([low, high]) = convert_to_range(operator, bound) =>
            {
                Self::InRange { variable, low, high }
            }
            (Self::Chain { first, mut steps }, _) => {
                steps.push(Step { operator, operand });
                Self::Chain { first, steps }
            }
            (left, _) => {
                Self::Chain { first: left.into(), steps: vec![Step { operator, operand }] }
            }
        }
    }

    /// Builds `left & right` if `is_conjunction`, and otherwise `left | right`.
    pub fn make_junction(left: Self, right: Self, is_conjunction: bool) -> Self {
        let neutral = f64::from(is_conjunction);
        match (&left, &right) {
            (&Self::Constant(value), _) => return if value == neutral { right } else { left },
            (_, &Self::Constant(value)) if value == neutral => return left,
            _ => {}
        }
        let flatten = |node| match node {
            Self::All(operands) if is_conjunction => operands,
            Self::Any(operands) if !is_conjunction => operands,
            _ => vec![node],
        };
        let mut operands = flatten(left);
        operands.extend(flatten(right));
        if is_conjunction { Self::All(operands) } else { Self::Any(operands) }
    }
}

/// Returns the closed interval of the `x` for which `x operator bound` holds, if there is one.
fn convert_to_range(operator: Binary, bound: f64) -> Option<[f64; 2]> {
    match operator {
        Binary::Equal => Some([bound, bound]),
        Binary::Less => Some([f64::NEG_INFINITY, bound.next_down()]),
        Binary::LessEqual => Some([f64::NEG_INFINITY, bound]),
        Binary::Greater => Some([bound.next_up(), f64::INFINITY]),
        Binary::GreaterEqual => Some([bound, f64::INFINITY]),
        _ => None,
    }
}

/// Returns the body of the first branch whose condition holds.
#[inline]
pub fn select_branch<'a, T>(
    branches: &'a [Branch<T>],
    otherwise: &'a T,
    valuation: &Valuation,
) -> Result<&'a T, Fault> {
    for branch in branches {
        if branch.condition.holds(valuation)? {
            return Ok(&branch.body);
        }
    }
    Ok(otherwise)
}
