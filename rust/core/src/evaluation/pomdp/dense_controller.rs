//! Values, occupancy measures and gradients of dense controllers, without building the product with
//! memory.
//!
//! Each node and each state-action pair of the model holds a tensor over the agents' joint memory
//! states. A transition adds weighted tensors, and a decision multiplies its agent's axis by a
//! small matrix. A sweep is one Gauss-Seidel iteration. On an acyclic model a single sweep is
//! exact, and on a cyclic model each sweep continues from the previous one.

use std::ops::Range;

use super::sparse_pomdp::SparsePomdp;
use super::tensors::{
    Matrix, MatrixWithTranspose, TensorArray, add_mode_product, add_outer_product,
    add_scaled_tensor,
};
use crate::model::infosets::Labels;
use crate::numerics::simd::Isa;

/// Smaller visit counts are flushed to 0. Their products would be subnormal, which is slow on many
/// processors.
const MIN_VISIT_COUNT: f32 = 1e-20;

/// The actions of a decision node, and the tensor axis of the agent that decides there.
struct Decision {
    actions: Range<usize>,
    stride: usize,
}

/// Evaluates a joint controller in which each agent has `K` memory states.
pub struct DenseControllerEvaluator<'a, const K: usize> {
    model: &'a SparsePomdp,
    /// For each infoset, the stride of its agent's axis.
    strides: Vec<usize>,
    /// For each node, whether it has the lowest index among the nodes of its state.
    is_first_of_state: Vec<bool>,
    /// For each action, the probability of choosing it, by memory state and next memory state.
    probabilities: Vec<MatrixWithTranspose<K>>,
    /// One tensor per node.
    values: TensorArray<K>,
    /// One tensor per state-action pair.
    q_values: TensorArray<K>,
    /// One tensor per node.
    visits: TensorArray<K>,
    /// For each node, the visits that have accumulated since it was last swept.
    inflows: TensorArray<K>,
    /// For each state-action pair, the visits that are not yet propagated to its successors.
    outflows: TensorArray<K>,
}

impl<'a, const K: usize> DenseControllerEvaluator<'a, K> {
    /// Returns the approximate number of `f32` elements that [`Self::new`] allocates.
    pub fn estimate_element_count(model: &SparsePomdp, labels: &Labels) -> f64 {
        let tensor_count = 3 * model.nodes.len() + 2 * model.state_actions.len();
        tensor_count as f64 * (K as f64).powi(labels.num_agents() as i32)
    }

    pub fn new(model: &'a SparsePomdp, labels: &Labels) -> Self {
        let fiber_count = K.pow(labels.num_agents() as u32 - 1);
        let (node_count, state_action_count) = (model.nodes.len(), model.state_actions.len());
        let mut is_unvisited = vec![true; state_action_count];
        let is_first_of_state =
            model.nodes.iter().map(|node| std::mem::take(&mut is_unvisited[node.state as usize]));
        Self {
            model,
            strides: labels
                .infosets
                .iter()
                .map(|infoset| fiber_count / K.pow(infoset.agent + 1))
                .collect(),
            is_first_of_state: is_first_of_state.collect(),
            probabilities: Vec::new(),
            values: TensorArray::zeros(node_count, fiber_count),
            q_values: TensorArray::zeros(state_action_count, fiber_count),
            visits: TensorArray::zeros(node_count, fiber_count),
            inflows: TensorArray::zeros(node_count, fiber_count),
            outflows: TensorArray::zeros(state_action_count, fiber_count),
        }
    }

    /// Returns the number of multiplications in one sweep and one gradient.
    pub fn estimate_iteration_work(&self) -> f64 {
        let decisions = (0..self.model.nodes.len()).filter_map(|node| self.decision(node));
        let product_count: usize = decisions.map(|decision| decision.actions.len()).sum();
        ((2 * self.model.size() + 3 * K * product_count) * self.q_values[0].len() * K) as f64
    }

    /// Sets all values to `value`. On a cyclic model, sweeps are slow to correct a constant offset.
    pub fn initialize_values(&mut self, value: f64) {
        (0..self.model.nodes.len()).for_each(|node| self.values[node].fill([value as f32; K]));
    }

    /// Sets the controller to evaluate. `probabilities` has one matrix per action of the problem.
    pub fn set_controller(&mut self, probabilities: &[Matrix<K>]) {
        self.probabilities.clear();
        self.probabilities.extend(probabilities.iter().map(MatrixWithTranspose::new));
    }

