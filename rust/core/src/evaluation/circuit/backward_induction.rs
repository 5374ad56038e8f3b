//! Computes the exact optimum of a problem in a [`TractableClass`].
//!
//! Under perfect recall, one gradient gives the payoff of each sequence, and backward induction
//! over the [`SequenceForm`] gives the optimum.

use super::Circuit;
use crate::evaluation::tractable::{TractableClass, solve_fully_observable, solve_over_beliefs};
use crate::model::infosets::{InfosetId, SequenceForm};
use crate::model::tree::ParentActions;
use crate::numerics::layout::ValueAndGradient;
use crate::{Result, SolveContext};

impl Circuit {
    /// Returns whether the problem is in a class that [`Self::find_exact_optimum`] handles.
    pub fn may_be_tractable(&self) -> bool {
        self.tractable_class.is_some()
    }

    /// Returns an optimal strategy, or `None` if the problem is not tractable or exceeds a size
    /// limit. The result is cached.
    pub fn find_exact_optimum(&self, context: &SolveContext) -> Result<Option<&[f64]>> {
        if self.exact_optimum.get().is_none() {
            // Computed outside `get_or_init`: during a parallel pass this thread may steal another
            // task, which would deadlock on the same cell.
            _ = self.exact_optimum.set(match &self.tractable_class {
                None => None,
                Some(TractableClass::PerfectRecall(parent_actions)) => {
                    Some(self.solve_perfect_recall(parent_actions, context)?)
                }
                Some(TractableClass::FullyObservable { folded, termination }) => {
                    solve_fully_observable(folded, *termination, &self.layout, context)?
                }
                Some(TractableClass::ObservationRecall(folded)) => {
                    solve_over_beliefs(folded, &self.layout, context)?
                }
            });
        }
        Ok(self.exact_optimum.get().and_then(Option::as_deref))
    }

    fn solve_perfect_recall(
        &self,
        parent_actions: &ParentActions,
        context: &SolveContext,
    ) -> Result<Vec<f64>> {
        let sequence_form = SequenceForm::new(
            &self.layout,
            (0..).map(InfosetId).zip(parent_actions.iter().copied()),
        );
        let mut x = vec![0.0; self.layout.num_actions()];
        sequence_form.set_probe_point(self.has_cycles(), &mut x);
        let ValueAndGradient { value, gradient: mut payoffs } =
            self.compute_value_and_gradient(&x, context)?;
        sequence_form.compute_sequence_payoffs(&x, value, &mut payoffs);
        sequence_form.compute_best_response(payoffs, 1.0, &mut x);
        Ok(x)
    }
}
