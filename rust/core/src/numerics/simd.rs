//! SIMD lanes, and run-time dispatch on the instruction set.
//!
//! Kernels are generic over [`Number`] and compiled for each instruction set. They never fuse a
//! multiplication with an addition, so every instruction set and every lane gives the same bits.

use std::ops::{Add, AddAssign, Div, Mul, Sub};
use std::sync::LazyLock;

use crate::runtime::error::quote_text;
use crate::{Error, Result};

/// The default number of runs that are evaluated in one pass.
pub const LANES: usize = 4;
/// The maximum number of runs that are evaluated in one pass.
pub const MAX_LANES: usize = 8;

/// A flag for each lane. Flags beyond the lane count of a pack are false.
pub type Mask = [bool; MAX_LANES];

/// One number for each of [`LANES`] runs.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(align(32))]
pub struct Pack(pub [f64; LANES]);

/// One number for each of [`MAX_LANES`] runs, which fills one AVX-512 register.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
#[repr(align(64))]
pub struct WidePack(pub [f64; MAX_LANES]);

/// The element type of the gradient kernels: a scalar, or a pack with one scalar in each lane.
pub trait Number:
    Copy
    + Default
    + Send
    + Sync
    + Add<Output = Self>
    + Sub<Output = Self>
    + Mul<Output = Self>
    + Div<Output = Self>
    + AddAssign
{
    const LANES: usize;
    const ZERO: Self;
    const ONE: Self;
    const NEG_INFINITY: Self;

    fn splat(value: f64) -> Self;

    fn from_fn(lane_value: impl Fn(usize) -> f64) -> Self;

    /// Returns the bitwise OR in each lane.
    fn or(self, other: Self) -> Self;

    fn get(self, lane: usize) -> f64;

    fn set(&mut self, lane: usize, value: f64);

    /// Returns a mask whose bit `i` is set if lane `i` is not 0.
    fn nonzero_mask(self) -> u8;

    /// Returns `if_true` in the lanes where `self > other`, and `if_false` in the other lanes.
    fn select_if_greater(self, other: Self, if_true: Self, if_false: Self) -> Self;

    /// Returns whether `self > other` in at least one lane.
    fn any_greater(self, other: Self) -> bool;

    fn sqrt(self) -> Self;

    #[inline(always)]
    fn max(self, other: Self) -> Self {
        self.select_if_greater(other, self, other)
    }
}

impl Number for f64 {
    const LANES: usize = 1;
    const ZERO: Self = 0.0;
    const ONE: Self = 1.0;
    const NEG_INFINITY: Self = f64::NEG_INFINITY;

    #[inline(always)]
    fn from_fn(lane_value: impl Fn(usize) -> f64) -> Self {
        lane_value(0)
    }

    #[inline(always)]
    fn or(self, other: Self) -> Self {
        Self::from_bits(self.to_bits() | other.to_bits())
    }

    #[inline(always)]
    fn get(self, _: usize) -> f64 {
        self
    }

    #[inline(always)]
    fn set(&mut self, _: usize, value: f64) {
        *self = value;
    }

    #[inline(always)]
    fn splat(value: f64) -> Self {
        value
    }

    #[inline(always)]
    fn nonzero_mask(self) -> u8 {
        u8::from(self != 0.0)
    }

    #[inline(always)]
    fn select_if_greater(self, other: Self, if_true: Self, if_false: Self) -> Self {
        if self > other { if_true } else { if_false }
    }

    #[inline(always)]
    fn any_greater(self, other: Self) -> bool {
        self > other
    }

    #[inline(always)]
    fn sqrt(self) -> Self {
        f64::sqrt(self)
    }
}

