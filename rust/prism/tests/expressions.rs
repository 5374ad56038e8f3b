//! Seeded random expressions agree with a plain evaluator of PRISM's semantics.
//!
//! The reference evaluator shares no code with the crate. It has typed values, computes integers
//! in 128 bits, and folds nothing. An expression is printed with the fewest brackets that PRISM's
//! precedences allow, and its value is read from the reward of a one-step model.

mod random;

use irrs_prism::{Request, read_task};
use random::Random;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Value {
    Bool(bool),
    Int(i32),
    Double(f64),
}

#[derive(Clone, Copy, PartialEq)]
enum Type {
    Bool,
    Int,
    Double,
}

/// An expression with its value, which is `None` if evaluating it is an error.
struct Sample {
    text: String,
    /// The row of its outermost operator in the precedence table. Atoms have 0.
    precedence: u8,
    value: Option<Value>,
}

const DECLARATIONS: &str = "const int K = 3; const double H = 0.5; formula twice = 2 * x;";
const VARIABLES: &str = "x : [-9..9] init 8; y : int init -7; z : [0..1]; b : bool init true;";

impl Value {
    fn to_double(self) -> f64 {
        match self {
            Self::Bool(_) => unreachable!("the generator is typed"),
            Self::Int(value) => value.into(),
            Self::Double(value) => value,
        }
    }
}

fn make_int(value: i128) -> Option<Value> {
    i32::try_from(value).ok().map(Value::Int)
}

fn apply_to_ints(operator: &str, a: i128, b: i128) -> Option<Value> {
    make_int(match operator {
        "+" => a + b,
        "-" => a - b,
        "*" => a * b,
        "min" => a.min(b),
        "max" => a.max(b),
        "mod" if b > 0 => (a % b + b) % b,
        "^" | "pow" if b >= 0 => a.checked_pow(b as u32)?,
        _ => return None,
    })
}

fn apply_to_doubles(operator: &str, a: f64, b: f64) -> Value {
    Value::Double(match operator {
        "+" => a + b,
        "-" => a - b,
        "*" => a * b,
        "/" => a / b,
        "min" | "max" if a.is_nan() || b.is_nan() => f64::NAN,
        "min" if a < b || a == b && a.is_sign_negative() => a,
        "max" if a > b || a == b && a.is_sign_positive() => a,
        "min" | "max" => b,
        "^" | "pow" if b.is_nan() || b.is_infinite() && (a == 1.0 || a == -1.0) => f64::NAN,
        "^" | "pow" => a.powf(b),
        "log" if b > 0.0 && b != 1.0 && b.is_finite() => a.ln() / b.ln(),
        "log" => f64::NAN,
        "<" => return Value::Bool(a < b),
        "<=" => return Value::Bool(a <= b),
        ">" => return Value::Bool(a > b),
        ">=" => return Value::Bool(a >= b),
        "=" => return Value::Bool(a == b),
        _ => return Value::Bool(a != b),
    })
}

fn apply_binary(operator: &str, left: Option<Value>, right: Option<Value>) -> Option<Value> {
    use Value::{Bool, Int};
    match (operator, left?) {
        ("&", Bool(false)) => Some(Bool(false)),
        ("|", Bool(true)) | ("=>", Bool(false)) => Some(Bool(true)),
        ("&" | "|" | "=>", _) => right,
        (_, Bool(a)) => Some(Bool((Bool(a) == right?) != (operator == "!="))),
        ("+" | "-" | "*" | "^" | "pow" | "min" | "max" | "mod", Int(a)) if let Int(b) = right? => {
            apply_to_ints(operator, a.into(), b.into())
        }
        (_, a) => Some(apply_to_doubles(operator, a.to_double(), right?.to_double())),
    }
}

