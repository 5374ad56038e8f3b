//! The data that trees and graphs share: infosets, action labels, and sets of strategies.

mod box_domain;
mod controller_info;
mod labels;
mod polytope;
mod sequence_form;

pub use crate::numerics::layout::{InfosetId, Layout, is_distribution};
pub(crate) use box_domain::{BoundChange, BoxDomain, Intervals};
pub use controller_info::{ControllerInfo, InfosetView, Memory};
pub use labels::{ActionSetId, Infoset, Label, Labels, format_action};
pub(crate) use polytope::{EdgeBisection, Polytope, Vertices};
pub(crate) use sequence_form::{SequenceForm, SequenceInfoset};
