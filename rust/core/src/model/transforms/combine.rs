//! Combines several problems into one, and maps their infosets to those of the result.

use hashbrown::HashMap;

use crate::model::graph::{Edge, Graph, GraphBuilder};
use crate::model::infosets::{ActionSetId, InfosetId, InfosetView, Labels};
use crate::model::tree::{Node, NodeId, Tag};
use crate::runtime::memory_limit::MemoryLimit;
use crate::{Problem, Result, SolveContext};

pub struct ComponentProblem<'a> {
    pub graph: &'a Graph,
    /// For each infoset of `graph`, its index in the combined problem.
    pub infosets: &'a [u32],
    /// For each action of the combined infoset, its index in the original infoset. The slice has
    /// the layout of a strategy of `graph`.
    pub action_orders: &'a [u32],
}

/// Copies the controller metadata to `labels` if all `components` have the same kind of controller.
/// The infosets of `labels` must be those of the first component, followed by one of a new agent.
fn copy_views(labels: &mut Labels, components: &[ComponentProblem]) {
    let first_labels = components[0].graph.labels();
    let has_same_controllers = |component: &ComponentProblem| {
        let other_labels = component.graph.labels();
        other_labels.controller_info == first_labels.controller_info
            && other_labels.agents == first_labels.agents
    };
    let has_one_extra_infoset = labels.infosets.len() == first_labels.infosets.len() + 1
        && labels.num_agents() == first_labels.num_agents() + 1;
    if first_labels.controller_info.is_none()
        || !has_one_extra_infoset
        || !components.iter().all(has_same_controllers)
    {
        return;
    }
    let mut action_sets = HashMap::new();
    let mut base_infoset_count = 0;
    for (index, view) in
        first_labels.infosets.iter().flat_map(|infoset| infoset.view.clone()).enumerate()
    {
        let copy_action_set = || {
            labels.add_action_set(
                first_labels.action_set(ActionSetId(view.base_action_set)).iter().cloned(),
            )
        };
        let action_set = action_sets.entry(view.base_action_set).or_insert_with(copy_action_set).0;
        base_infoset_count = base_infoset_count.max(view.base_infoset + 1);
        labels.infosets[index].view =
            Some(InfosetView { base_action_set: action_set, ..*view }.into());
    }
    let selector = labels.infosets.last_mut().expect("the selector's infoset is the last");
    let (action_set, observation) = (selector.action_set.0, selector.name.as_str().into());
    selector.view = Some(
        InfosetView {
            base_infoset: base_infoset_count,
            base_action_set: action_set,
            step: 0,
            memory: 0,
            next_memory: 0,
            observation,
        }
        .into(),
    );
    labels.controller_info = first_labels.controller_info;
}

/// Returns the combination of `components`, whose infosets are in `labels`. With several
/// components, the root belongs to the infoset `selector`, which has one action for each.
pub fn combine(
    components: &[ComponentProblem],
    mut labels: Labels,
    selector: Option<InfosetId>,
    context: &SolveContext,
) -> Result<Problem> {
    let memory_limit = MemoryLimit::default();
    let sum_counts = |get_count: fn(&Graph) -> usize| {
        components.iter().map(|component| get_count(component.graph) as f64).sum()
    };
    memory_limit.check_graph_size(
        "exactly",
        sum_counts(Graph::stored_node_count),
        sum_counts(|graph| graph.arrays().children.len()),
    )?;
    if selector.is_some() {
        copy_views(&mut labels, components);
    }
    let mut builder = GraphBuilder { labels, ..GraphBuilder::default() };
    match selector {
        None => builder.start_reward = components[0].graph.arrays().start_reward,
        Some(selector) => {
            builder.tags.push(Tag(selector.0));
            let mut root = 1;
            for ComponentProblem { graph, .. } in components {
                let reward = graph.arrays().start_reward;
                builder.push_edge(Edge {
                    child: NodeId(root),
                    probability: 1.0,
                    reward,
                    factor: 1.0,
                });
                root += graph.stored_node_count() as u32;
            }
        }
    }
    builder.labels.states = components
        .iter()
        .flat_map(|component| component.graph.labels().states.iter().cloned())
        .collect();
    let mut state_offset = 0;
    for &ComponentProblem { graph, infosets, action_orders } in components {
        let node_offset = builder.tags.len() as u32;
        let shift_edge = |edge: Edge| Edge { child: NodeId(node_offset + edge.child.0), ..edge };
        let mut action_sets = HashMap::new();
        for id in graph.node_ids() {
            context.check_periodically(id.index())?;
            match graph.node(id) {
                Node::Leaf(payoff) => _ = builder.push_leaf(payoff),
                Node::Chance(action_set, _) => {
                    let copy_action_set =
                        || builder.labels.add_action_set(graph.actions(id).iter().cloned());
                    let action_set =
                        *action_sets.entry(action_set.0).or_insert_with(copy_action_set);
                    builder.tags.push(Tag::chance(action_set));
                    graph.edges(id).for_each(|edge| builder.push_edge(shift_edge(edge)));
                }
                Node::Decision(infoset) => {
                    builder.tags.push(Tag(infosets[infoset.index()]));
                    builder.set_model_state(graph.state(id).map(|state| state_offset + state));
                    for &action in &action_orders[graph.layout().range(infoset)] {
                        builder.push_edge(shift_edge(graph.edge(id, action as usize)));
                    }
                }
            }
        }
        state_offset += graph.labels().states.len() as u32;
    }
    Problem::from_graph(builder.finish(context)?, &memory_limit, context)
}
