//! The model of the adversary that the searches optimise against, which always has perfect recall.
//!
//! If the true adversary has imperfect recall, the model is restricted to choosing among the responses found so
//! far, as in the double oracle method of McMahan, Gordon and Blum (2003). The restricted model is weaker than
//! the true adversary, so a worst-case value against it is an upper bound on the true one.

use std::sync::Arc;

use super::game::{Game, ResponseMixture};
use crate::evaluation::{Circuit, Workspace};
use crate::model::infosets::{InfosetId, Layout, SequenceForm};
use crate::numerics::layout::ValueAndGradient;
use crate::numerics::simd;
use crate::numerics::simd::{LANES, Pack};
use crate::numerics::weighted::Weighted;
use crate::search::mixture::make_pure_mixture;
use crate::{Result, SolveContext};

const MAX_RESPONSE_COUNT: usize = 48;

pub struct AdversaryModel {
    pub sequences: SequenceForm,
    /// The actions of a restricted model's only infoset. Empty if the model is the true adversary.
    responses: Vec<Arc<[f64]>>,
}

/// What each sequence of the model adds to the utility of one team strategy, as in [`SequenceForm`].
pub struct SequencePayoffs {
    pub entries: Vec<f64>,
    /// For a restricted model, the gradient under each response.
    gradients: Vec<Vec<f64>>,
}

/// A team strategy together with the model's best response to it.
pub struct ModelResponse {
    pub profile: Vec<f64>,
    pub value: f64,
}

impl AdversaryModel {
    pub fn new(game: &Game) -> Self {
        match game.adversary.has_perfect_recall {
            true => Self { sequences: game.adversary.sequences.clone(), responses: Vec::new() },
            false => Self::from_responses(vec![game.layout().uniform_strategy().into()]),
        }
    }

    fn from_responses(responses: Vec<Arc<[f64]>>) -> Self {
        let layout = Layout::new(&[responses.len()]);
        let sequences = SequenceForm::new(&layout, [(InfosetId(0), None)].into_iter());
        Self { sequences, responses }
    }

    pub fn is_restricted(&self) -> bool {
        !self.responses.is_empty()
    }

    pub fn action_count(&self) -> usize {
        self.sequences.actions().count()
    }

    /// Returns the restricted model that also has the response in `profile`. At the maximum count, removes the
    /// response in the older half against which the team's part of `profile` has the highest value.
    pub fn with_response(
        &self,
        game: &Game,
        profile: &[f64],
        context: &SolveContext,
    ) -> Result<Self> {
        let mut responses = self.responses.clone();
        if responses.len() == MAX_RESPONSE_COUNT {
            let values = self.compute_payoffs(game, game.circuit, profile, context)?.entries;
            let weakest_index =
                (0..MAX_RESPONSE_COUNT / 2).max_by(|&a, &b| values[a].total_cmp(&values[b]));
            responses.remove(weakest_index.unwrap_or(0));
        }
        responses.push(profile.into());
        Ok(Self::from_responses(responses))
    }

    /// Returns the payoffs of the team strategy `x`. They are not finite if a response gives minus infinity.
    pub fn compute_payoffs(
        &self,
        game: &Game,
        circuit: &Circuit,
        x: &[f64],
        context: &SolveContext,
    ) -> Result<SequencePayoffs> {
        let (mut entries, mut gradients) = (Vec::new(), Vec::new());
        if !self.is_restricted() {
            let mut point = x.to_vec();
            self.sequences.set_probe_point(circuit.has_cycles(), &mut point);
            let evaluation =
                circuit.evaluate(&mut point, &mut entries, &mut Workspace::default(), context)?;
            self.sequences.compute_sequence_payoffs(&point, evaluation.value, &mut entries);
            return Ok(SequencePayoffs { entries, gradients });
        }
        let mut point: Vec<Pack> = x.iter().map(|&x| Pack([x; LANES])).collect();
        let (mut gradient, mut workspace) = (Vec::new(), Workspace::default());
        for batch in self.responses.chunks(LANES) {
            for action in game.adversary.sequences.actions() {
                point[action] = Pack(std::array::from_fn(|lane| batch[lane % batch.len()][action]));
            }
            let evaluation =
                circuit.evaluate(&mut point, &mut gradient, &mut workspace, context)?;
            entries.extend(&evaluation.value.0[..batch.len()]);
            gradients
                .extend((0..batch.len()).map(|lane| simd::get_lane(&gradient, lane).collect()));
        }
        entries.push(0.0);
        Ok(SequencePayoffs { entries, gradients })
    }

