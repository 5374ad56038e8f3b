//! Reads and validates an .npz archive of any supported format version.

use std::io::{Read, Seek};

use super::CURRENT_VERSION;
use super::migrations::{self, since};
use super::npy::{ArrayReader, make_archive_error, split_strings};
use super::payoffs::{PayoffArrays, restore_payoffs};
use super::states::read_states;
use crate::io::{LoadedProblem, ReadOptions};
use crate::model::graph::{Graph, GraphBuilder};
use crate::model::infosets::{ActionSetId, ControllerInfo, InfosetView, Label, Labels, Memory};
use crate::model::tree::{NodeId, Tag, Tree, TreeBuilder};
use crate::runtime::memory_limit::MemoryLimit;
use crate::{AdversarySpec, Error, Problem, Result, SolveContext};

/// The number of integers for each infoset in the array `views`.
const VIEW_FIELD_COUNT: usize = 5;

pub fn read_archive(
    input: impl Read + Seek,
    options: &ReadOptions,
    memory_limit: &MemoryLimit,
    context: &SolveContext,
) -> Result<LoadedProblem> {
    options.reject_pomdp_options()?;
    let mut arrays = ArrayReader::new(input, memory_limit, context)?;
    let [version @ 1..=u32::MAX] = arrays.read_integers("version")?[..] else {
        return Err(make_archive_error("its version is invalid"));
    };
    if version > CURRENT_VERSION {
        return Err(Error::invalid_input(format!(
            "the file has format version {version}, and this irrs reads up to {CURRENT_VERSION}; \
             upgrade irrs"
        )));
    }
    let mut reader = ArchiveReader { arrays, version };
    let problem = match reader.arrays.has_array("children") {
        true => Problem::Graph(reader.read_graph(options)?),
        false => Problem::Tree(reader.read_tree(options)?),
    };
    let adversary_spec = reader.read_adversary_spec(&problem)?;
    let payoff_arrays = (version >= since::PAYOFFS)
        .then(|| PayoffArrays::read(&mut reader.arrays, version))
        .transpose()?;
    let loaded_problem =
        restore_payoffs(problem, payoff_arrays, &options.payoff_selection, context)?;
    Ok(LoadedProblem { adversary_spec, ..loaded_problem })
}

struct ArchiveReader<'a, R> {
    arrays: ArrayReader<'a, R>,
    version: u32,
}

/// The content of the array `text`, with the arrays that structure it.
struct StoredLabels {
    labels: Labels,
    node_labels: Vec<String>,
}