fn apply_unary(operator: &str, operand: Value) -> Option<Value> {
    match (operator, operand) {
        (_, Value::Bool(a)) => Some(Value::Bool(!a)),
        ("-", Value::Int(a)) => make_int(-i128::from(a)),
        ("-", Value::Double(a)) => Some(Value::Double(-a)),
        _ if !operand.to_double().is_finite() => None,
        ("floor", a) => make_int(a.to_double().floor() as i128),
        ("ceil", a) => make_int(a.to_double().ceil() as i128),
        (_, a) if a.to_double().fract() == -0.5 => make_int(a.to_double().ceil() as i128),
        (_, a) => make_int(a.to_double().round() as i128),
    }
}

fn get_precedence(operator: &str) -> u8 {
    let rows = ["^", "* /", "+ -", "< <= > >=", "= !=", "!", "&", "|", "<=>", "=>"];
    let row = rows.iter().position(|row| row.split(' ').any(|name| name == operator));
    row.map_or(0, |row| row as u8 + 2)
}

fn format_operand(operand: &Sample, max_precedence: u8) -> String {
    let text = &operand.text;
    if operand.precedence > max_precedence { format!("({text})") } else { text.clone() }
}

fn generate_atom(random: &mut Random, value_type: Type) -> Sample {
    use Value::{Bool, Double, Int};
    #[rustfmt::skip]
    let atoms: &[(&str, Value)] = match value_type {
        Type::Bool => &[("true", Bool(true)), ("false", Bool(false)), ("b", Bool(true))],
        Type::Int => &[
            ("x", Int(8)), ("y", Int(-7)), ("z", Int(0)), ("K", Int(3)), ("twice", Int(16)),
            ("0", Int(0)), ("1", Int(1)), ("2", Int(2)), ("8", Int(8)), ("10", Int(10)),
            ("2147483647", Int(i32::MAX)),
        ],
        Type::Double => &[
            ("H", Double(0.5)), ("0.0", Double(0.0)), (".1", Double(0.1)), ("0.8", Double(0.8)),
            ("1.0", Double(1.0)), ("2.5", Double(2.5)), ("8.0", Double(8.0)), ("1E+10", Double(1e10)),
        ],
    };
    let (text, value) = random.choose(atoms);
    Sample { text: text.into(), precedence: 0, value: Some(value) }
}

fn generate_unary(operator: &str, operand: Sample) -> Sample {
    let precedence = if operator == "-" { 1 } else { get_precedence(operator) };
    let text = match precedence {
        0 => format!("{operator}({})", operand.text),
        _ => format!("{operator}{}", format_operand(&operand, precedence)),
    };
    Sample { text, precedence, value: operand.value.and_then(|value| apply_unary(operator, value)) }
}

fn generate_binary(operator: &str, left: Sample, right: Sample) -> Sample {
    let precedence = get_precedence(operator);
    let is_right_associative = u8::from(operator == "^" || operator == "=>");
    let text = match precedence {
        0 => format!("{operator}({}, {})", left.text, right.text),
        _ => format!(
            "{} {operator} {}",
            format_operand(&left, precedence - is_right_associative),
            format_operand(&right, precedence + is_right_associative - 1)
        ),
    };
    Sample { text, precedence, value: apply_binary(operator, left.value, right.value) }
}

