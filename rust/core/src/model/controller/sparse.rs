//! A sparse finite-state controller for a problem without memory, and its product with that
//! problem.

use std::cell::OnceCell;

use super::product::{Choice, ChoiceProvider, MemoryEncoding, explore_product};
use crate::model::controller::product::RuleKey;
use crate::model::graph::{Graph, GraphBuilder, NodeKind};
use crate::model::infosets::{ActionSetId, Infoset, InfosetId, Labels, Memory};
use crate::model::tree::{Node, NodeId};
use crate::numerics::weighted::Weighted;
use crate::runtime::error::quote_text;
use crate::runtime::memory_limit::MemoryLimit;
use crate::{AdversarySpec, Error, Result, SolveContext};

/// The next memory state of a choice after which the agent never acts again.
pub const UNUSED_MEMORY: u32 = u32::MAX;

/// An agent's distribution over choices at one infoset in one memory state. An undefined rule is
/// empty.
pub type Rule = Vec<Choice>;

/// The substitute for an undefined rule at a node from which all rewards are 0.
const DEFAULT_RULE: &[Choice] = &[Choice { action: 0, next_memory: 0, probability: 1.0 }];

/// A finite-state controller for each agent. Every agent starts in memory state 0.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Controller {
    /// The rules, indexed by infoset and then by memory state.
    pub rules: Vec<Vec<Rule>>,
}

pub fn make_deterministic_rule(action: u32, next_memory: u32) -> Rule {
    vec![Choice { action, next_memory, probability: 1.0 }]
}

/// Returns the error for an episode that reaches `infoset` in state `memory`, for which there is no
/// rule.
pub fn make_missing_rule_error(labels: &Labels, infoset: InfosetId, memory: u32) -> Error {
    let name = quote_text(&labels.infosets[infoset.index()].name);
    Error::invalid_input(format!(
        "an episode reaches {name} in memory state m{}, where the controller has no rule",
        memory + 1
    ))
}

/// The agents that have decision nodes in a product. The rules of all other agents become chance
/// nodes.
#[derive(Clone, Copy, PartialEq)]
pub enum DecisionMakers {
    NoAgent,
    /// All agents, whose actions are the choices of the controller.
    AllAgents,
    /// Only this agent, which has all its original actions and no memory.
    Agent(u32),
}

/// Provides the choices of a controller's rules.
struct ControllerChoices<'a> {
    graph: &'a Graph,
    controller: &'a Controller,
    decision_makers: DecisionMakers,
    /// For each number of choices, an action set of blank labels.
    action_sets: Vec<Option<ActionSetId>>,
    origins: Vec<RuleKey>,
    /// For each node, whether all rewards that are reachable from it are 0.
    is_zero_reward: OnceCell<Vec<bool>>,
}

impl ChoiceProvider for ControllerChoices<'_> {
    const PRUNES_ZERO_PROBABILITY: bool = true;

    fn add_choices(
        &mut self,
        infoset: InfosetId,
        memory: u32,
        labels: &mut Labels,
        choices: &mut Vec<Choice>,
    ) -> Result<NodeKind> {
        let base_labels = self.graph.labels();
        let Infoset { mut action_set, agent, .. } = base_labels.infosets[infoset.index()];
        if self.decision_makers == DecisionMakers::Agent(agent) {
            choices.extend(
                (0..base_labels.action_set(action_set).len() as u32)
                    .flat_map(|action| make_deterministic_rule(action, 0)),
            );
        } else {
            let rule = self.controller.rule_or_default(infoset, memory);
            choices.extend(rule);
            self.action_sets.resize(self.action_sets.len().max(rule.len() + 1), None);
            action_set = *self.action_sets[rule.len()]
                .get_or_insert_with(|| labels.add_action_set(vec![""; rule.len()]));
            if self.decision_makers != DecisionMakers::AllAgents {
                return Ok(NodeKind::Chance(action_set));
            }
        }
        self.origins.push(RuleKey { infoset, memory });
        Ok(NodeKind::Decision(labels.push_infoset(Infoset {
            name: String::new(),
            action_set,
            agent,
            view: None,
        })))
    }

    fn check_visit(&self, node: NodeId, infoset: InfosetId, memory: u32) -> Result<()> {
        let labels = self.graph.labels();
        let is_covered = self.controller.rule(infoset, memory).is_some()
            || self.decision_makers
                == DecisionMakers::Agent(labels.infosets[infoset.index()].agent)
            || self.is_zero_reward.get_or_init(|| self.graph.find_zero_reward_nodes())
                [node.index()];
        if is_covered { Ok(()) } else { Err(make_missing_rule_error(labels, infoset, memory)) }
    }
}