    /// Returns the decision at `node`, or `None` for a chance node and for the dummy infoset.
    #[inline(always)]
    fn decision(&self, node: usize) -> Option<Decision> {
        let infoset = self.model.nodes[node].infoset?;
        Some(Decision {
            actions: self.model.layout.range(infoset),
            stride: *self.strides.get(infoset.index())?,
        })
    }

    #[inline(always)]
    fn state_actions(&self, node: usize) -> Range<usize> {
        let state = self.model.nodes[node].state as usize;
        state..state + self.decision(node).map_or(1, |decision| decision.actions.len())
    }

    #[inline(always)]
    fn update_q_values(&mut self, state_action: usize) {
        let (discount, q_values) = (self.model.search_discount(), &mut self.q_values[state_action]);
        q_values.fill([self.model.state_actions[state_action].reward as f32; K]);
        for successor in self.model.successors(state_action as u32) {
            let values = &self.values[successor.index as usize];
            add_scaled_tensor(q_values, (discount * successor.weight) as f32, values);
        }
    }

    #[inline(always)]
    fn propagate_outflow(&mut self, state_action: usize) {
        let (discount, outflow) = (self.model.search_discount(), &mut self.outflows[state_action]);
        for successor in self.model.successors(state_action as u32) {
            let inflow = &mut self.inflows[successor.index as usize];
            add_scaled_tensor(inflow, (discount * successor.weight) as f32, outflow);
        }
        outflow.fill([0.0; K]);
    }

    #[inline(always)]
    fn update_values(&mut self, node: usize) {
        let state_actions = self.state_actions(node);
        if self.is_first_of_state[node] {
            for state_action in state_actions.clone() {
                self.update_q_values(state_action);
            }
        }
        let Some(Decision { actions, stride }) = self.decision(node) else {
            return self.values[node].copy_from_slice(&self.q_values[state_actions.start]);
        };
        self.values[node].fill([0.0; K]);
        for (state_action, action) in state_actions.zip(actions) {
            let MatrixWithTranspose { matrix, transpose } = &self.probabilities[action];
            add_mode_product(
                &mut self.values[node],
                matrix,
                transpose,
                &self.q_values[state_action],
                stride,
            );
        }
    }

    #[inline(always)]
    fn update_visits(&mut self, node: usize) {
        let (state_actions, decision) = (self.state_actions(node), self.decision(node));
        let (visits, inflows) = (&mut self.visits[node], self.inflows[node].as_flattened_mut());
        for (visit_count, inflow) in visits.as_flattened_mut().iter_mut().zip(inflows) {
            *visit_count = if *inflow < MIN_VISIT_COUNT { 0.0 } else { *inflow };
            *inflow = 0.0;
        }
        if let Some(Decision { actions, stride }) = decision {
            for (state_action, action) in state_actions.clone().zip(actions) {
                // Visits flow forwards, so they are multiplied by the transpose.
                let MatrixWithTranspose { matrix, transpose } = &self.probabilities[action];
                add_mode_product(
                    &mut self.outflows[state_action],
                    transpose,
                    matrix,
                    visits,
                    stride,
                );
            }
        } else {
            add_scaled_tensor(&mut self.outflows[state_actions.start], 1.0, visits);
        }
        if self.is_first_of_state[node] {
            for state_action in state_actions {
                self.propagate_outflow(state_action);
            }
        }
    }

    /// Runs one backward sweep over the values and one forward sweep over the visit counts. Returns
    /// the current estimate of the controller's value.
    pub fn run_sweep(&mut self) -> f64 {
        let nodes = 0..self.model.nodes.len();
        let initial_state_action = self.model.initial_state_action as usize;
        self.outflows[initial_state_action][0][0] = 1.0;
        self.propagate_outflow(initial_state_action);
        Isa::selected().run(
            #[inline(always)]
            || {
                for node in nodes.clone() {
                    self.update_values(node);
                }
                for node in nodes.rev() {
                    self.update_visits(node);
                }
            },
        );
        self.update_q_values(initial_state_action);
        self.q_values[initial_state_action][0][0].into()
    }

    /// Overwrites `gradient` with the derivative of the value with respect to each probability. The
    /// result is only as accurate as the sweeps so far.
    pub fn compute_gradient(&self, gradient: &mut [Matrix<K>]) {
        gradient.fill([[0.0; K]; K]);
        Isa::selected().run(
            #[inline(always)]
            || {
                for node in 0..self.model.nodes.len() {
                    let Some(Decision { actions, stride }) = self.decision(node) else { continue };
                    for (state_action, action) in self.state_actions(node).zip(actions) {
                        let (visits, q_values) = (&self.visits[node], &self.q_values[state_action]);
                        add_outer_product(&mut gradient[action], visits, q_values, stride);
                    }
                }
            },
        );
    }
}
