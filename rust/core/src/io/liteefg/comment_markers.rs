//! The comments that store data for which the LiteEFG format has no syntax.

/// Declares that the labels are percent-encoded.
pub const ENCODED_MARKER: &str = "Labels are percent-encoded.";
/// Precedes the problem's title.
pub const TITLE_MARKER: &str = "Title: ";
/// Precedes the label of the action that represents a chance node's missing mass.
pub const MISSING_MASS_MARKER: &str = "Lost mass: ";
/// Precedes the number of infosets in the file.
pub const INFOSET_COUNT_MARKER: &str = "Number of Infosets: ";
