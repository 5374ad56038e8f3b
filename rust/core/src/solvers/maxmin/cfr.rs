//! CFR self-play with alternating updates, and a different variant of RM+ in each SIMD lane.
//!
//! The variants follow discounted CFR (Brown and Sandholm, 2019) and predictive CFR+ (Farina, Kroer and
//! Sandholm, 2021). A side with perfect recall has counterfactual regrets, and its strategies are averaged as
//! realisation plans. If both sides have perfect recall, the averages converge to an equilibrium. A side with
//! imperfect recall follows its gradient. That has no guarantee, but works in stochastic games and gives the
//! local search a start.
//!
//! The inputs are two sides and a circuit. The output is a candidate strategy for each side.

use super::game::Side;
use crate::evaluation::{Circuit, Workspace};
use crate::model::infosets::SequenceInfoset;
use crate::numerics::simd;
use crate::numerics::simd::{Isa, LANES, Number, Pack};
use crate::{Result, SolveContext};

/// For each lane, the exponent `p` of the discount factor `t^p / (t^p + 1)` on positive regrets.
const REGRET_DISCOUNT_EXPONENTS: [f64; LANES] = [1.5, 1.5, 9.0, 2.3];
/// For each lane, the discount factor on negative regrets.
const NEGATIVE_REGRET_DISCOUNTS: Pack = Pack([0.5, 0.0, 0.0, 0.0]);
/// For each lane, 1 if the last regret is used as a prediction of the next.
const PREDICTION_WEIGHTS: Pack = Pack([0.0, 0.0, 1.0, 1.0]);
/// For each lane, the exponent `p` of the weight `t^p` that iteration `t` has in the average.
const AVERAGING_EXPONENTS: [f64; LANES] = [2.0, 4.0, 3.0, 5.0];
/// With imperfect recall, the gradient is taken with this weight of uniform play, so that unreached infosets learn.
const TREMBLE_WEIGHT: f64 = 1e-9;
/// The strategies are evaluated whenever the iteration count has grown by this fraction.
const EVALUATION_INTERVAL_FRACTION: f64 = 0.05;

pub struct Candidate {
    pub strategy: Vec<f64>,
    /// An estimate of the strategy's worst-case value, in its own side's utility.
    pub estimated_value: f64,
}

/// The best strategy of each side. `None` if every estimated value was minus infinity.
#[derive(Default)]
pub struct Candidates {
    pub team: Option<Candidate>,
    pub adversary: Option<Candidate>,
}

pub struct SelfPlay<'a> {
    team: &'a Side,
    adversary: &'a Side,
    circuit: &'a Circuit,
    strategies: Vec<Pack>,
    regrets: Vec<Pack>,
    plan_sums: Vec<Pack>,
    iteration: f64,
    next_evaluation_iteration: f64,
    point: Vec<Pack>,
    payoffs: Vec<Pack>,
    workspace: Workspace<Pack>,
}

impl<'a> SelfPlay<'a> {
    pub fn new(team: &'a Side, adversary: &'a Side, circuit: &'a Circuit) -> Self {
        let strategies: Vec<_> =
            circuit.layout().uniform_strategy().into_iter().map(Pack::splat).collect();
        Self {
            team,
            adversary,
            circuit,
            regrets: vec![Pack::ZERO; strategies.len()],
            plan_sums: vec![Pack::ZERO; strategies.len()],
            strategies,
            iteration: 0.0,
            next_evaluation_iteration: 0.0,
            point: Vec::new(),
            payoffs: Vec::new(),
            workspace: Workspace::default(),
        }
    }

    /// Sets `payoffs` to the sequence payoffs of `side` at `point`. With imperfect recall they hold to first order.
    fn compute_payoffs(&mut self, side: &Side, context: &SolveContext) -> Result<()> {
        let Self { circuit, point, payoffs, workspace, .. } = self;
        if side.has_perfect_recall {
            side.sequences.set_probe_point(circuit.has_cycles(), point);
        } else {
            for SequenceInfoset { actions, .. } in side.sequences.infosets() {
                let tremble = Pack::splat(TREMBLE_WEIGHT / actions.len() as f64);
                point[actions]
                    .iter_mut()
                    .for_each(|x| *x = *x * Pack::splat(1.0 - TREMBLE_WEIGHT) + tremble);
            }
        }
        let value = circuit.evaluate(point, payoffs, workspace, context)?.value;
        Isa::selected().run(
            #[inline(always)]
            || {
                side.sequences.compute_sequence_payoffs(point, value, payoffs);
                for payoff in payoffs {
                    *payoff = *payoff * Pack::splat(side.sign);
                }
            },
        );
        Ok(())
    }

