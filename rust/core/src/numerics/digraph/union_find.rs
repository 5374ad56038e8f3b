//! Disjoint sets of integers: union-find with path halving.

pub struct DisjointSets {
    parents: Vec<u32>,
}

impl DisjointSets {
    /// Creates a singleton set for each integer in `0..count`.
    pub fn new(count: usize) -> Self {
        Self { parents: (0..count as u32).collect() }
    }

    /// Returns the representative of the set of `element`, which is its minimum.
    #[inline]
    pub fn find(&mut self, mut element: u32) -> u32 {
        while self.parents[element as usize] != element {
            self.parents[element as usize] = self.parents[self.parents[element as usize] as usize];
            element = self.parents[element as usize];
        }
        element
    }

    /// Merges the sets of `left` and `right`, and returns whether they were distinct.
    #[inline]
    pub fn union(&mut self, left: u32, right: u32) -> bool {
        let (left, right) = (self.find(left), self.find(right));
        self.parents[left.max(right) as usize] = left.min(right);
        left != right
    }
}
