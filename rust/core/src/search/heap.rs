//! The queue of a best-first search, which returns the item with the highest bound first.

use std::cmp::Ordering;
use std::collections::BinaryHeap;

pub struct Heap<T>(BinaryHeap<Entry<T>>);

struct Entry<T> {
    bound: f64,
    tie_breaker: usize,
    item: T,
}

impl<T> Heap<T> {
    /// Among equal bounds, the item with the greater `tie_breaker` is returned first.
    pub fn push(&mut self, bound: f64, tie_breaker: usize, item: T) {
        self.0.push(Entry { bound, tie_breaker, item });
    }

    /// Returns the highest bound, or minus infinity if the heap is empty.
    pub fn max_bound(&self) -> f64 {
        self.0.peek().map_or(f64::NEG_INFINITY, |entry| entry.bound)
    }

    /// Removes and returns the first item if its bound satisfies `predicate`.
    pub fn pop_if(&mut self, predicate: impl FnOnce(f64) -> bool) -> Option<T> {
        self.0.peek().filter(|entry| predicate(entry.bound))?;
        self.0.pop().map(|entry| entry.item)
    }
}

impl<T> Default for Heap<T> {
    fn default() -> Self {
        Self(BinaryHeap::new())
    }
}

impl<T> Ord for Entry<T> {
    fn cmp(&self, other: &Self) -> Ordering {
        self.bound.total_cmp(&other.bound).then(self.tie_breaker.cmp(&other.tie_breaker))
    }
}

impl<T> PartialOrd for Entry<T> {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl<T> PartialEq for Entry<T> {
    fn eq(&self, other: &Self) -> bool {
        self.cmp(other).is_eq()
    }
}

impl<T> Eq for Entry<T> {}

#[cfg(test)]
mod tests {
    use super::Heap;

    #[test]
    fn items_are_ordered_by_bound_and_then_by_tie_breaker() {
        let mut heap = Heap::default();
        for (bound, tie_breaker, item) in
            [(1.0, 0, 'c'), (-2.0, 9, 'd'), (3.0, 0, 'a'), (1.0, 1, 'b')]
        {
            heap.push(bound, tie_breaker, item);
        }
        let positive_items: String =
            std::iter::from_fn(|| heap.pop_if(|bound| bound > 0.0)).collect();
        assert_eq!((positive_items.as_str(), heap.max_bound()), ("abc", -2.0));
        assert_eq!((heap.pop_if(|_| true), heap.max_bound()), (Some('d'), f64::NEG_INFINITY));
    }
}
