//! Tests the memory limit on mock control groups.

use std::fs;

use crate::runtime::memory_limit::read_cgroup_free_bytes;

#[test]
fn free_bytes_are_the_minimum_over_ancestor_cgroups() {
    let mount = tempfile::tempdir().unwrap();
    for (file, content) in [
        ("slurm/memory.max", "9000\n"),
        ("slurm/job/memory.max", "5000\n"),
        ("slurm/job/memory.stat", "anon_thp 7\nanon 1000\nfile 3000\n"),
        ("slurm/job/step/memory.max", "max\n"),
        ("other/memory.max", "1\n"),
        ("memory/old/memory.limit_in_bytes", "700\n"),
        ("memory/old/memory.stat", "rss 5\ntotal_rss 200\n"),
    ] {
        let path = mount.path().join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, content).unwrap();
    }
    let read_free_bytes = |membership| read_cgroup_free_bytes(membership, mount.path());
    assert_eq!(read_free_bytes("0::/slurm/job/step\n"), Some(4000));
    assert_eq!(read_free_bytes("3:cpu:/other\n4:memory,hugetlb:/old/task\n0::/\n"), Some(500));
    assert_eq!(read_free_bytes("0::/\n"), None);
}
