//! The data model: a [`problem`] as a [`tree`] or a [`graph`], its [`infosets`], [`rewards`] and
//! [`adversary`], its [`controller`]s, and the [`transforms`] that derive other problems from it.

pub mod adversary;
pub mod controller;
mod fingerprint;
pub mod graph;
pub mod infosets;
pub mod pomdp;
pub mod problem;
pub mod rewards;
pub mod transforms;
pub mod tree;
pub mod value_ranges;
