//! The names and hyperparameters of the first-order methods.

use crate::Result;
use crate::runtime::error::require;

const MAX_LEARNING_RATE: f64 = 1e12;

/// An algorithm with its hyperparameters, also called a setting.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Method {
    pub algorithm: Algorithm,
    /// The learning rate, for the algorithms that have one.
    pub learning_rate: f64,
    /// AMSGrad's decay rates for the first and the second moment.
    pub betas: [f64; 2],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Algorithm {
    Auto,
    Rm,
    RmPlus,
    RmPlusLazy,
    Prm,
    PrmPlus,
    Pgd,
    OptGd,
    AmsGrad,
}

impl Algorithm {
    /// Each algorithm with its name in the Python API.
    pub const BY_NAME: [(&str, Self); 9] = [
        ("auto", Self::Auto),
        ("rm", Self::Rm),
        ("rm+", Self::RmPlus),
        ("rm+lazy", Self::RmPlusLazy),
        ("prm", Self::Prm),
        ("prm+", Self::PrmPlus),
        ("pgd", Self::Pgd),
        ("optgd", Self::OptGd),
        ("ams", Self::AmsGrad),
    ];
}

impl Method {
    pub const AUTO: Self = Self { algorithm: Algorithm::Auto, learning_rate: 1.0, betas: [0.0; 2] };

    /// Returns an error if a hyperparameter is out of range.
    pub fn validate(&self) -> Result<()> {
        let learning_rate = self.learning_rate;
        require!(
            learning_rate > 0.0 && learning_rate <= MAX_LEARNING_RATE,
            "lr",
            "must be above 0 and at most {MAX_LEARNING_RATE:e}, not {learning_rate}"
        );
        for (name, beta) in ["beta1", "beta2"].into_iter().zip(self.betas) {
            require!(
                (0.0..1.0).contains(&beta),
                name,
                "must be at least 0 and below 1, not {beta}"
            );
        }
        Ok(())
    }
}