/// Implements lane-wise arithmetic for a pack type. Each lane is expanded explicitly: unlike a
/// closure, that is always inlined, and unlike a loop, it need not be unrolled in every kernel.
macro_rules! impl_lanewise {
    ($pack:ident, [$($lane:literal),*]) => {
        impl_lanewise!($pack, [$($lane),*], Add, add);
        impl_lanewise!($pack, [$($lane),*], Sub, sub);
        impl_lanewise!($pack, [$($lane),*], Mul, mul);
        impl_lanewise!($pack, [$($lane),*], Div, div);

        impl AddAssign for $pack {
            #[inline(always)]
            fn add_assign(&mut self, other: Self) {
                *self = *self + other;
            }
        }

        impl Number for $pack {
            const LANES: usize = [$($lane),*].len();
            const ZERO: Self = Self([0.0; Self::LANES]);
            const ONE: Self = Self([1.0; Self::LANES]);
            const NEG_INFINITY: Self = Self([f64::NEG_INFINITY; Self::LANES]);

            #[inline(always)]
            fn from_fn(lane_value: impl Fn(usize) -> f64) -> Self {
                Self([$(lane_value($lane)),*])
            }

            #[inline(always)]
            fn or(self, other: Self) -> Self {
                Self([$(self.0[$lane].or(other.0[$lane])),*])
            }

            #[inline(always)]
            fn get(self, lane: usize) -> f64 {
                self.0[lane]
            }

            #[inline(always)]
            fn set(&mut self, lane: usize, value: f64) {
                self.0[lane] = value;
            }

            #[inline(always)]
            fn splat(value: f64) -> Self {
                Self([value; Self::LANES])
            }

            #[inline(always)]
            fn nonzero_mask(self) -> u8 {
                (0..Self::LANES).fold(0, |bits, lane| bits | self.0[lane].nonzero_mask() << lane)
            }

            #[inline(always)]
            fn select_if_greater(self, other: Self, if_true: Self, if_false: Self) -> Self {
                prevent_loop_vectorization();
                Self([$({
                    let (if_true, if_false) = (if_true.0[$lane], if_false.0[$lane]);
                    if self.0[$lane] > other.0[$lane] { if_true } else { if_false }
                }),*])
            }

            #[inline(always)]
            fn sqrt(self) -> Self {
                Self([$(self.0[$lane].sqrt()),*])
            }

            #[inline(always)]
            fn any_greater(self, other: Self) -> bool {
                self.0.iter().zip(other.0).fold(false, |result, (&a, b)| result | (a > b))
            }
        }
    };
    ($pack:ident, [$($lane:literal),*], $operator:ident, $method:ident) => {
        impl $operator for $pack {
            type Output = Self;
            #[inline(always)]
            fn $method(self, other: Self) -> Self {
                prevent_loop_vectorization();
                Self([$(self.0[$lane].$method(other.0[$lane])),*])
            }
        }
    };
}
impl_lanewise!(Pack, [0, 1, 2, 3]);
impl_lanewise!(WidePack, [0, 1, 2, 3, 4, 5, 6, 7]);

/// Prevents auto-vectorisation of the enclosing loop, by an empty assembly statement. Otherwise the
/// compiler vectorises some loops across actions as well as lanes, and the transpositions dominate
/// the run time.
#[inline(always)]
pub fn prevent_loop_vectorization() {
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    // SAFETY: no instruction is emitted.
    unsafe {
        std::arch::asm!("", options(nomem, nostack, preserves_flags));
    }
}

/// Returns the inner product in each lane.
#[inline(always)]
pub fn dot<N: Number>(left: &[N], right: &[N]) -> N {
    let mut sum = N::ZERO;
    for (&left, &right) in left.iter().zip(right) {
        sum += left * right;
    }
    sum
}

/// Returns the inner product in each lane, faster than [`dot`] for long vectors.
#[inline(always)]
pub fn blocked_dot<N: Number>(left: &[N], right: &[N]) -> N {
    // Four partial sums, so that the additions are pipelined.
    let mut sums = [N::default(); 4];
    let (left, left_remainder) = left.as_chunks::<4>();
    let (right, right_remainder) = right.as_chunks::<4>();
    for (left, right) in left.iter().zip(right) {
        for k in 0..4 {
            sums[k] += left[k] * right[k];
        }
    }
    for (&left, &right) in left_remainder.iter().zip(right_remainder) {
        sums[0] += left * right;
    }
    (sums[0] + sums[1]) + (sums[2] + sums[3])
}

/// Computes `target += factor * source`.
#[inline(always)]
pub fn add_multiple<N: Number>(target: &mut [N], factor: N, source: &[N]) {
    for (target, &source) in target.iter_mut().zip(source) {
        *target += factor * source;
    }
}

/// Returns the maximum absolute value in each lane, or 0 if `values` is empty.
#[inline(always)]
pub fn max_abs<N: Number>(values: &[N]) -> N {
    let mut maximum = N::default();
    for &value in values {
        maximum = value.max(N::default() - value).max(maximum);
    }
    maximum
}

