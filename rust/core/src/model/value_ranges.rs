//! The supported ranges of payoffs and discounts.

use crate::Result;
use crate::runtime::error::require;

/// The maximum magnitude of a payoff, at which squared gradients stay finite.
pub const MAX_PAYOFF: f64 = 1e100;
/// The maximum discount below 1 without a horizon. Values then solve a linear system, which is too
/// ill-conditioned for a discount nearer to 1.
pub const MAX_DISCOUNT: f64 = 1.0 - 1e-9;

pub fn check_discount(discount: f64, horizon: Option<u64>) -> Result<()> {
    require!((0.0..=1.0).contains(&discount), "discount", "must be from 0 to 1, not {discount}");
    require!(
        horizon.is_some() || discount <= MAX_DISCOUNT || discount == 1.0,
        "discount",
        "without a horizon it must be at most {MAX_DISCOUNT}, not {discount}"
    );
    Ok(())
}
