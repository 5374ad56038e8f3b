//! Finds the only state that satisfies `init ... endinit`.
//!
//! The variables' domains are bisected, and interval arithmetic discards the boxes in which the
//! condition is false. So a condition that fixes each variable is solved in a few steps for each.

use super::node::{Binary, Node, Unary, Valuation};
use super::state::Variable;
use crate::error::{Location, Monitor, Progress, Result, bail, format_count};
use crate::explicit::SEVERAL_INITIAL_STATES;

const MAX_BOX_COUNT: usize = 2_000_000;

#[derive(Clone, Copy, PartialEq)]
struct Interval {
    low: f64,
    high: f64,
}

impl Interval {
    /// Stands for any value, including NaN.
    const UNKNOWN: Self = Self { low: f64::NEG_INFINITY, high: f64::INFINITY };

    fn from_point(value: f64) -> Self {
        if value.is_finite() { Self { low: value, high: value } } else { Self::UNKNOWN }
    }

    fn from_truth(is_certain: bool, is_possible: bool) -> Self {
        Self { low: is_certain.into(), high: is_possible.into() }
    }

    fn join(self, other: Self) -> Self {
        Self { low: self.low.min(other.low), high: self.high.max(other.high) }
    }

    fn negate(self) -> Self {
        Self::from_truth(self.high <= 0.0, self.low <= 0.0)
    }

    fn apply(self, operator: Binary, other: Self) -> Self {
        use Binary::*;
        let apply_at = |x, y| operator.apply(x, y).map_or(Self::UNKNOWN, Self::from_point);
        let is_point = self.low == self.high && other.low == other.high;
        let overlaps = self.low <= other.high && other.low <= self.high;
        match operator {
            _ if self == Self::UNKNOWN || other == Self::UNKNOWN => Self::UNKNOWN,
            _ if is_point => apply_at(self.low, other.low),
            Equal => Self::from_truth(false, overlaps),
            NotEqual => Self::from_truth(!overlaps, true),
            Divide | Power | PowerInt | Modulo | Log => Self::UNKNOWN,
            // The other operators take their extreme values at the corners.
            _ => (apply_at(self.low, other.low).join(apply_at(self.low, other.high)))
                .join(apply_at(self.high, other.low).join(apply_at(self.high, other.high))),
        }
    }
}

/// Returns an interval that contains the values of `node` within the `domains`.
fn enclose(node: &Node, domains: &[Interval]) -> Interval {
    match node {
        Node::Constant(value) => Interval::from_point(*value),
        Node::Variable(variable) => domains[*variable],
        Node::Primed(_) => Interval::UNKNOWN,
        &Node::InRange { variable, low, high } => {
            let domain = domains[variable];
            let is_certain = low <= domain.low && domain.high <= high;
            Interval::from_truth(is_certain, low <= domain.high && domain.low <= high)
        }
        Node::Unary { operator: Unary::Not, operand } => enclose(operand, domains).negate(),
        Node::Unary { operator, operand } => {
            let apply_at = |x| operator.apply(x).map_or(Interval::UNKNOWN, Interval::from_point);
            let operand = enclose(operand, domains);
            apply_at(operand.low).join(apply_at(operand.high))
        }
        Node::Chain { first, steps } => steps.iter().fold(enclose(first, domains), |left, step| {
            left.apply(step.operator, enclose(&step.operand, domains))
        }),
        Node::All(operands) | Node::Any(operands) => {
            // De Morgan's law reduces a disjunction to a conjunction.
            let orient = |x: Interval| if matches!(node, Node::Any(_)) { x.negate() } else { x };
            let mut is_certain = true;
            let is_possible = operands.iter().all(|operand| {
                let truth = orient(enclose(operand, domains));
                is_certain &= truth.low > 0.0;
                truth.high > 0.0
            });
            orient(Interval::from_truth(is_certain, is_possible))
        }
        Node::Conditional { branches, otherwise } => {
            let mut hull = Interval { low: f64::INFINITY, high: f64::NEG_INFINITY };
            for branch in branches {
                let truth = enclose(&branch.condition, domains);
                if truth.high > 0.0 {
                    hull = hull.join(enclose(&branch.body, domains));
                }
                if truth.low > 0.0 {
                    return hull;
                }
            }
            hull.join(enclose(otherwise, domains))
        }
    }
}

/// Returns the values of the `variables` in the only state that satisfies `condition`.
pub fn solve_initial_condition(
    condition: &Node,
    location: Location,
    variables: &[Variable],
    monitor: Monitor,
) -> Result<Vec<f64>> {
    let get_domain = |v: &Variable| Interval { low: v.field.low.into(), high: v.field.high.into() };
    let mut boxes: Vec<Vec<Interval>> = vec![variables.iter().map(get_domain).collect()];
    let (mut solution, mut box_count) = (None, 0);
    while let Some(mut domains) = boxes.pop() {
        box_count += 1;
        if box_count % 256 == 0 {
            monitor(Progress::default())?;
        }
        if box_count > MAX_BOX_COUNT {
            return Err(location.make_error(format!(
                "the search for the initial state passed the limit of {} steps. Give each \
                 variable its value with init",
                format_count(MAX_BOX_COUNT)
            )));
        }
        if enclose(condition, &domains).high <= 0.0 {
            continue;
        }
        if let Some(index) = domains.iter().position(|domain| domain.low < domain.high) {
            let middle = domains[index].low.midpoint(domains[index].high).floor();
            let mut upper_half = domains.clone();
            (domains[index].high, upper_half[index].low) = (middle, middle + 1.0);
            boxes.extend([upper_half, domains]);
            continue;
        }
        let values: Vec<f64> = domains.iter().map(|domain| domain.low).collect();
        let holds = condition.holds(&Valuation { current: &values, next: &[] });
        if holds.map_err(|fault| location.make_error(fault))? && solution.replace(values).is_some()
        {
            bail!("{SEVERAL_INITIAL_STATES}");
        }
    }
    solution.ok_or_else(|| location.make_error("no state satisfies init ... endinit"))
}