impl<R: Read + Seek> ArchiveReader<'_, R> {
    fn read_tree(&mut self, options: &ReadOptions) -> Result<Tree> {
        let memory_limit = self.arrays.memory_limit;
        let tags = self.arrays.read_array(
            "nodes",
            "<u4",
            16.0,
            |node_count| memory_limit.check_tree_size("exactly", node_count as f64),
            |bytes| Tag(u32::from_le_bytes(bytes)),
        )?;
        let labelled_nodes = self.arrays.read_integers("labelled_nodes")?;
        let StoredLabels { labels, node_labels } = self.read_labels(labelled_nodes.len())?;
        let mut builder = TreeBuilder {
            labels,
            tags,
            payoffs: self.arrays.read_floats("payoffs")?,
            probabilities: self.arrays.read_floats("probabilities")?,
            node_labels: labelled_nodes.into_iter().map(NodeId).zip(node_labels).collect(),
        };
        if options.normalize_chance {
            builder.normalize_chance();
        }
        builder.finish().map_err(make_archive_error)
    }

    fn read_graph(&mut self, options: &ReadOptions) -> Result<Graph> {
        let [start_reward] = self.arrays.read_floats("start_reward")?[..] else {
            return Err(make_archive_error("array 'start_reward' needs one entry"));
        };
        let mut builder = GraphBuilder {
            tags: self.arrays.read_integers_as("nodes", 100.0, Tag)?,
            children: self.arrays.read_integers_as("children", 50.0, NodeId)?,
            payoffs: self.arrays.read_floats("payoffs")?,
            probabilities: self.arrays.read_floats("probabilities")?,
            rewards: self.arrays.read_floats("rewards")?,
            factors: self.arrays.read_floats("factors")?,
            start_reward,
            states: Vec::new(),
            labels: self.read_labels(0)?.labels,
        };
        read_states(&mut self.arrays, &mut builder)?;
        if options.normalize_chance {
            builder.normalize_chance();
        }
        let graph = builder.finish(self.arrays.context).map_err(|error| match error {
            Error::Interrupted => error,
            _ => make_archive_error(error),
        })?;
        self.arrays.memory_limit.check_unrolled_size(graph.statistics().node_count())?;
        Ok(graph)
    }

    fn read_labels(&mut self, node_label_count: usize) -> Result<StoredLabels> {
        let lengths = self.arrays.read_integers("text_lengths")?;
        let text = self.arrays.read_bytes("text")?;
        let mut strings = split_strings(&text, &lengths);
        let mut read_string =
            || strings.next().flatten().ok_or_else(|| make_archive_error("its labels are invalid"));
        let mut labels = Labels::with_title(read_string()?);
        for action_count in self.arrays.read_integers("menu_sizes")? {
            let actions = (0..action_count).map(|_| read_string());
            labels.add_action_set(actions.collect::<Result<Vec<_>>>()?);
        }
        for action_set in self.arrays.read_integers("infoset_menus")? {
            labels.add_infoset(read_string()?.into(), ActionSetId(action_set));
        }
        let node_labels = (0..node_label_count)
            .map(|_| read_string().map(String::from))
            .collect::<Result<_>>()?;
        if self.version >= since::AGENTS {
            self.read_agents_and_views(&mut labels, read_string)?;
        } else if let Some(controller_info) = self.read_controller_info()? {
            let migrated_labels = migrations::infer_views_from_names(&labels, controller_info);
            labels = migrated_labels.filter(Labels::has_valid_views).unwrap_or(labels);
        }
        Ok(StoredLabels { labels, node_labels })
    }

    /// Reads the optional array `controllers`.
    fn read_controller_info(&mut self) -> Result<Option<ControllerInfo>> {
        if !self.arrays.has_array("controllers") {
            return Ok(None);
        }
        let [pomdp_agent_count, horizon, memory_count, cost_flag @ 0..=1] =
            self.arrays.read_integers("controllers")?[..]
        else {
            return Err(make_archive_error("array 'controllers' is invalid"));
        };
        Ok(Some(ControllerInfo {
            pomdp_agent_count,
            horizon: (horizon > 0).then_some(horizon),
            memory: Memory::from_count(memory_count),
            is_cost: cost_flag == 1,
        }))
    }

    /// Sets the agents' names, and each infoset's agent and view. `read_string` returns the next
    /// unread string of the array `text`.
    fn read_agents_and_views<'t>(
        &mut self,
        labels: &mut Labels,
        mut read_string: impl FnMut() -> Result<&'t str>,
    ) -> Result<()> {
        let agents_array = self.arrays.read_integers("agents")?;
        let [agent_count, infoset_agents @ ..] = &agents_array[..] else {
            return Err(make_archive_error("array 'agents' is empty"));
        };
        labels.agents =
            (0..*agent_count).map(|_| read_string().map(Label::from)).collect::<Result<_>>()?;
        labels.controller_info = self.read_controller_info()?;
        let has_views = labels.controller_info.is_some();
        let view_fields = if has_views { self.arrays.read_integers("views")? } else { Vec::new() };
        let expected_length = if has_views { VIEW_FIELD_COUNT * infoset_agents.len() } else { 0 };
        if infoset_agents.len() != labels.infosets.len() || view_fields.len() != expected_length {
            return Err(make_archive_error("its agents or views do not match its infosets"));
        }
        for (infoset, &agent) in labels.infosets.iter_mut().zip(infoset_agents) {
            infoset.agent = agent;
        }
        let (views, _) = view_fields.as_chunks::<VIEW_FIELD_COUNT>();
        for (infoset, &fields) in labels.infosets.iter_mut().zip(views) {
            let [base_infoset, base_action_set, step, memory, next_memory] = fields;
            infoset.view = Some(Box::new(InfosetView {
                base_infoset,
                base_action_set,
                step,
                memory,
                next_memory,
                observation: read_string()?.into(),
            }));
        }
        match labels.has_valid_views() {
            true => Ok(()),
            false => Err(make_archive_error("its views are invalid")),
        }
    }

    fn read_adversary_spec(&mut self, problem: &Problem) -> Result<AdversarySpec> {
        const INVALID_ADVERSARY: &str = "array 'adversary' names none of its agents";
        let labels = problem.labels();
        if self.version < since::ADVERSARY {
            return Ok(migrations::infer_adversary_from_title(labels));
        }
        let agent_count = labels.agents.len();
        let adversary = match self.arrays.read_integers("adversary")?[..] {
            [] => None,
            [agent] if agent_count > 1 && (agent as usize) < agent_count => Some(agent),
            _ => return Err(make_archive_error(INVALID_ADVERSARY)),
        };
        let recall = match self.version {
            ..since::PAYOFFS => Some(migrations::infer_recall_from_version(self.version)),
            _ => self.arrays.read_integers("recall")?.first().map(|&flag| flag != 0),
        };
        if recall == Some(true) && adversary.is_none() {
            return Err(make_archive_error(INVALID_ADVERSARY));
        }
        if recall == Some(true) && problem.has_cycles() {
            let cause = "an adversary with perfect recall requires a problem without cycles";
            return Err(make_archive_error(cause));
        }
        Ok(AdversarySpec { adversary, recall: adversary.and(recall) })
    }
}
