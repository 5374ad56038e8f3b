//! Statistics of the distributions that the nodes of each infoset choose in a relaxation.
//!
//! The variance selects the branching variable, and the mean is a candidate strategy. No bound
//! depends on these statistics.

use crate::model::infosets::{BoxDomain, InfosetId};

/// A variance below this fraction of the second moment is rounding error.
const MIN_RELATIVE_VARIANCE: f64 = 1e-13;

/// Weighted moments, over an infoset's nodes, of an action's probability minus its lower bound.
#[derive(Clone, Copy, Default)]
pub struct Moments {
    pub weight: f64,
    pub sum: f64,
    pub sum_of_squares: f64,
}

/// An action on whose probability a box can be split.
#[derive(Clone, Copy)]
pub struct BranchingVariable {
    pub infoset: InfosetId,
    /// The index in the whole strategy.
    pub action: usize,
}

pub struct ChoiceStatistics {
    /// The moments of each action.
    moments: Vec<Moments>,
    reached_infosets: Vec<InfosetId>,
}

impl ChoiceStatistics {
    pub fn new(action_count: usize) -> Self {
        Self { moments: vec![Moments::default(); action_count], reached_infosets: Vec::new() }
    }

    pub fn clear(&mut self, domain: &BoxDomain) {
        for infoset in self.reached_infosets.drain(..) {
            self.moments[domain.layout.range(infoset)].fill(Moments::default());
        }
    }

    /// Records that a node of `infoset` chose the distribution at the start of `x`, with the weight
    /// `importance`.
    pub fn add(&mut self, domain: &BoxDomain, infoset: InfosetId, x: &[f64], importance: f64) {
        let weight = importance + f64::MIN_POSITIVE;
        let compute_moments = |(action, x): (usize, &f64)| {
            let offset = x - domain.low[action];
            Moments { weight, sum: weight * offset, sum_of_squares: weight * offset * offset }
        };
        self.add_moments(domain, infoset, domain.layout.range(infoset).zip(x).map(compute_moments));
    }

    /// Records several nodes of `infoset` at once, given their moments for each action.
    #[inline]
    pub fn add_moments(
        &mut self,
        domain: &BoxDomain,
        infoset: InfosetId,
        increments: impl Iterator<Item = Moments>,
    ) {
        let moments = &mut self.moments[domain.layout.range(infoset)];
        if moments.len() == 1 {
            return;
        }
        if moments[0].weight == 0.0 {
            self.reached_infosets.push(infoset);
        }
        for (moments, increment) in moments.iter_mut().zip(increments) {
            moments.weight += increment.weight;
            moments.sum += increment.sum;
            moments.sum_of_squares += increment.sum_of_squares;
        }
    }

    fn variables(&self, domain: &BoxDomain) -> impl Iterator<Item = BranchingVariable> {
        self.reached_infosets.iter().flat_map(|&infoset| {
            domain.layout.range(infoset).map(move |action| BranchingVariable { infoset, action })
        })
    }

    /// Returns the action with the largest variance, or `None` if the nodes of each infoset agree.
    pub fn find_branching_variable(&self, domain: &BoxDomain) -> Option<BranchingVariable> {
        let mut max_variance = 0.0;
        let mut best_variable = None;
        for variable in self.variables(domain) {
            let Moments { weight, sum, sum_of_squares } = self.moments[variable.action];
            let variance = sum_of_squares - sum * (sum / weight);
            if variance > MIN_RELATIVE_VARIANCE * sum_of_squares && variance > max_variance {
                max_variance = variance;
                best_variable = Some(variable);
            }
        }
        best_variable
    }

    /// Returns the action with the widest interval among the reached infosets.
    pub fn find_widest_variable(&self, domain: &BoxDomain) -> Option<BranchingVariable> {
        let width = |&BranchingVariable { action, .. }: &BranchingVariable| {
            domain.high[action] - domain.low[action]
        };
        self.variables(domain).max_by(|a, b| width(a).total_cmp(&width(b)))
    }

    /// Returns the mean probability of `action`, whose infoset must have been reached.
    pub fn compute_mean(&self, domain: &BoxDomain, action: usize) -> f64 {
        domain.low[action] + self.moments[action].sum / self.moments[action].weight
    }

    /// The rounding heuristic: sets each reached infoset to the mean of its nodes' choices.
    pub fn round_to_strategy(&self, domain: &BoxDomain, x: &mut [f64]) {
        for actions in self.reached_infosets.iter().map(|&infoset| domain.layout.range(infoset)) {
            let total: f64 = actions.clone().map(|action| self.compute_mean(domain, action)).sum();
            actions.for_each(|action| x[action] = self.compute_mean(domain, action) / total);
        }
    }
}
