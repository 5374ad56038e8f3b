//! One run of a batch, and its scalar evaluation paths.

use std::time::Instant;

use super::stepper::BatchContext;
use crate::Result;
use crate::evaluation::{ConstantTracker, Evaluation, Pruner, ScalarEvaluation, Timed, Workspace};
use crate::numerics::layout::ValueAndGradient;
use crate::search::run::Run;

pub struct Lane {
    pub run: Run,
    pub pruner: Pruner,
    constant_tracker: ConstantTracker,
}

impl Lane {
    pub fn new(run: Run) -> Self {
        Self { run, pruner: Pruner::default(), constant_tracker: ConstantTracker::default() }
    }

    /// Evaluates `x` with the run's partially evaluated polynomial. Returns `None` if there is
    /// none, or if the run would converge at `x`, so that its final value and gap come from the
    /// circuit.
    pub fn evaluate_by_polynomial(
        &mut self,
        batch_context: &BatchContext,
        x: Vec<f64>,
    ) -> Option<ScalarEvaluation> {
        let start = Instant::now();
        let BatchContext { circuit, criteria, .. } = batch_context;
        let is_unconverged = |ValueAndGradient { value, gradient }: &ValueAndGradient| {
            criteria.tolerance == 0.0
                || circuit.layout().compute_gap(&x, *value, gradient) > criteria.tolerance
        };
        let result = self.constant_tracker.evaluate(circuit, &x).filter(is_unconverged);
        // Added here because an unsuccessful partial evaluation also takes time.
        self.run.last.seconds += start.elapsed().as_secs_f64();
        result.map(|ValueAndGradient { value, gradient }| ScalarEvaluation {
            evaluation: Evaluation { value, error: 0.0, seconds: 0.0 },
            gradient,
        })
    }

    /// Evaluates `x` with the run's pruned circuit, or with the full circuit if there is none.
    pub fn evaluate_by_circuit(
        &mut self,
        batch_context: &BatchContext,
        mut x: Vec<f64>,
    ) -> Result<ScalarEvaluation> {
        let Timed { result: circuit, seconds: build_seconds } =
            self.pruner.get_circuit(batch_context.circuit);
        let mut gradient = Vec::new();
        let evaluation = circuit.evaluate(
            &mut x,
            &mut gradient,
            &mut Workspace::default(),
            batch_context.context,
        )?;
        Ok(ScalarEvaluation {
            evaluation: Evaluation { seconds: build_seconds + evaluation.seconds, ..evaluation },
            gradient,
        })
    }
}
