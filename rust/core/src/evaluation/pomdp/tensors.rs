//! Tensors with one element per joint memory state of the agents, and their products with matrices.
//!
//! Every agent has `K` memory states: 8, 16 or 32. A tensor is stored as a slice of fibers along
//! the last agent's axis. Another agent's axis is identified by its *stride*, the distance in
//! fibers between consecutive memory states of that agent. The last agent's stride is 0.
//!
//! The results only guide a search and certify nothing, so single precision is sufficient.

use std::ops::{Index, IndexMut};

use crate::numerics::simd::prevent_loop_vectorization;

/// The elements of a tensor along one axis, or one row of a [`Matrix`].
pub type Fiber<const K: usize> = [f32; K];
/// One element per memory state (the row) and next memory state (the column).
pub type Matrix<const K: usize> = [Fiber<K>; K];

const CACHE_LINE_BYTES: usize = 64;
/// The number of accumulators in the matrix product's register block. They fill half the AVX2
/// registers.
const REGISTER_BLOCK_SIZE: usize = 64;

pub struct MatrixWithTranspose<const K: usize> {
    pub matrix: Matrix<K>,
    pub transpose: Matrix<K>,
}

impl<const K: usize> MatrixWithTranspose<K> {
    #[inline(always)]
    pub fn new(matrix: &Matrix<K>) -> Self {
        Self { matrix: *matrix, transpose: transpose_matrix(matrix.each_ref()) }
    }
}

/// An array of equally sized tensors. The storage is aligned, so that no load spans two cache
/// lines.
pub struct TensorArray<const K: usize> {
    elements: Vec<f32>,
    /// The index of the first element that is aligned to a cache line.
    aligned_offset: usize,
    fibers_per_tensor: usize,
}

impl<const K: usize> TensorArray<K> {
    pub fn zeros(tensor_count: usize, fibers_per_tensor: usize) -> Self {
        let elements = vec![0.0; tensor_count * fibers_per_tensor * K + CACHE_LINE_BYTES];
        let aligned_offset =
            elements.as_ptr().addr().wrapping_neg() % CACHE_LINE_BYTES / size_of::<f32>();
        Self { elements, aligned_offset, fibers_per_tensor }
    }
}

impl<const K: usize> Index<usize> for TensorArray<K> {
    type Output = [Fiber<K>];

    #[inline(always)]
    fn index(&self, tensor_index: usize) -> &[Fiber<K>] {
        let (fibers, _) = self.elements[self.aligned_offset..].as_chunks();
        &fibers[tensor_index * self.fibers_per_tensor..][..self.fibers_per_tensor]
    }
}

impl<const K: usize> IndexMut<usize> for TensorArray<K> {
    #[inline(always)]
    fn index_mut(&mut self, tensor_index: usize) -> &mut [Fiber<K>] {
        let (fibers, _) = self.elements[self.aligned_offset..].as_chunks_mut();
        &mut fibers[tensor_index * self.fibers_per_tensor..][..self.fibers_per_tensor]
    }
}

#[inline(always)]
fn add_scaled_fiber<const K: usize>(sum: &mut Fiber<K>, weight: f32, fiber: &Fiber<K>) {
    prevent_loop_vectorization();
    let (mut accumulator, fiber) = (*sum, *fiber);
    for state in 0..K {
        accumulator[state] += weight * fiber[state];
    }
    *sum = accumulator;
}

/// Adds `weight * tensor` to `sum`.
#[inline(always)]
pub fn add_scaled_tensor<const K: usize>(sum: &mut [Fiber<K>], weight: f32, tensor: &[Fiber<K>]) {
    for (sum, fiber) in sum.iter_mut().zip(tensor) {
        add_scaled_fiber(sum, weight, fiber);
    }
}

/// Adds the product of the row vector `vector` and `matrix` to `sum`.
#[inline(always)]
fn add_vector_matrix_product<const K: usize>(
    sum: &mut Fiber<K>,
    vector: &Fiber<K>,
    matrix: &Matrix<K>,
) {
    let mut accumulator = *sum;
    for state in 0..K {
        add_scaled_fiber(&mut accumulator, vector[state], &matrix[state]);
    }
    *sum = accumulator;
}

#[inline(always)]
fn transpose_matrix<const K: usize>(rows: [&Fiber<K>; K]) -> Matrix<K> {
    let mut transpose = [[0.0; K]; K];
    for row in 0..K {
        for column in 0..K {
            transpose[column][row] = rows[row][column];
        }
    }
    transpose
}

/// Returns the index of the first fiber of each matrix slice that the axis `stride` and the last
/// axis span.
#[inline(always)]
fn get_slice_offsets<const K: usize>(
    fiber_count: usize,
    stride: usize,
) -> impl Iterator<Item = usize> {
    (0..fiber_count / K).map(move |slice| slice + (slice & !(stride - 1)) * (K - 1))
}

/// Returns the rows of the matrix slice that begins at the fiber `offset`.
#[inline(always)]
fn get_slice<const K: usize>(tensor: &[Fiber<K>], offset: usize, stride: usize) -> [&Fiber<K>; K] {
    let mut rows = [&tensor[offset]; K];
    for (state, row) in rows.iter_mut().enumerate() {
        *row = &tensor[offset + state * stride];
    }
    rows
}