    /// Returns the payoffs of a team policy that `evaluate` evaluates under a given response.
    pub fn compute_payoffs_with(
        &self,
        game: &Game,
        evaluate: impl Fn(&[f64]) -> Result<ValueAndGradient>,
    ) -> Result<Vec<f64>> {
        if self.is_restricted() {
            let values = self.responses.iter().map(|response| Ok(evaluate(response)?.value));
            return values.chain([Ok(0.0)]).collect();
        }
        let mut point = game.layout().uniform_strategy();
        self.sequences.set_probe_point(game.circuit.has_cycles(), &mut point);
        let ValueAndGradient { value, gradient: mut entries } = evaluate(&point)?;
        self.sequences.compute_sequence_payoffs(&point, value, &mut entries);
        Ok(entries)
    }

    /// Returns the team's value for `payoffs` while the model follows `realization_plan`.
    pub fn compute_value(&self, realization_plan: &[f64], payoffs: &[f64]) -> f64 {
        self.sequences.actions().map(|a| realization_plan[a] * payoffs[a]).sum::<f64>()
            + payoffs[self.sequences.root]
    }

    /// Returns the team's value for `payoffs` under the model's best response.
    pub fn compute_worst_case_value(&self, payoffs: &[f64]) -> f64 {
        let mut response = vec![0.0; self.sequences.root];
        self.sequences.compute_best_response(payoffs.to_vec(), -1.0, &mut response)
    }

    /// Returns the team's gradient at `x`, whose payoffs are `payoffs`, while the model plays `y`.
    pub fn compute_gradient(
        &self,
        game: &Game,
        circuit: &Circuit,
        x: &[f64],
        payoffs: &SequencePayoffs,
        y: &[f64],
        context: &SolveContext,
    ) -> Result<Vec<f64>> {
        let mut gradient = vec![0.0; x.len()];
        if !self.is_restricted() {
            let mut point = game.adversary.replace_entries(x, y);
            circuit.evaluate(&mut point, &mut gradient, &mut Workspace::default(), context)?;
        }
        for (response_gradient, &probability) in payoffs.gradients.iter().zip(y) {
            simd::add_multiple(&mut gradient, probability, response_gradient);
        }
        game.adversary.sequences.actions().for_each(|action| gradient[action] = 0.0);
        Ok(gradient)
    }

    pub fn compute_best_response(
        &self,
        game: &Game,
        x: &[f64],
        context: &SolveContext,
    ) -> Result<ModelResponse> {
        let payoffs = self.compute_payoffs(game, game.circuit, x, context)?.entries;
        let mut y = vec![0.0; self.sequences.root];
        self.sequences.compute_best_response(payoffs, -1.0, &mut y);
        // The profile is evaluated again, because a big-M cost cancels all digits of the backward induction's sum.
        let mut profile = game.adversary.replace_entries(x, &self.to_response_mixture(y)[0].item);
        let workspace = &mut Workspace::default();
        let value = game.circuit.evaluate(&mut profile, &mut Vec::new(), workspace, context)?.value;
        Ok(ModelResponse { profile, value })
    }

    /// Returns the true adversary's mixture that corresponds to the model's strategy `y`.
    pub fn to_response_mixture(&self, y: Vec<f64>) -> ResponseMixture {
        if !self.is_restricted() {
            return make_pure_mixture(y);
        }
        (y.into_iter().zip(&self.responses))
            .filter(|&(weight, _)| weight > 0.0)
            .map(|(weight, response)| Weighted { weight, item: response.to_vec() })
            .collect()
    }

    /// Returns the model's strategy for `realization_plan`, which is uniform at unreached infosets.
    pub fn to_strategy(&self, realization_plan: &[f64]) -> Vec<f64> {
        let mut y = vec![0.0; self.sequences.root];
        self.sequences.to_behavior_strategy(realization_plan, &mut y);
        y
    }

    pub fn make_uniform_strategy(&self) -> Vec<f64> {
        self.to_strategy(&vec![0.0; self.sequences.root])
    }

    pub fn make_uniform_plan(&self) -> Vec<f64> {
        self.sequences.compute_realization_plan(&self.make_uniform_strategy())
    }
}
