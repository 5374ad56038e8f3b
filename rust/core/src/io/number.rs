//! Parses and formats the numbers of the text formats: decimals, scientific notation and fractions.

use num_bigint::BigInt;

use super::decoding::quote_bytes;
use crate::model::tree::compute_missing_mass;

/// A denominator with more digits may overflow `f64`.
const MAX_DENOMINATOR_DIGITS: usize = 300;
/// The largest denominator that the writer tries, apart from the number of probabilities.
const MAX_WRITTEN_DENOMINATOR: usize = 120;

/// Parses a finite number. The error is a message without a location.
#[inline]
pub fn parse_number(text: &[u8]) -> Result<f64, String> {
    match fast_float2::parse(text).ok().or_else(|| parse_fraction(text)) {
        Some(number) if f64::is_finite(number) => Ok(number),
        Some(_) => Err(format!("{} is not a finite number", quote_bytes(text))),
        None if text.contains(&b',') => Err(describe_decimal_comma(text)),
        None => Err(format!("expected a number, found {}", quote_bytes(text))),
    }
}

/// Returns the rounding error bound of a valid `probability` that was printed as `text`. The bound
/// is 0 for zero, for a fraction, and for a number with fewer than two decimals, which count as
/// exact.
pub fn compute_rounding_bound(text: &[u8], probability: f64) -> f64 {
    if probability == 0.0 || text.contains(&b'/') {
        return 0.0;
    }
    let mut parts = text.split(|byte| byte.eq_ignore_ascii_case(&b'e'));
    let mantissa = parts.next().unwrap_or_default();
    let exponent = parts.next().and_then(|digits| fast_float2::parse(digits).ok()).unwrap_or(0.0);
    let digit_count = mantissa.iter().skip_while(|&&byte| byte != b'.').skip(1).count();
    let decimal_count = digit_count as f64 - exponent;
    if decimal_count >= 2.0 { 0.5 * 0.1f64.powi(decimal_count as i32) } else { 0.0 }
}

pub fn describe_decimal_comma(text: &[u8]) -> String {
    format!("{} seems to have a decimal comma; write a decimal point", quote_bytes(text))
}

fn parse_fraction(text: &[u8]) -> Option<f64> {
    let (numerator, denominator) = str::from_utf8(text).ok()?.split_once('/')?;
    let is_power_of_ten =
        denominator.strip_prefix('1').is_some_and(|digits| digits.bytes().all(|byte| byte == b'0'));
    if is_power_of_ten || denominator.len() > MAX_DENOMINATOR_DIGITS {
        // Shifting both decimal points avoids overflow, and rounds only once for a power of ten.
        let parse_shifted =
            |digits| format!("{digits}e-{}", denominator.len() - 1).parse::<f64>().ok();
        if let Some(numerator) = parse_shifted(numerator)
            && let Some(denominator) = parse_shifted(denominator)
        {
            return Some(numerator / denominator);
        }
    }
    Some(numerator.parse::<f64>().ok()? / denominator.parse::<f64>().ok()?)
}

/// Returns `probabilities` as fractions over `denominator`, if those are exact and sum to 1.
fn format_fractions(probabilities: &[f64], denominator: usize) -> Option<Vec<String>> {
    let scale = denominator as f64;
    let numerators = probabilities.iter().map(move |probability| (probability * scale).round());
    let is_exact = numerators
        .clone()
        .zip(probabilities)
        .all(|(numerator, &probability)| numerator / scale == probability);
    (is_exact && numerators.clone().sum::<f64>() == scale)
        .then(|| numerators.map(|numerator| format!("{numerator}/{denominator}")).collect())
}

/// Formats probabilities so that the printed numbers sum to exactly 1.
///
/// Uses fractions with a small denominator if possible. Otherwise uses decimals, since OpenSpiel
/// cannot read long fractions. Missing mass becomes one additional number. Without missing mass,
/// the largest probability absorbs the rounding error.
pub fn format_exact_probabilities(probabilities: &[f64]) -> Vec<String> {
    let has_missing_mass = compute_missing_mass(probabilities) > 0.0;
    let mut denominators = (1..=MAX_WRITTEN_DENOMINATOR).chain([probabilities.len()]);
    if !has_missing_mass
        && let Some(fractions) =
            denominators.find_map(|denominator| format_fractions(probabilities, denominator))
    {
        return fractions;
    }
    let decimals: Vec<String> =
        probabilities.iter().map(|probability| probability.abs().to_string()).collect();
    let split_decimal = |decimal| str::split_once(decimal, '.').unwrap_or((decimal, ""));
    let precision =
        decimals.iter().map(|decimal| split_decimal(decimal).1.len()).max().unwrap_or(0);
    let to_fixed_point = |(integer_part, fractional_part)| -> BigInt {
        let digits = format!("{integer_part}{fractional_part:0<precision$}");
        digits.parse().expect("a nonnegative decimal has only digits around its point")
    };
    let mut numerators: Vec<BigInt> =
        decimals.iter().map(|decimal| to_fixed_point(split_decimal(decimal))).collect();
    let denominator = to_fixed_point(("1", ""));
    let residual = &denominator - numerators.iter().sum::<BigInt>();
    match numerators.iter_mut().max() {
        Some(max_numerator) if !has_missing_mass => *max_numerator += residual,
        _ => numerators.push(residual),
    }
    let format_decimal = |numerator: &BigInt| {
        format!("{}.{:0>precision$}", numerator / &denominator, numerator % &denominator)
    };
    numerators.iter().map(format_decimal).collect()
}
