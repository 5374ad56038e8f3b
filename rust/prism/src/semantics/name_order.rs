//! The order of the variables in an infoset's name, such as `!lost & x=1 & y=2`.
//!
//! Saved controllers refer to infosets by name, so this order is part of a stored format and must
//! never change. It is also the order in which `from_storm` gets the variables from stormpy: each
//! declaration has a key, which is its rank among those of its type, and the variables are listed
//! by their slots in an open-addressing table with the probe sequence of CPython 3.14's `set`.

use hashbrown::HashMap;

use crate::syntax::ast::Type;

const LINEAR_PROBE_COUNT: usize = 9;
const PERTURBATION_SHIFT: u32 = 5;

/// The keys of the names that have been declared so far.
#[derive(Default)]
pub struct NameOrder<'a> {
    keys: HashMap<&'a str, u64>,
    bool_count: u64,
    int_count: u64,
}

#[derive(Clone, Copy)]
struct Entry<'a> {
    key: u64,
    name: &'a str,
}

fn insert<'a>(table: &mut [Option<Entry<'a>>], entry: Entry<'a>) {
    let mask = table.len() - 1;
    let (mut start, mut perturbation) = (entry.key as usize & mask, entry.key);
    loop {
        let end =
            if start + LINEAR_PROBE_COUNT <= mask { start + LINEAR_PROBE_COUNT } else { start };
        if let Some(slot) = table[start..=end].iter_mut().find(|slot| slot.is_none()) {
            *slot = Some(entry);
            return;
        }
        perturbation >>= PERTURBATION_SHIFT;
        start = (start as u64 * 5 + 1 + perturbation) as usize & mask;
    }
}

impl<'a> NameOrder<'a> {
    /// Gives `name` the next key of its type, unless it has one. Doubles have no keys.
    pub fn declare(&mut self, name: &'a str, value_type: Type) {
        let (count, type_bits) = match value_type {
            _ if self.keys.contains_key(name) => return,
            Type::Bool => (&mut self.bool_count, 1 << 56),
            Type::Int => (&mut self.int_count, 1 << 58),
            Type::Double => return,
        };
        self.keys.insert(name, type_bits | *count);
        *count += 1;
    }

    /// Orders the declared ones among the `names`, and drops repeats.
    pub fn sort(&self, names: impl Iterator<Item = &'a str>) -> Vec<&'a str> {
        let get_entry = |name| Some(Entry { key: *self.keys.get(name)?, name });
        let mut entries: Vec<Entry> = names.filter_map(get_entry).collect();
        entries.sort_by_key(|entry| entry.key);
        entries.dedup_by_key(|entry| entry.key);
        let mut table = vec![None; 8];
        for (count, entry) in (1_usize..).zip(entries) {
            insert(&mut table, entry);
            if count * 5 >= (table.len() - 1) * 3 {
                let larger = vec![None; (count * 4 + 1).next_power_of_two()];
                for entry in std::mem::replace(&mut table, larger).into_iter().flatten() {
                    insert(&mut table, entry);
                }
            }
        }
        table.into_iter().flatten().map(|entry| entry.name).collect()
    }
}