/// Returns whether every lane of every pack is +0.
#[inline(always)]
pub fn is_zero<N: Number>(packs: &[N]) -> bool {
    let mut bits = N::ZERO;
    for &pack in packs {
        prevent_loop_vectorization();
        bits = bits.or(pack);
    }
    (0..N::LANES).fold(0, |combined, lane| combined | bits.get(lane).to_bits()) == 0
}

/// Returns in each lane the gain of one infoset's best action over the distribution `x`.
#[inline(always)]
pub fn compute_infoset_gap<N: Number>(x: &[N], gradient: &[N]) -> N {
    let mut max_entry = N::NEG_INFINITY;
    for &entry in gradient {
        max_entry = max_entry.max(entry);
    }
    max_entry - dot(x, gradient)
}

/// Returns the values in one `lane` of `packs`.
pub fn get_lane<N: Number>(packs: &[N], lane: usize) -> impl Iterator<Item = f64> {
    packs.iter().map(move |pack| pack.get(lane))
}

pub fn set_lane<N: Number>(packs: &mut [N], lane: usize, values: impl IntoIterator<Item = f64>) {
    for (pack, value) in packs.iter_mut().zip(values) {
        pack.set(lane, value);
    }
}

/// An instruction set that the processor supports.
#[derive(Clone, Copy, Debug)]
pub enum Isa {
    #[cfg(target_arch = "x86_64")]
    Avx512(pulp::x86::V4),
    #[cfg(target_arch = "x86_64")]
    Avx2(pulp::x86::V3),
    /// The instructions that every processor of the platform supports: SSE2 on x86-64, NEON on ARM.
    Baseline,
}

impl Isa {
    /// Returns the supported instruction sets, fastest first.
    pub fn available() -> Vec<Self> {
        let mut instruction_sets = Vec::new();
        #[cfg(target_arch = "x86_64")]
        {
            instruction_sets.extend(pulp::x86::V4::try_new().map(Self::Avx512));
            instruction_sets.extend(pulp::x86::V3::try_new().map(Self::Avx2));
        }
        instruction_sets.push(Self::Baseline);
        instruction_sets
    }

    /// Returns the set that `IRRS_ISA` names, or the best one if that variable is unset or empty.
    /// Returns an error if the value is unknown or the processor lacks that set.
    pub fn from_environment() -> Result<Self> {
        static SELECTION: LazyLock<std::result::Result<Isa, String>> = LazyLock::new(|| {
            let requested = std::env::var_os("IRRS_ISA").unwrap_or_default();
            let available = Isa::available();
            let is_requested =
                |isa: &&Isa| requested.is_empty() || requested.eq_ignore_ascii_case(isa.name());
            available.iter().find(is_requested).copied().ok_or_else(|| {
                let names: Vec<_> = available.iter().map(|isa| isa.name()).collect();
                let requested = quote_text(&requested.to_string_lossy());
                format!("must be one of {} on this processor, not {requested}", names.join(", "))
            })
        });
        SELECTION.clone().map_err(|reason| Error::Argument { name: "IRRS_ISA", reason })
    }

    /// Returns the set for all kernels. Entry points report the error of [`Self::from_environment`]
    /// before any kernel runs.
    pub fn selected() -> Self {
        Self::from_environment().unwrap_or(Self::Baseline)
    }

    pub fn name(self) -> &'static str {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "avx512",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "avx2",
            Self::Baseline => "baseline",
        }
    }

    /// Returns whether a [`WidePack`] fits in one register.
    pub fn is_wide(self) -> bool {
        self.name() == "avx512"
    }

    /// Runs `kernel` with this instruction set. The kernel and all its callees must be
    /// `inline(always)`.
    #[inline]
    pub fn run<R>(self, kernel: impl FnOnce() -> R) -> R {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(simd) => simd.vectorize(kernel),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(simd) => simd.vectorize(kernel),
            Self::Baseline => kernel(),
        }
    }

    /// Like [`Self::run`], for a kernel over `N`. Only tests use a [`WidePack`] without AVX-512, so
    /// other builds do not compile that combination.
    #[inline]
    pub fn run_on<N: Number, R>(self, kernel: impl FnOnce() -> R) -> R {
        if const { N::LANES <= LANES } {
            return self.run(kernel);
        }
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(simd) => simd.vectorize(kernel),
            _ if cfg!(test) => kernel(),
            _ => unreachable!("eight lanes require AVX-512"),
        }
    }
}
