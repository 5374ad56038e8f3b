//! A component of a finite mixture.

#[derive(Clone, Copy, Debug)]
pub struct Weighted<T> {
    /// The probability that the mixture draws `item`.
    pub weight: f64,
    pub item: T,
}
