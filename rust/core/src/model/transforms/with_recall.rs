//! Gives agents perfect recall.
//!
//! Each infoset is split by the agent's history: the infosets that it has visited, and its actions
//! there.

use hashbrown::HashMap;

use crate::model::graph::{Edge, Graph, NodeKind, Transition, TransitionSystem, explore};
use crate::model::infosets::{Infoset, InfosetId, Labels, format_action};
use crate::model::tree::{Node, NodeId};
use crate::runtime::memory_limit::{MemoryLimit, format_count};
use crate::{AdversarySpec, Error, Problem, Result, SolveContext};

/// The maximum number of infosets of the result.
const MAX_INFOSET_COUNT: usize = 2_000_000;
/// The maximum number of recent actions in the name of an infoset.
const MAX_ACTIONS_IN_NAME: usize = 8;

/// The agent's last action. Its infoset belongs to the result, and so identifies the whole history.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct LastAction {
    infoset: InfosetId,
    action: u32,
}

/// The definition of an infoset of the result.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct InfosetOrigin {
    base_infoset: InfosetId,
    last_action: Option<LastAction>,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct RecallState {
    node: NodeId,
    last_action: Option<LastAction>,
}

struct PerfectRecallSystem<'a> {
    graph: &'a Graph,
    /// For each original infoset, whether it is the agent's. Other infosets are not split, and are
    /// not part of the history.
    is_owned: &'a [bool],
    /// The origin of each new infoset.
    origins: Vec<InfosetOrigin>,
    infoset_ids: HashMap<InfosetOrigin, InfosetId>,
}

impl TransitionSystem for PerfectRecallSystem<'_> {
    type State = RecallState;

    fn model_state(&self, state: RecallState) -> Option<u32> {
        self.graph.state(state.node)
    }

    fn expand(
        &mut self,
        RecallState { node: id, last_action }: RecallState,
        labels: &mut Labels,
        transitions: &mut Vec<Transition<Self::State>>,
    ) -> Result<NodeKind> {
        let graph = self.graph;
        let kind = match graph.node(id) {
            Node::Decision(base_infoset) => {
                let last_action = last_action.filter(|_| self.is_owned[base_infoset.index()]);
                let origin = InfosetOrigin { base_infoset, last_action };
                NodeKind::Decision(*self.infoset_ids.entry(origin).or_insert_with(|| {
                    self.origins.push(origin);
                    let Infoset { action_set, agent, .. } =
                        graph.labels().infosets[base_infoset.index()];
                    labels.push_infoset(Infoset {
                        name: String::new(),
                        action_set,
                        agent,
                        view: None,
                    })
                }))
            }
            Node::Chance(action_set, _) => NodeKind::Chance(action_set),
            Node::Leaf(_) => unreachable!("terminal nodes are not expanded"),
        };
        if self.origins.len() > MAX_INFOSET_COUNT {
            let limit = format_count(MAX_INFOSET_COUNT as f64);
            return Err(Error::too_large(format!(
                "with recall, the number of infosets is past the limit of {limit}"
            )));
        }
        for (action, Edge { child, probability, reward, factor }) in (0..).zip(graph.edges(id)) {
            let last_action = match kind {
                NodeKind::Decision(infoset)
                    if self.is_owned[self.origins[infoset.index()].base_infoset.index()] =>
                {
                    Some(LastAction { infoset, action })
                }
                _ => last_action,
            };
            transitions.push(Transition {
                successor: graph.get_successor(child, |node| RecallState { node, last_action }),
                probability,
                reward,
                factor,
            });
        }
        Ok(kind)
    }
}

