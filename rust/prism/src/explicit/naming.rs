//! Names of observations: PRISM expressions such as `at=1 & !hint`, or numbers such as `o3`.

use std::fmt::Write;

/// Appends one conjunct to the name of an observation.
pub fn append_conjunct(text: &mut String, name: &str, is_boolean: bool, value: f64) {
    if !text.is_empty() {
        text.push_str(" & ");
    }
    if is_boolean && value == 0.0 {
        text.push('!');
    }
    text.push_str(name);
    if is_boolean {
        return;
    }
    text.push('=');
    let result = if f64::from(value as i32) == value {
        write!(text, "{}", value as i32)
    } else if value.abs() < 1e-4 {
        // The exponent has at least two digits, as in Python.
        let scientific = format!("{value:e}");
        let (mantissa, exponent) = scientific.split_once("e-").expect("the exponent is negative");
        write!(text, "{mantissa}e-{exponent:0>2}")
    } else {
        write!(text, "{value}")
    };
    result.expect("writing to a String cannot fail");
}

/// Returns the name of an observation, or of an MDP's state, that has only a number.
pub fn format_numbered(is_partially_observable: bool, number: impl std::fmt::Display) -> String {
    format!("{}{number}", if is_partially_observable { 'o' } else { 's' })
}
