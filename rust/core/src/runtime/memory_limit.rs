//! Limits on memory and node counts. Sizes are checked before allocation.

use std::cell::OnceCell;
use std::fs;
use std::path::Path;

use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

use crate::{Error, Result};

/// The maximum number of tree nodes if `max_nodes` is not set.
pub const DEFAULT_MAX_NODES: u64 = 500_000_000;
/// The maximum number of nodes under any setting, because ids have 31 bits.
pub const MAX_NODE_COUNT: u64 = (1 << 31) - 2;

/// The bytes per node of a tree and its circuit together.
const TREE_BYTES_PER_NODE: f64 = 28.0;
/// Requests up to this size skip the query of the operating system, which takes a millisecond.
const MAX_UNCHECKED_BYTES: f64 = 32e6;
/// The minimum count that is formatted in scientific notation.
const MIN_SCIENTIFIC_COUNT: f64 = 1e15;

/// A linear model of the memory usage of a graph.
struct MemoryUsage {
    bytes_per_node: f64,
    bytes_per_edge: f64,
}

impl MemoryUsage {
    fn compute_bytes(&self, node_count: f64, edge_count: f64) -> f64 {
        node_count * self.bytes_per_node + edge_count * self.bytes_per_edge
    }
}

/// The usage while a graph is built and validated.
const GRAPH_USAGE: MemoryUsage = MemoryUsage { bytes_per_node: 100.0, bytes_per_edge: 20.0 };
/// The additional usage for compiling a graph to a circuit.
const CIRCUIT_USAGE: MemoryUsage = MemoryUsage { bytes_per_node: 100.0, bytes_per_edge: 60.0 };

/// The limits on bytes and nodes for one computation.
#[derive(Debug, Default)]
pub struct MemoryLimit {
    /// The user's limit on the number of nodes of the unrolled tree.
    max_nodes: Option<u64>,
    read_free_bytes: OnceCell<f64>,
    /// Whether the size of a graph excludes the memory for its circuit.
    excludes_circuit: bool,
}

impl MemoryLimit {
    pub fn new(max_nodes: Option<u64>) -> Self {
        Self { max_nodes, ..Self::default() }
    }

    /// Returns a limit for a graph that may never be compiled, as in a game against an adversary
    /// with perfect recall.
    pub fn without_circuit() -> Self {
        Self { excludes_circuit: true, ..Self::default() }
    }

    /// Returns a limit of `bytes`, regardless of the free memory.
    pub(crate) fn with_bytes(bytes: f64) -> Self {
        Self { read_free_bytes: bytes.into(), ..Self::default() }
    }

    /// Returns a limit that only the free memory and [`MAX_NODE_COUNT`] determine.
    pub fn unbounded() -> Self {
        Self::new(Some(u64::MAX))
    }

    /// Returns [`Error::TooLarge`] if a tree of `node_count` nodes exceeds a limit. `qualifier`,
    /// such as "exactly" or "at least", precedes the count in the message.
    pub fn check_tree_size(&self, qualifier: &str, node_count: f64) -> Result<()> {
        let describe =
            || format!("the tree has {} nodes", format_qualified_count(qualifier, node_count));
        let limit = self.max_nodes.unwrap_or(DEFAULT_MAX_NODES).min(MAX_NODE_COUNT) as f64;
        let check_memory = || self.check_bytes(node_count * TREE_BYTES_PER_NODE, describe);
        if node_count <= limit {
            return check_memory();
        }
        let error =
            Error::too_large(format!("{}, past the limit of {}", describe(), format_count(limit)));
        Err(match node_count <= MAX_NODE_COUNT as f64 && check_memory().is_ok() {
            true => error.suggest(
                "max_nodes",
                None,
                format!("raises the limit, up to {}", format_count(MAX_NODE_COUNT as f64)),
            ),
            false => error,
        })
    }

    /// Returns [`Error::TooLarge`] if the `node_count` of an unrolled graph exceeds `max_nodes`.
    pub fn check_unrolled_size(&self, node_count: f64) -> Result<()> {
        match self
            .max_nodes
            .filter(|&max_nodes| max_nodes < u64::MAX && node_count > max_nodes as f64)
        {
            None => Ok(()),
            Some(max_nodes) => Err(Error::too_large(format!(
                "the tree has {} nodes, past the limit of {}",
                format_qualified_count("exactly", node_count),
                format_count(max_nodes as f64)
            ))
            .suggest(
                "max_nodes",
                None,
                "sets that limit; without it, only the stored nodes count",
            )),
        }
    }

    /// Returns [`Error::TooLarge`] if a graph of this size exceeds [`MAX_NODE_COUNT`] or the free
    /// memory.
    pub fn check_graph_size(
        &self,
        qualifier: &str,
        node_count: f64,
        edge_count: f64,
    ) -> Result<()> {
        let describe = || {
            format!(
                "the graph has {} nodes and {} edges",
                format_qualified_count(qualifier, node_count),
                format_count(edge_count)
            )
        };
        if node_count.max(edge_count) > MAX_NODE_COUNT as f64 {
            let limit = format_count(MAX_NODE_COUNT as f64);
            return Err(Error::too_large(format!("{}, past the limit of {limit}", describe())));
        }
        let graph_bytes = GRAPH_USAGE.compute_bytes(node_count, edge_count);
        let circuit_bytes = if self.excludes_circuit {
            0.0
        } else {
            CIRCUIT_USAGE.compute_bytes(node_count, edge_count)
        };
        self.check_bytes(graph_bytes + circuit_bytes, describe)
    }