impl PerfectRecallSystem<'_> {
    /// Returns the name of new infoset `index`: the original name, followed by the history if the
    /// original infoset is split. `split_counts` has the number of new infosets for each original
    /// one.
    fn format_name(&self, index: usize, split_counts: &[usize]) -> String {
        let labels = self.graph.labels();
        let InfosetOrigin { base_infoset, last_action } = self.origins[index];
        let name = &labels.infosets[base_infoset.index()].name;
        if split_counts[base_infoset.index()] == 1 || last_action.is_none() {
            return name.clone();
        }
        let get_previous_action =
            |action: &LastAction| self.origins[action.infoset.index()].last_action;
        let format_step = |LastAction { infoset, action }| {
            let base_infoset = self.origins[infoset.index()].base_infoset;
            format!(
                "{}: {}",
                labels.infosets[base_infoset.index()].name,
                format_action(labels.actions(base_infoset), action as usize)
            )
        };
        let mut steps: Vec<_> = std::iter::successors(last_action, get_previous_action)
            .take(MAX_ACTIONS_IN_NAME + 1)
            .map(format_step)
            .collect();
        if steps.len() > MAX_ACTIONS_IN_NAME {
            steps[MAX_ACTIONS_IN_NAME] = format!("(history {})", index + 1);
        }
        steps.reverse();
        format!("{name} after {}", steps.join(" > "))
    }
}

/// A problem whose infosets are split by history.
pub(crate) struct RecallProblem {
    pub problem: Problem,
    /// For each infoset of `problem`, the infoset that it was split from.
    pub base_infosets: Vec<InfosetId>,
}

impl Graph {
    /// Returns the problem in which the team has perfect recall.
    pub fn with_recall(
        &self,
        adversary_spec: AdversarySpec,
        context: &SolveContext,
    ) -> Result<Problem> {
        self.with_recall_among(&adversary_spec.compute_team_mask(self.labels()), context)
    }

    /// Returns the problem in which `agent` has perfect recall of its own infosets and actions.
    /// Other agents are unchanged.
    pub fn with_recall_of(&self, agent: u32, context: &SolveContext) -> Result<Problem> {
        let is_owned = self.labels().infosets.iter().map(|infoset| infoset.agent == agent);
        self.with_recall_among(&is_owned.collect::<Vec<_>>(), context)
    }

    fn with_recall_among(&self, is_owned: &[bool], context: &SolveContext) -> Result<Problem> {
        if self.has_cycles()
            && self
                .find_parent_actions_among(
                    &|infoset: &InfosetId| is_owned[infoset.index()],
                    context,
                )?
                .is_none()
        {
            return Err(Error::invalid_input(
                "with_recall requires an acyclic problem, since a cycle adds infosets without end"
                    .into(),
            )
            .suggest("horizon", None, "makes the problem acyclic"));
        }
        Ok(self.with_recall_at(is_owned, &MemoryLimit::default(), context)?.problem)
    }

    /// Returns the problem with perfect recall at the infosets marked in `is_owned`.
    pub(crate) fn with_recall_at(
        &self,
        is_owned: &[bool],
        memory_limit: &MemoryLimit,
        context: &SolveContext,
    ) -> Result<RecallProblem> {
        let labels =
            Labels { infosets: Vec::new(), controller_info: None, ..self.labels().clone() };
        let mut system = PerfectRecallSystem {
            graph: self,
            is_owned,
            origins: Vec::new(),
            infoset_ids: HashMap::new(),
        };
        let mut builder = explore(
            &mut system,
            self.get_successor(Self::ROOT, |node| RecallState { node, last_action: None }),
            labels,
            memory_limit,
            context,
        )?;
        let mut split_counts = vec![0; self.layout().num_infosets()];
        system.origins.iter().for_each(|origin| split_counts[origin.base_infoset.index()] += 1);
        for (index, infoset) in builder.labels.infosets.iter_mut().enumerate() {
            context.check_periodically(index)?;
            infoset.name = system.format_name(index, &split_counts);
        }
        builder.start_reward = self.arrays().start_reward;
        let base_infosets = system.origins.into_iter().map(|origin| origin.base_infoset).collect();
        let problem = Problem::from_graph(builder.finish(context)?, memory_limit, context)?;
        Ok(RecallProblem { problem, base_infosets })
    }
}