/// A rule of a controller, with the infoset and the memory state at which it applies.
pub struct DefinedRule<'a> {
    pub infoset: InfosetId,
    pub memory: u32,
    pub rule: &'a Rule,
}

/// A [`ControllerProduct`] before validation.
struct UnvalidatedProduct {
    builder: GraphBuilder,
    origins: Vec<RuleKey>,
}

/// The product of a graph with a controller's memory states.
pub struct ControllerProduct {
    pub graph: Graph,
    /// For each infoset of `graph`, its original infoset and memory state.
    pub origins: Vec<RuleKey>,
}

impl Controller {
    pub fn empty(infoset_count: usize) -> Self {
        Self { rules: vec![Vec::new(); infoset_count] }
    }

    pub fn rule(&self, infoset: InfosetId, memory: u32) -> Option<&Rule> {
        self.rules[infoset.index()].get(memory as usize).filter(|rule| !rule.is_empty())
    }

    pub(crate) fn rule_or_default(&self, infoset: InfosetId, memory: u32) -> &[Choice] {
        self.rule(infoset, memory).map_or(DEFAULT_RULE, Vec::as_slice)
    }

    pub fn rule_mut(&mut self, infoset: InfosetId, memory: u32) -> &mut Rule {
        let infoset_rules = &mut self.rules[infoset.index()];
        infoset_rules.resize_with(infoset_rules.len().max(memory as usize + 1), Vec::new);
        &mut infoset_rules[memory as usize]
    }