    /// Returns [`Error::TooLarge`] if compiling a graph of this size exceeds the free memory.
    pub fn check_circuit_size(&self, node_count: f64, edge_count: f64) -> Result<()> {
        let describe = || format!("compiling a graph of {} nodes", format_count(node_count));
        self.check_bytes(CIRCUIT_USAGE.compute_bytes(node_count, edge_count), describe)
    }

    /// Returns [`Error::TooLarge`] if `bytes` exceeds the memory that was free at the first query.
    /// `describe` returns the subject of the message.
    pub fn check_bytes(&self, bytes: f64, describe: impl FnOnce() -> String) -> Result<()> {
        if bytes <= MAX_UNCHECKED_BYTES {
            return Ok(());
        }
        let available_bytes = *self.read_free_bytes.get_or_init(read_free_bytes);
        if bytes <= available_bytes {
            return Ok(());
        }
        let description = describe();
        let required_gb = bytes / 1e9;
        let available_gb = available_bytes / 1e9;
        Err(Error::too_large(format!(
            "{description}: that needs {required_gb:.2} GB of memory, past the limit of \
             {available_gb:.2} GB free"
        )))
    }
}

fn format_qualified_count(qualifier: &str, count: f64) -> String {
    let qualifier = match count {
        f64::MAX.. => "over",
        MIN_SCIENTIFIC_COUNT.. if qualifier == "exactly" => "about",
        _ => qualifier,
    };
    format!("{qualifier} {}", format_count(count))
}

/// Formats `count` with thousands separators, or in scientific notation if it is very large.
pub(crate) fn format_count(count: f64) -> String {
    if count >= MIN_SCIENTIFIC_COUNT {
        return format!("{:.1e}", count.min(f64::MAX));
    }
    let digits = format!("{count:.0}");
    let groups: Vec<_> = digits.as_bytes().rchunks(3).rev().map(String::from_utf8_lossy).collect();
    groups.join(",")
}

/// Returns the minimum of the free bytes of the machine, the control groups and the address space.
pub fn read_free_bytes() -> f64 {
    let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let cgroup_bytes = read_cgroup_free_bytes(&membership, Path::new("/sys/fs/cgroup"));
    let system_bytes = System::new().ok().and_then(query_free_bytes);
    cgroup_bytes.into_iter().chain(system_bytes).min().map_or(f64::INFINITY, |bytes| bytes as f64)
}

/// Returns the minimum of the free bytes of the machine, the container and the address space.
fn query_free_bytes(mut system: System) -> Option<u64> {
    system.refresh_memory();
    let machine_bytes = Some(system.available_memory()).filter(|&bytes| bytes > 0);
    let container_bytes =
        system.cgroup_limits().map(|limits| limits.total_memory.saturating_sub(limits.rss));
    let process_bytes =
        get_address_space_limit().zip(sysinfo::get_current_pid().ok()).map(|(limit, pid)| {
            let refresh_kind = ProcessRefreshKind::nothing().with_memory();
            system.refresh_processes_specifics(
                ProcessesToUpdate::Some(&[pid]),
                false,
                refresh_kind,
            );
            // A growing vector reserves up to twice its length, and reserved bytes count towards
            // this limit.
            limit.saturating_sub(system.process(pid).map_or(0, |process| process.virtual_memory()))
                / 2
        });
    [machine_bytes, container_bytes, process_bytes].into_iter().flatten().min()
}

/// Returns the minimum of the free bytes of the process's control group and its ancestors, because
/// Slurm and systemd set limits on nested groups.
///
/// `membership` has the lines `id:controllers:path`, with no controllers for cgroup version 2.
pub fn read_cgroup_free_bytes(membership: &str, mount: &Path) -> Option<u64> {
    let read_free_bytes = |group: &Path, limit_file: &str, usage_key: &str| {
        let limit: u64 = fs::read_to_string(group.join(limit_file)).ok()?.trim().parse().ok()?;
        // The page cache counts towards the limit too, but is reclaimable.
        let statistics = fs::read_to_string(group.join("memory.stat")).unwrap_or_default();
        let used_bytes =
            statistics.lines().find_map(|line| line.strip_prefix(usage_key)?.parse().ok());
        Some(limit.saturating_sub(used_bytes.unwrap_or(0)))
    };
    let read_hierarchy = |line: &str| {
        let (controllers, path) = line.split_once(':')?.1.split_once(":/")?;
        let (root, limit_file, usage_key) = match controllers {
            "" => (mount.to_owned(), "memory.max", "anon "),
            _ if controllers.split(',').any(|name| name == "memory") => {
                (mount.join("memory"), "memory.limit_in_bytes", "total_rss ")
            }
            _ => return None,
        };
        Path::new(path)
            .ancestors()
            .filter_map(|group| read_free_bytes(&root.join(group), limit_file, usage_key))
            .min()
    };
    membership.lines().filter_map(read_hierarchy).min()
}

#[cfg(unix)]
fn get_address_space_limit() -> Option<u64> {
    use rustix::process::{Resource, getrlimit};
    [Resource::As, Resource::Data]
        .into_iter()
        .filter_map(|resource| getrlimit(resource).current)
        .min()
}

#[cfg(not(unix))]
fn get_address_space_limit() -> Option<u64> {
    None
}
