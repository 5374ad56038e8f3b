//! The best response of a side with perfect recall, in a game with too many histories to store.
//!
//! With all other agents fixed, the responder faces a POMDP. Each of its histories has a belief
//! over the nodes of its infoset, which `bayes_filter` updates. A responder that observed the node
//! would get at least as much, so that value is an upper bound (QMDP, by Littman, Cassandra and
//! Kaelbling). `depth_first_search` uses these bounds for branch and bound, `transposition_table`
//! shares the values of equal beliefs, `iterative_deepening` returns a certified value, and
//! `response_tree` extracts the response.

mod bayes_filter;
mod depth_first_search;
mod iterative_deepening;
mod response_tree;
mod shared_state;
#[cfg(test)]
mod tests;
mod transposition_table;

pub use bayes_filter::{BayesFilter, Successor, WeightedNode, get_successors, sum_probabilities};
pub use depth_first_search::ExploredAction;
pub use iterative_deepening::BestResponseValue;
pub use response_tree::{ResponseNode, ResponseTree};
pub use shared_state::Responder;