fn generate(random: &mut Random, value_type: Type, depth: usize) -> Sample {
    use Type::{Bool, Double, Int};
    if depth == 0 || random.pick_index(8) == 0 {
        return generate_atom(random, value_type);
    }
    let number = random.choose(&[Int, Double]);
    let [first, second] = match value_type {
        Double => random.choose(&[[Double, number], [number, Double]]),
        _ => [value_type; 2],
    };
    let (operators, types): (&[&str], &[Type]) = match (value_type, random.pick_index(6)) {
        (_, 0) => (&["?"], &[Bool, first, second]),
        (Bool, 1) => (&["!"], &[Bool]),
        (Bool, 2 | 3) => {
            (&["<", "<=", ">", ">=", "=", "!="], &[random.choose(&[Int, Double]), number])
        }
        (Bool, _) => (&["&", "|", "=>", "<=>", "=", "!="], &[Bool, Bool]),
        (_, 1) => (&["-"], &[value_type]),
        (Int, 2) => (&["floor", "ceil", "round"], &[number]),
        (Int, 3) => (&["mod"], &[Int, Int]),
        (Double, 2) => (&["/", "/", "log"], &[Int, number]),
        _ => (&["+", "-", "*", "+", "-", "*", "^", "pow", "min", "max"], &[first, second]),
    };
    let operator = random.choose(operators);
    let mut operands = types.iter().map(|&operand| generate(random, operand, depth - 1));
    match [operands.next(), operands.next(), operands.next()] {
        [Some(operand), None, _] => generate_unary(operator, operand),
        [Some(left), Some(right), None] => generate_binary(operator, left, right),
        [Some(condition), Some(yes), Some(no)] => {
            let [test, middle] = [&condition, &yes].map(|operand| format_operand(operand, 11));
            let select = |truth| if truth == Value::Bool(true) { yes.value } else { no.value };
            let widen =
                |v: Value| if value_type == Double { Value::Double(v.to_double()) } else { v };
            let value = condition.value.and_then(select).map(widen);
            Sample { text: format!("{test} ? {middle} : {}", no.text), precedence: 12, value }
        }
        _ => unreachable!("every operator has an operand"),
    }
}

/// Returns the crate's value of the numeric expression `text`, or its error message.
fn evaluate(text: &str) -> Result<f64, String> {
    let model =
        format!("{DECLARATIONS} module m {VARIABLES} endmodule rewards true : {text}; endrewards");
    let request = Request { objective: "Rmax=? [C<=1]", constants: "", shows_step: true };
    let task = read_task(&model, request, &|_| Ok(())).map_err(|error| error.to_string())?;
    Ok(task.get_choice_amounts(0).map(|amount| amount.value).sum())
}

#[test]
fn random_expressions_agree_with_the_reference_evaluator() {
    let (mut error_count, mut non_finite_count) = (0, 0);
    for seed in 0..20_000 {
        let random = &mut Random::new(seed);
        let value_type = random.choose(&[Type::Bool, Type::Int, Type::Double]);
        let Sample { mut text, value, .. } = generate(random, value_type, 1 + seed as usize % 5);
        if value_type == Type::Bool {
            text = format!("({text}) ? 1 : 0");
        }
        let expected = value.map(|value| match value {
            Value::Bool(truth) => truth.into(),
            number => number.to_double(),
        });
        let actual = evaluate(&text);
        let has_error = |cause: &str| actual.as_ref().is_err_and(|message| message.contains(cause));
        match expected {
            None => {
                error_count += 1;
                let causes = ["overflow", "negative exponent", "mod is not positive"];
                assert!(causes.into_iter().any(has_error), "{text} gave {actual:?}");
            }
            Some(number) if number.is_finite() => assert_eq!(actual, Ok(number), "{text}"),
            Some(number) => {
                non_finite_count += 1;
                assert!(has_error(&format!("the reward is {number},")), "{text} gave {actual:?}");
            }
        }
    }
    assert!((500..6000).contains(&error_count) && non_finite_count > 200);
}

#[test]
fn special_cases_have_the_documented_values() {
    for (text, expected) in [
        ("mod(x - 12, 2)", 0.0),
        ("mod(y, 3)", 2.0),
        ("x / 10 = 0.8 ? 1 : 0", 1.0),
        ("0.1 + 0.2 = 0.3 ? 1 : 0", 0.0),
        ("round(-2.5) + 10 * round(2.5)", 28.0),
        ("round(0.49999999999999994)", 0.0),
        ("-2^2 + 2^3^2 + pow(0, 0)", 517.0),
        ("z / 0 != z / 0 ? 1 : 0", 1.0),
        ("1 / (z * -1) > 0 ? 1 : 0", 1.0),
        ("z > 0 & mod(x, z) = 0 ? 1 : 2", 2.0),
        ("b = !b & false ? 1 : 2", 2.0),
        ("false => false => false ? 1 : 2", 1.0),
        ("func(floor, 2.5) + min(3) + max(1, z, 4)", 9.0),
    ] {
        assert_eq!(evaluate(text), Ok(expected), "{text}");
    }
}