/// Adds the product of two matrices to the matrix whose rows are `stride` fibers apart in `sum`.
///
/// A block of the product stays in registers, so that one load of a right row serves several output
/// rows.
#[inline(always)]
fn add_matrix_product<'a, const K: usize>(
    sum: &mut [Fiber<K>],
    stride: usize,
    get_left_element: impl Fn(usize, usize) -> f32,
    get_right_row: impl Fn(usize) -> &'a Fiber<K>,
) {
    for first_row in (0..K).step_by(REGISTER_BLOCK_SIZE / K) {
        let mut block = [0.0; REGISTER_BLOCK_SIZE];
        let (block_rows, _) = block.as_chunks_mut::<K>();
        for inner_index in 0..K {
            prevent_loop_vectorization();
            let right_row = *get_right_row(inner_index);
            for (row, accumulator) in block_rows.iter_mut().enumerate() {
                let weight = get_left_element(first_row + row, inner_index);
                for column in 0..K {
                    accumulator[column] += weight * right_row[column];
                }
            }
        }
        for (row, accumulator) in block_rows.iter().enumerate() {
            add_scaled_fiber(&mut sum[(first_row + row) * stride], 1.0, accumulator);
        }
    }
}

/// Adds the mode product of `matrix` with the axis `stride` of `tensor` to `sum`. `transpose` must
/// be the transpose of `matrix`.
#[inline(always)]
pub fn add_mode_product<const K: usize>(
    sum: &mut [Fiber<K>],
    matrix: &Matrix<K>,
    transpose: &Matrix<K>,
    tensor: &[Fiber<K>],
    stride: usize,
) {
    if stride > 0 {
        for offset in get_slice_offsets::<K>(tensor.len(), stride) {
            let slice = get_slice(tensor, offset, stride);
            add_matrix_product(&mut sum[offset..], stride, |i, j| matrix[i][j], |j| slice[j]);
        }
    } else if let [vector] = tensor {
        add_vector_matrix_product(&mut sum[0], vector, transpose);
    } else {
        for (sum, slice) in sum.chunks_mut(K).zip(tensor.as_chunks::<K>().0) {
            add_matrix_product(sum, 1, |i, j| slice[i][j], |j| &transpose[j]);
        }
    }
}

/// Adds to `sum` the outer product of `left` and `right` along the axis `stride`, contracted over
/// all other axes.
#[inline(always)]
pub fn add_outer_product<const K: usize>(
    sum: &mut Matrix<K>,
    left: &[Fiber<K>],
    right: &[Fiber<K>],
    stride: usize,
) {
    if stride > 0 {
        for offset in get_slice_offsets::<K>(left.len(), stride) {
            let left_slice = get_slice(left, offset, stride);
            let right_transpose = transpose_matrix(get_slice(right, offset, stride));
            add_matrix_product(sum, 1, |i, j| left_slice[i][j], |j| &right_transpose[j]);
        }
    } else if let ([left_vector], [right_vector]) = (left, right) {
        for state in 0..K {
            add_scaled_fiber(&mut sum[state], left_vector[state], right_vector);
        }
    } else {
        for (left_slice, right_slice) in
            left.as_chunks::<K>().0.iter().zip(right.as_chunks::<K>().0)
        {
            add_matrix_product(sum, 1, |i, j| left_slice[j][i], |j| &right_slice[j]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::numerics::rng::Rng;

    /// Returns a tensor of small integers, so that sums are exact in every order.
    fn make_random_tensor<const K: usize>(fiber_count: usize, rng: &mut Rng) -> Vec<Fiber<K>> {
        (0..fiber_count).map(|_| [(); K].map(|()| rng.sample_index(9) as f32 - 4.0)).collect()
    }

    fn assert_products_match_definitions<const K: usize>(agent_count: u32) {
        let (rng, fiber_count) = (&mut Rng::new(agent_count.into()), K.pow(agent_count - 1));
        for element_stride in (0..agent_count).map(|agent| K.pow(agent)) {
            let [left, right] = [(); 2].map(|()| make_random_tensor::<K>(fiber_count, rng));
            let matrix: Matrix<K> = make_random_tensor(K, rng).try_into().unwrap();
            let (mut mode_product, mut outer_product) = (left.clone(), matrix);
            let transpose = transpose_matrix(matrix.each_ref());
            add_mode_product(&mut mode_product, &matrix, &transpose, &right, element_stride / K);
            add_outer_product(&mut outer_product, &left, &right, element_stride / K);

            let (left, right) = (left.as_flattened(), right.as_flattened());
            let (mut expected_mode_product, mut expected_outer_product) = (left.to_vec(), matrix);
            for (index, left_element) in left.iter().enumerate() {
                let state = index / element_stride % K;
                for next_state in 0..K {
                    let right_element =
                        right[index - state * element_stride + next_state * element_stride];
                    expected_mode_product[index] += matrix[state][next_state] * right_element;
                    expected_outer_product[state][next_state] += left_element * right_element;
                }
            }
            assert!(
                mode_product.concat() == expected_mode_product
                    && outer_product == expected_outer_product,
                "{K} states, element stride {element_stride}"
            );
        }
    }

    #[test]
    fn products_along_each_axis_match_definitions() {
        for agent_count in 1..=3 {
            assert_products_match_definitions::<8>(agent_count);
            assert_products_match_definitions::<16>(agent_count);
            assert_products_match_definitions::<32>(agent_count);
        }
    }
}
