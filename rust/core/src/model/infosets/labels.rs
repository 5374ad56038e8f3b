//! The names in a problem: its title, its agents, its infosets and its actions.

use std::sync::Arc;

use super::controller_info::{ControllerInfo, InfosetView};
use crate::numerics::layout::InfosetId;
use crate::runtime::error::quote_text;
use crate::runtime::memory_limit::MAX_NODE_COUNT;
use crate::{Error, Result};

pub type Label = Arc<str>;

/// The index of a list of action labels, which infosets and chance nodes can share.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ActionSetId(pub u32);

#[derive(Clone, Debug)]
pub struct Infoset {
    pub name: String,
    pub action_set: ActionSetId,
    /// The index of the agent that acts at this infoset.
    pub agent: u32,
    /// Set if and only if the strategies are controllers.
    pub view: Option<Box<InfosetView>>,
}

/// Returns the label of `action` for display. A blank label is replaced by the 1-based index.
pub fn format_action(action_set: &[Label], action: usize) -> String {
    if action_set[action].trim().is_empty() {
        (action + 1).to_string()
    } else {
        action_set[action].to_string()
    }
}

/// A problem's title, infosets and actions.
#[derive(Clone, Debug, Default)]
pub struct Labels {
    pub title: String,
    /// The agents' names. Empty if there is a single unnamed agent.
    pub agents: Vec<Label>,
    pub infosets: Vec<Infoset>,
    pub action_sets: Vec<Vec<Label>>,
    /// The names of the source model's states, if it has any.
    pub states: Arc<[Label]>,
    /// Set if the strategies are controllers. It then determines the names of infosets and actions.
    pub controller_info: Option<ControllerInfo>,
}

impl Labels {
    pub fn with_title(title: impl Into<String>) -> Self {
        Self { title: title.into(), ..Self::default() }
    }

    #[inline]
    pub fn action_set(&self, action_set: ActionSetId) -> &[Label] {
        &self.action_sets[action_set.0 as usize]
    }

    #[inline]
    pub fn actions(&self, infoset: InfosetId) -> &[Label] {
        self.action_set(self.infosets[infoset.index()].action_set)
    }

    pub fn add_action_set(
        &mut self,
        labels: impl IntoIterator<Item = impl Into<Label>>,
    ) -> ActionSetId {
        self.action_sets.push(labels.into_iter().map(Into::into).collect());
        ActionSetId(self.action_sets.len() as u32 - 1)
    }

    pub fn add_infoset(&mut self, name: String, action_set: ActionSetId) -> InfosetId {
        self.push_infoset(Infoset { name, action_set, agent: 0, view: None })
    }

    pub fn push_infoset(&mut self, infoset: Infoset) -> InfosetId {
        self.infosets.push(infoset);
        InfosetId(self.infosets.len() as u32 - 1)
    }

    pub fn num_agents(&self) -> usize {
        self.agents.len().max(1)
    }

    /// Returns the name of `agent`, or `None` if there is only one agent.
    pub fn agent_name_if_team(&self, agent: u32) -> Option<&str> {
        (self.agents.len() > 1).then(|| &*self.agents[agent as usize])
    }

    /// Returns whether each infoset has a view that is consistent with the infoset and with the
    /// other views of the same base infoset.
    pub(crate) fn has_valid_views(&self) -> bool {
        /// The properties that all views of one base infoset must share.
        #[derive(Clone, Copy, PartialEq)]
        struct BaseInfoset {
            action_set: u32,
            agent: u32,
            step: u32,
        }
        let Some(controller_info) = self.controller_info else { return true };
        let infoset_count = self.infosets.len() as u32;
        let state_count = controller_info.memory.state_count();
        let mut base_infosets = vec![None; self.infosets.len()];
        let validate_view = |Infoset { action_set, agent, view, .. }: &Infoset| {
            let InfosetView { base_infoset, base_action_set, step, memory, next_memory, .. } =
                **view.as_ref()?;
            let base_arity = self.arity(ActionSetId(base_action_set))?;
            let arity = self.arity(*action_set)?;
            let has_valid_arity = arity == base_arity * state_count.unwrap_or(1) as usize
                || arity == base_arity && memory == 0;
            let base = BaseInfoset { action_set: base_action_set, agent: *agent, step };
            let expected_base = *base_infosets.get_mut(base_infoset as usize)?.get_or_insert(base);
            let is_in_range = memory < state_count.unwrap_or(infoset_count)
                && next_memory < infoset_count
                && step < controller_info.horizon.unwrap_or(1);
            (is_in_range && has_valid_arity && base == expected_base).then_some(())
        };
        controller_info.pomdp_agent_count as usize <= self.num_agents()
            && self.infosets.iter().map(validate_view).all(|result| result.is_some())
            && base_infosets.is_sorted_by_key(|base| base.is_none())
    }

    /// Returns the number of memory states that can follow an action at `infoset`.
    pub fn count_next_states(&self, infoset: &Infoset) -> u32 {
        let base_action_set = infoset
            .view
            .as_ref()
            .map_or(infoset.action_set, |view| ActionSetId(view.base_action_set));
        (self.action_set(infoset.action_set).len() / self.action_set(base_action_set).len()) as u32
    }

    /// Returns these labels without the controller metadata.
    pub fn without_controller_info(mut self) -> Self {
        self.controller_info = None;
        self.infosets.iter_mut().for_each(|infoset| infoset.view = None);
        self
    }

    /// Returns the length of `action_set`, or `None` if it is undefined or empty.
    pub(crate) fn arity(&self, action_set: ActionSetId) -> Option<usize> {
        self.action_sets.get(action_set.0 as usize).map(Vec::len).filter(|&arity| arity > 0)
    }

    /// Returns each infoset's number of actions. Returns an error if an infoset is invalid or the
    /// total exceeds [`MAX_NODE_COUNT`].
    pub(crate) fn compute_arities(&self) -> Result<Vec<usize>> {
        let arities = self.infosets.iter().map(|infoset| {
            let has_valid_agent = (infoset.agent as usize) < self.num_agents();
            self.arity(infoset.action_set).filter(|_| has_valid_agent).ok_or_else(|| {
                Error::invalid_input(format!(
                    "infoset {} has no actions or no agent",
                    quote_text(&infoset.name)
                ))
            })
        });
        let arities = arities.collect::<Result<Vec<_>>>()?;
        if arities.iter().map(|&arity| arity as u64).sum::<u64>() > MAX_NODE_COUNT {
            return Err(Error::too_large(format!(
                "a problem has at most {MAX_NODE_COUNT} actions"
            )));
        }
        Ok(arities)
    }
}
