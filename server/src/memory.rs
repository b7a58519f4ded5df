//! How much memory this process may use, and what each part of the server gets of it.

use std::fs::read_to_string;
use std::path::Path;

const MIB: usize = 1 << 20;

/// For the program, the models' weights and their tables.
const BASE: usize = 128 * MIB;

/// The bytes that the server has in all.
#[derive(Debug, Clone, Copy)]
pub struct Memory(pub usize);

impl Memory {
    /// The least of the machine's memory and the limits of this process's cgroups. Where none is known, 16 GiB.
    pub fn detect() -> Self {
        Self(limit(Path::new("/")).unwrap_or(16 << 30))
    }

    /// For requests that wait and responses that go unread. Messages on their way in get as much, and so do streams' buffers.
    pub fn queue(self) -> usize {
        (self.0 / 32).min(256 * MIB)
    }

    /// Two million atoms at most, so that a structure over the limit on atoms is told so.
    pub fn message(self) -> usize {
        (self.0 / 128).clamp(4 * MIB, 64 * MIB)
    }

    /// Calls at once, each of which can buffer 128 KiB but seldom does.
    pub fn calls(self) -> usize {
        (self.0 / (MIB / 2)).clamp(256, 16_384)
    }

    /// Connections at once.
    pub fn connections(self) -> usize {
        (self.0 / MIB).clamp(128, 16_384)
    }

    /// For evaluating on the CPU, in each of its lanes.
    pub(crate) fn lanes(self) -> [usize; 3] {
        let spare = self.0.saturating_sub(BASE).max(self.0 / 4);
        [spare / 32, spare / 16, spare / 4 * 3]
    }
}

fn limit(root: &Path) -> Option<usize> {
    let read = |path: &str| read_to_string(root.join(path)).unwrap_or_default();
    let kilobytes = |line: &str| line.strip_prefix("MemTotal:")?.trim_end_matches("kB").trim().parse::<usize>().ok();
    let mut limits: Vec<usize> = read("proc/meminfo").lines().filter_map(kilobytes).map(|size| size << 10).collect();
    for line in read("proc/self/cgroup").lines() {
        let (mount, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", "memory.max", group),
            [_, names, group] if names.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
            }
            _ => continue,
        };
        // Slurm limits a job and runs its steps below it. A container may see its own group as the root.
        for folder in Path::new(group.trim_start_matches('/')).ancestors() {
            let text = read_to_string(root.join(mount).join(folder).join(file)).unwrap_or_default();
            limits.extend(text.trim().parse::<usize>());
        }
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn found(files: &[(&str, &str)]) -> Option<usize> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, text).unwrap();
        }
        limit(root.path())
    }

    #[test]
    fn the_least_limit_above_the_process_counts() {
        let machine = ("proc/meminfo", "MemTotal:    1000 kB\nMemFree: 5 kB\n");
        let step = [("proc/self/cgroup", "0::/job/step\n"), ("sys/fs/cgroup/job/step/memory.max", "max\n")];
        let first = ("proc/self/cgroup", "5:cpu:/x\n4:memory:/pods/unseen\n");
        assert_eq!(found(&[]), None);
        assert_eq!(found(&[machine, step[0], step[1]]), Some(1_024_000));
        assert_eq!(found(&[machine, step[0], step[1], ("sys/fs/cgroup/job/memory.max", "4096\n")]), Some(4096));
        assert_eq!(found(&[machine, first, ("sys/fs/cgroup/memory/memory.limit_in_bytes", "8192\n")]), Some(8192));
    }
}