    pub fn defined_rules(&self) -> impl Iterator<Item = DefinedRule<'_>> {
        (0..).map(InfosetId).zip(&self.rules).flat_map(|(infoset, infoset_rules)| {
            let rules = (0..).zip(infoset_rules).filter(|(_, rule)| !rule.is_empty());
            rules.map(move |(memory, rule)| DefinedRule { infoset, memory, rule })
        })
    }

    /// Returns each agent's number of memory states.
    pub fn count_states(&self, labels: &Labels) -> Vec<u32> {
        let mut state_counts = vec![1; labels.num_agents()];
        for DefinedRule { infoset, memory, rule } in self.defined_rules() {
            let next_states = rule
                .iter()
                .map(|choice| choice.next_memory)
                .filter(|&next_memory| next_memory != UNUSED_MEMORY);
            let count = &mut state_counts[labels.infosets[infoset.index()].agent as usize];
            *count = next_states.fold(memory, u32::max).saturating_add(1).max(*count);
        }
        state_counts
    }

    /// Returns the maximum number of memory states of any agent.
    pub fn max_state_count(&self, labels: &Labels) -> u32 {
        self.count_states(labels).into_iter().max().unwrap_or(1)
    }

    /// Returns a copy that has a rule for every infoset in each state of its agent. A new rule
    /// keeps the memory state, and plays the first action of the infoset's defined rules.
    pub fn complete(&self, labels: &Labels) -> Self {
        let state_counts = self.count_states(labels);
        let mut completed = self.clone();
        for (infoset_rules, infoset) in completed.rules.iter_mut().zip(&labels.infosets) {
            let default_action =
                infoset_rules.iter().flatten().next().map_or(0, |choice| choice.action);
            infoset_rules.resize_with(state_counts[infoset.agent as usize] as usize, Vec::new);
            for (memory, rule) in (0..).zip(infoset_rules) {
                if rule.is_empty() {
                    *rule = make_deterministic_rule(default_action, memory);
                }
                rule.iter_mut()
                    .filter(|choice| choice.next_memory == UNUSED_MEMORY)
                    .for_each(|choice| choice.next_memory = 0);
            }
        }
        completed
    }

    /// Converts the strategy `x` of `graph`, which may have memory, to a controller for the problem
    /// without memory.
    pub fn from_strategy(graph: &Graph, x: &[f64]) -> Self {
        let mut controller = Self::default();
        for (infoset, actions) in graph.labels().infosets.iter().zip(graph.layout().ranges()) {
            let (base_infoset, memory, history) = match &infoset.view {
                Some(view) => (view.base_infoset, view.memory, view.next_memory),
                None => (controller.rules.len() as u32, 0, 0),
            };
            let state_count = graph.labels().count_next_states(infoset);
            let make_choice = |(index, &probability): (u32, &f64)| match graph.memory() {
                Memory::States(_) => Choice {
                    action: index / state_count,
                    next_memory: index % state_count,
                    probability,
                },
                Memory::FullHistory => Choice { action: index, next_memory: history, probability },
            };
            controller
                .rules
                .resize_with(controller.rules.len().max(base_infoset as usize + 1), Vec::new);
            let support = (0..).zip(&x[actions]).filter(|(_, probability)| **probability > 0.0);
            *controller.rule_mut(InfosetId(base_infoset), memory) =
                support.map(make_choice).collect();
        }
        controller
    }

    /// The inverse of [`Self::from_strategy`]. `graph` must have at least as many memory states as
    /// the controller. An undefined rule becomes the uniform distribution.
    pub fn to_strategy(&self, graph: &Graph) -> Vec<f64> {
        let mut x = graph.layout().uniform_strategy();
        let infosets = graph.labels().infosets.iter().zip(graph.layout().ranges());
        for (index, (infoset, actions)) in (0..).zip(infosets) {
            let (base_infoset, memory) =
                infoset.view.as_ref().map_or((index, 0), |view| (view.base_infoset, view.memory));
            let Some(rule) = self.rule(InfosetId(base_infoset), memory) else { continue };
            let state_count = graph.labels().count_next_states(infoset);
            x[actions.clone()].fill(0.0);
            for choice in rule {
                x[actions.start
                    + (choice.action * state_count + choice.next_memory % state_count) as usize] +=
                    choice.probability;
            }
        }
        x
    }

    /// Replaces the rules of `agent` by its part of the strategy `y`, with one memory state.
    pub fn with_agent_strategy(mut self, graph: &Graph, agent: u32, y: &[f64]) -> Self {
        let replacements = graph.labels().infosets.iter().zip(Self::from_strategy(graph, y).rules);
        for ((infoset, new_rules), infoset_rules) in replacements.zip(&mut self.rules) {
            if infoset.agent == agent {
                *infoset_rules = new_rules;
            }
        }
        self
    }

    /// Replaces the adversary's rules by the uniform strategy, so that every node that it can cause
    /// is reachable.
    pub fn with_uniform_adversary(self, graph: &Graph, adversary_spec: AdversarySpec) -> Self {
        match adversary_spec.adversary {
            Some(agent) => {
                self.with_agent_strategy(graph, agent, &graph.layout().uniform_strategy())
            }
            None => self,
        }
    }

    /// Returns a single-agent controller that samples one of the weighted `components` with its
    /// first action, and then follows it. Each component must be complete.
    pub fn mix(components: &[Weighted<&Self>], labels: &Labels) -> Self {
        let mut mixed = Self { rules: vec![vec![Rule::new()]; labels.infosets.len()] };
        let mut state_offset = 1;
        for &Weighted { weight: component_weight, item: component } in components {
            let state_count = component.max_state_count(labels);
            let shift_rule = |rule: &Rule, weight: f64| -> Rule {
                let shift_choice = |choice: &Choice| Choice {
                    next_memory: state_offset + choice.next_memory,
                    probability: weight * choice.probability,
                    ..*choice
                };
                rule.iter().map(shift_choice).collect()
            };
            for (mixed_rules, rules) in mixed.rules.iter_mut().zip(&component.rules) {
                mixed_rules[0].extend(shift_rule(&rules[0], component_weight));
                mixed_rules.extend(rules.iter().map(|rule| shift_rule(rule, 1.0)));
                mixed_rules.resize((state_offset + state_count) as usize, Rule::new());
            }
            state_offset += state_count;
        }
        mixed
    }

    fn build_unvalidated_product(
        &self,
        graph: &Graph,
        decision_makers: DecisionMakers,
        context: &SolveContext,
    ) -> Result<UnvalidatedProduct> {
        let encoding = MemoryEncoding::new(graph, &self.count_states(graph.labels()))?;
        let mut provider = ControllerChoices {
            graph,
            controller: self,
            decision_makers,
            action_sets: Vec::new(),
            origins: Vec::new(),
            is_zero_reward: OnceCell::new(),
        };
        let builder =
            explore_product(graph, &encoding, &mut provider, &MemoryLimit::default(), context)?;
        Ok(UnvalidatedProduct { builder, origins: provider.origins })
    }

    /// Returns the reachable part of the product of `graph` with this controller's memory states.
    pub fn build_product(
        &self,
        graph: &Graph,
        decision_makers: DecisionMakers,
        context: &SolveContext,
    ) -> Result<ControllerProduct> {
        let UnvalidatedProduct { builder, origins } =
            self.build_unvalidated_product(graph, decision_makers, context)?;
        Ok(ControllerProduct { graph: builder.finish(context)?, origins })
    }

    /// Returns only the reachable rules. A next state that is never read becomes [`UNUSED_MEMORY`].
    pub fn retain_reachable_rules(&self, graph: &Graph, context: &SolveContext) -> Result<Self> {
        let labels = graph.labels();
        let encoding = MemoryEncoding::new(graph, &self.count_states(labels))?;
        let mut is_next_state_read = vec![false; graph.layout().num_actions()];
        for id in graph.node_ids() {
            let Node::Decision(infoset) = graph.node(id) else { continue };
            for (action, edge) in graph.layout().range(infoset).zip(graph.edges(id)) {
                is_next_state_read[action] |=
                    encoding.is_live(labels.infosets[infoset.index()].agent, edge.child);
            }
        }
        let state_counts = self.count_states(labels);
        let mut reachable = Self::empty(self.rules.len());
        let product = self.build_unvalidated_product(graph, DecisionMakers::AllAgents, context)?;
        for RuleKey { infoset, memory } in product.origins {
            let is_next_state_read = &is_next_state_read[graph.layout().range(infoset)];
            let is_stateless = state_counts[labels.infosets[infoset.index()].agent as usize] == 1;
            let mark_unused = |&choice: &Choice| Choice {
                next_memory: if is_next_state_read[choice.action as usize] || is_stateless {
                    choice.next_memory
                } else {
                    UNUSED_MEMORY
                },
                ..choice
            };
            *reachable.rule_mut(infoset, memory) =
                self.rule_or_default(infoset, memory).iter().map(mark_unused).collect();
        }
        Ok(reachable)
    }
}

impl ControllerProduct {
    /// Returns `controller` as a strategy of a product that was built with
    /// [`DecisionMakers::AllAgents`].
    pub fn to_strategy(&self, controller: &Controller) -> Vec<f64> {
        let rules =
            self.origins.iter().map(|key| controller.rule_or_default(key.infoset, key.memory));
        rules.flatten().map(|choice| choice.probability).collect()
    }
}
