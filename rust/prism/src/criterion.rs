//! A property with its constants evaluated and its state formulas compiled.

use crate::error::{Result, bail, describe_unknown};
use crate::semantics::compiler::Compiler;
use crate::semantics::node::{Node, Valuation};
use crate::syntax::ast::{Expression, ExpressionKind, Type};
use crate::syntax::property::Property;

/// What a state means for a criterion.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Status {
    Open,
    Reached,
    /// The state is unsafe, or the step bound has passed.
    Failed,
}

/// An objective, or with a threshold a constraint.
pub struct Criterion {
    /// The index of the reward structure, or `None` for a probability.
    pub reward_index: Option<usize>,
    pub is_minimized: bool,
    /// Whether the value is the probability of not reaching the goal.
    pub is_negated: bool,
    pub horizon: Option<u64>,
    pub discount: f64,
    pub threshold: Option<f64>,
    pub path_text: String,
    pub goal: Option<Node>,
    safe: Option<Node>,
}

fn find_reward_index<'a>(
    compiler: &mut Compiler<'a>,
    selector: Option<&'a Expression<'a>>,
    reward_names: &[&str],
) -> Result<usize> {
    let count = reward_names.len();
    if count == 0 {
        bail!(
            argument = "objective",
            "the property asks for a reward, but the model has no rewards"
        );
    }
    let Some(selector) = selector else { return Ok(0) };
    if let ExpressionKind::Label(name) = selector.kind {
        let Some(index) = reward_names.iter().position(|other| *other == name) else {
            bail!(
                argument = "objective",
                "{}",
                describe_unknown("reward", name, reward_names.to_vec())
            );
        };
        return Ok(index);
    }
    let number = compiler.evaluate_constant(selector, Type::Int)?;
    if number < 1.0 || number > count as f64 {
        bail!(argument = "objective", "R{{{number}}} must have a number from 1 to {count}");
    }
    Ok(number as usize - 1)
}

fn convert_step_bound(bound: f64, property: &Property) -> Result<u64> {
    if bound.fract() != 0.0 {
        bail!(argument = "objective", "the bound of {bound} steps is not an integer");
    }
    let last_step = bound - f64::from(property.is_step_bound_strict);
    if bound < 0.0 || last_step < 0.0 && property.goal.is_some() {
        bail!(argument = "objective", "the property has a bound that no number of steps meets");
    }
    Ok(last_step as u64)
}

impl Criterion {
    fn compile<'a>(
        compiler: &mut Compiler<'a>,
        property: &'a Property<'a>,
        reward_names: &[&str],
    ) -> Result<Self> {
        let mut evaluate = |expression: &'a Option<Expression<'a>>| {
            expression.as_ref().map(|e| compiler.evaluate_constant(e, Type::Double)).transpose()
        };
        let step_bound = evaluate(&property.step_bound)?;
        let discount = evaluate(&property.discount)?.unwrap_or(1.0);
        let threshold = evaluate(&property.threshold)?;
        if !(0.0..=1.0).contains(&discount) {
            bail!(argument = "objective", "the discount must be from 0 to 1, not {discount}");
        }
        if let Some(threshold) = threshold.filter(|threshold| !threshold.is_finite()) {
            bail!(argument = "objective", "the threshold must be finite, not {threshold}");
        }
        let mut compile_formula = |expression: &'a Option<Expression<'a>>| {
            expression.as_ref().map(|e| compiler.compile_as(e, Type::Bool)).transpose()
        };
        Ok(Self {
            goal: compile_formula(&property.goal)?,
            safe: compile_formula(&property.safe)?,
            reward_index: (!property.is_probability)
                .then(|| {
                    find_reward_index(compiler, property.reward_selector.as_ref(), reward_names)
                })
                .transpose()?,
            is_minimized: property.is_minimized,
            is_negated: property.is_negated,
            horizon: step_bound.map(|bound| convert_step_bound(bound, property)).transpose()?,
            discount,
            threshold,
            path_text: property.path_text.clone(),
        })
    }

    /// Returns the status of the state with the `values`, regardless of the step bound.
    pub fn evaluate_status(&self, values: &[f64]) -> Result<Status> {
        let valuation = Valuation { current: values, next: &[] };
        let holds =
            |formula: &Option<Node>, default| match formula.as_ref().map(|f| f.holds(&valuation)) {
                Some(Err(fault)) => bail!(argument = "objective", "{fault}"),
                Some(Ok(truth)) => Ok(truth),
                None => Ok(default),
            };
        Ok(if holds(&self.goal, false)? {
            Status::Reached
        } else if holds(&self.safe, true)? {
            Status::Open
        } else {
            Status::Failed
        })
    }
}

/// Compiles the `properties` of one query. `shows_step` says whether the agent may see the step.
pub fn compile_criteria<'a>(
    compiler: &mut Compiler<'a>,
    properties: &'a [Property<'a>],
    reward_names: &[&str],
    shows_step: bool,
) -> Result<Vec<Criterion>> {
    let criteria = properties.iter().map(|p| Criterion::compile(compiler, p, reward_names));
    let criteria = criteria.collect::<Result<Vec<_>>>()?;
    if criteria.iter().any(|criterion| criterion.discount != criteria[0].discount) {
        bail!(
            argument = "objective",
            "all parts of multi(...) must have the same discount, and P has none"
        );
    }
    if !shows_step && criteria.len() > 1 && criteria.iter().any(|c| c.horizon.is_some()) {
        bail!("clock: the step cannot be hidden where multi(...) has a step bound");
    }
    Ok(criteria)
}
