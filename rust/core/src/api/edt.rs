//! The equilibrium gap of evidential decision theory (EDT): the largest gain from changing one
//! infoset's distribution.
//!
//! If no path visits an infoset twice, the utility is linear in its distribution, and the gain is
//! its term of the first-order gap. Otherwise the utility is a polynomial, which global search
//! maximises with all other infosets fixed.

use crate::evaluation::{Circuit, CompileOptions, CompiledProblem};
use crate::model::infosets::InfosetId;
use crate::numerics::layout::ValueAndGradient;
use crate::runtime::context::Progress;
use crate::search::status::{GlobalSettings, Status};
use crate::{Problem, Result, SolveContext};

#[derive(Clone, Copy, Debug)]
pub struct EdtGap {
    /// The largest gain found.
    pub gain: f64,
    /// The number of infosets for which the time limit was reached before a larger gain was ruled
    /// out.
    pub timed_out_count: usize,
    /// The number of infosets for which rounding errors prevent ruling out a larger gain.
    pub stalled_count: usize,
}

impl Problem {
    /// Returns the EDT gap of the strategy `x`. The time limit of `context` covers all infosets
    /// together.
    pub fn compute_edt_gap(
        &self,
        circuit: &Circuit,
        x: &[f64],
        settings: GlobalSettings,
        context: &SolveContext,
    ) -> Result<EdtGap> {
        let (timed_context, context) = (context, &context.without_deadline());
        let layout = self.layout();
        let ValueAndGradient { value, gradient } =
            circuit.compute_value_and_gradient(x, context)?;
        let graph = self.to_graph(context)?;
        let is_linear = if self.has_cycles() {
            vec![false; layout.num_infosets()]
        } else {
            graph.find_linear_infosets(context)?
        };
        let visits = self.compute_visits(x, context)?;
        let mut gap = EdtGap { gain: 0.0, timed_out_count: 0, stalled_count: 0 };
        let mut nonlinear_infosets = Vec::new();
        for (infoset, actions) in layout.ranges().enumerate() {
            if is_linear[infoset] {
                let mean: f64 = actions.clone().map(|action| x[action] * gradient[action]).sum();
                gap.gain = actions.map(|action| gradient[action] - mean).fold(gap.gain, f64::max);
            } else if actions.len() > 1 && visits[infoset] > 0.0 {
                nonlinear_infosets.push(infoset);
            }
        }
        let mut unproved_solutions = Vec::new();
        // Rarely visited infosets are solved quickly, and leave their unused time to the others.
        nonlinear_infosets.sort_by(|&a, &b| visits[a].total_cmp(&visits[b]));
        for (completed_count, &infoset) in nonlinear_infosets.iter().enumerate() {
            context.check_stopped()?;
            timed_context.report_progress(Progress {
                completed_count: completed_count as u64,
                ..Progress::default()
            });
            let timeout_seconds = timed_context.remaining_seconds()
                / (nonlinear_infosets.len() - completed_count) as f64;
            if timeout_seconds <= 0.0 {
                gap.timed_out_count += 1;
                continue;
            }
            let subcontext = &context.subcontext(f64::INFINITY);
            let is_fixed: Vec<bool> = (0..is_linear.len()).map(|other| other != infoset).collect();
            let subproblem = graph.fix_infosets(x, &is_fixed, true, subcontext)?;
            let circuit = Circuit::compile(&subproblem, CompileOptions::default(), subcontext)?;
            let distribution = &x[layout.range(InfosetId(infoset as u32))];
            let solution = crate::api::global::solve_global(
                CompiledProblem { problem: &subproblem, circuit: &circuit },
                Some(distribution),
                settings,
                &subcontext.subcontext(timeout_seconds),
            )?;
            if solution.value > value {
                gap.gain = gap.gain.max(solution.value - value);
            }
            unproved_solutions.extend((solution.status != Status::Optimal).then_some(solution));
        }
        for solution in unproved_solutions {
            if solution.bound - value > gap.gain + settings.tolerance
                || value == f64::NEG_INFINITY && gap.gain == 0.0
            {
                *if solution.status == Status::Stalled {
                    &mut gap.stalled_count
                } else {
                    &mut gap.timed_out_count
                } += 1;
            }
        }
        Ok(gap)
    }
}