    fn update_side(&mut self, side: &Side, context: &SolveContext) -> Result<()> {
        self.point.clone_from(&self.strategies);
        self.compute_payoffs(side, context)?;
        let Self { strategies, regrets, plan_sums, payoffs, point, iteration: t, .. } = self;
        let regret_discount = Pack(REGRET_DISCOUNT_EXPONENTS.map(|p| 1.0 / (1.0 + t.powf(-p))));
        let average_discount = Pack(AVERAGING_EXPONENTS.map(|p| (1.0 - 1.0 / *t).powf(p)));
        Isa::selected().run(
            #[inline(always)]
            || {
                // The predicted payoffs are the current ones, but with the new strategy at later infosets.
                let predicted_payoffs = point;
                predicted_payoffs.clone_from(payoffs);
                for SequenceInfoset { actions, parent_action } in side.sequences.infosets().rev() {
                    let x = &mut strategies[actions.clone()];
                    let (values, predictions) =
                        (&payoffs[actions.clone()], &predicted_payoffs[actions.clone()]);
                    let (mean, predicted_mean) = (simd::dot(values, x), simd::dot(predictions, x));
                    let mut total = Pack::ZERO;
                    for (k, regret) in regrets[actions].iter_mut().enumerate() {
                        let sum = *regret + (values[k] - mean);
                        *regret = sum.select_if_greater(
                            Pack::ZERO,
                            sum * regret_discount,
                            sum * NEGATIVE_REGRET_DISCOUNTS,
                        );
                        x[k] = (*regret + PREDICTION_WEIGHTS * (predictions[k] - predicted_mean))
                            .max(Pack::ZERO);
                        total += x[k];
                    }
                    let uniform = Pack::splat(1.0 / x.len() as f64);
                    for x in &mut *x {
                        *x = total.select_if_greater(Pack::ZERO, *x / total, uniform);
                    }
                    let updated_mean = simd::dot(predictions, x);
                    payoffs[parent_action] += mean;
                    predicted_payoffs[parent_action] += updated_mean;
                }
                let plan = side.sequences.compute_realization_plan(strategies);
                for action in side.sequences.actions() {
                    plan_sums[action] = plan_sums[action] * average_discount + plan[action];
                }
            },
        );
        Ok(())
    }

    fn compute_average_strategies(&self) -> Vec<Pack> {
        let mut averages = self.strategies.clone();
        for actions in self.circuit.layout().ranges() {
            let total = self.plan_sums[actions.clone()].iter().fold(Pack::ZERO, |a, &b| a + b);
            for action in actions {
                averages[action] = total.select_if_greater(
                    Pack::ZERO,
                    self.plan_sums[action] / total,
                    self.strategies[action],
                );
            }
        }
        averages
    }

    /// Replaces each side's candidate by any better one of its average and its current strategies.
    fn update_candidates(
        &mut self,
        candidates: &mut Candidates,
        context: &SolveContext,
    ) -> Result<()> {
        for strategies in [self.compute_average_strategies(), self.strategies.clone()] {
            for (candidate, opponent) in
                [(&mut candidates.team, self.adversary), (&mut candidates.adversary, self.team)]
            {
                self.point.clone_from(&strategies);
                self.compute_payoffs(opponent, context)?;
                let find_max =
                    |_, values: &[Pack]| values.iter().fold(Pack::NEG_INFINITY, |a, &b| a.max(b));
                let opponent_values =
                    opponent.sequences.run_backward_induction(&mut self.payoffs, find_max);
                for (lane, opponent_value) in opponent_values.0.into_iter().enumerate() {
                    let estimated_value = -opponent_value;
                    let best_value =
                        candidate.as_ref().map_or(f64::NEG_INFINITY, |best| best.estimated_value);
                    if estimated_value > best_value {
                        let strategy = simd::get_lane(&strategies, lane).collect();
                        *candidate = Some(Candidate { strategy, estimated_value });
                    }
                }
            }
        }
        Ok(())
    }

    pub fn iteration_count(&self) -> u64 {
        self.iteration as u64
    }

    /// Iterates until `should_stop(iteration_count)`, or until the estimated duality gap is within `tolerance`.
    pub fn run(
        &mut self,
        tolerance: f64,
        should_stop: impl Fn(u64) -> bool,
        context: &SolveContext,
    ) -> Result<Candidates> {
        let mut candidates = Candidates::default();
        loop {
            self.iteration += 1.0;
            self.update_side(self.team, context)?;
            self.update_side(self.adversary, context)?;
            let is_last_iteration = should_stop(self.iteration_count());
            if is_last_iteration || self.iteration >= self.next_evaluation_iteration {
                self.next_evaluation_iteration =
                    (1.0 + EVALUATION_INTERVAL_FRACTION) * self.iteration + 4.0;
                self.update_candidates(&mut candidates, context)?;
                let duality_gap = (candidates.team.as_ref().zip(candidates.adversary.as_ref()))
                    .map(|(team, adversary)| -(team.estimated_value + adversary.estimated_value));
                if is_last_iteration || duality_gap.is_some_and(|gap| gap <= 0.9 * tolerance) {
                    return Ok(candidates);
                }
            }
        }
    }
}
