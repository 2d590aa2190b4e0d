//! What the container, or else the machine, allows this process.

use std::fs;
use std::path::Path;

/// As many workers as the cgroup's quota and the affinity mask allow.
pub fn default_threads() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from).min(256)
}

/// The machine's CPUs, whether or not this process may use them all.
pub fn machine_cpus() -> usize {
    // SAFETY: the call takes no pointer, and only reads a system parameter.
    let online = unsafe { libc::sysconf(libc::_SC_NPROCESSORS_ONLN) };
    usize::try_from(online).unwrap_or_else(|_| default_threads())
}

/// The least of the machine's memory and the limits of the process's cgroup and its ancestors.
///
/// `root` is the folder that holds `proc` and `sys`.
pub fn memory_limit_bytes(root: &Path) -> Option<u64> {
    let read = |path: &Path| fs::read_to_string(root.join(path)).unwrap_or_default();
    let mut limits = Vec::new();
    for membership in read("proc/self/cgroup".as_ref()).lines() {
        let (mount, file, group) = match membership.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", "memory.max", group),
            [_, controllers, group] if controllers.split(',').any(|name| name == "memory") => {
                ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
            }
            _ => continue,
        };
        // A container often sees its own group at the mount point, which is the last ancestor.
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            limits.extend(read(&Path::new(mount).join(group).join(file)).trim().parse::<u64>());
        }
    }
    let meminfo = read("proc/meminfo".as_ref());
    let total = meminfo.lines().find_map(|line| line.strip_prefix("MemTotal:")?.strip_suffix("kB"));
    let machine_bytes = total?.trim().parse::<u64>().ok()? * 1024;
    Some(limits.into_iter().fold(machine_bytes, u64::min))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit_with(files: &[(&str, &str)]) -> Option<u64> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in [("proc/meminfo", "MemTotal:   8000 kB\n")].iter().chain(files) {
            let path = root.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        memory_limit_bytes(root.path())
    }

    #[test]
    fn the_tightest_ancestor_sets_the_limit() {
        let files = [
            ("proc/self/cgroup", "0::/pod/app\n"),
            ("sys/fs/cgroup/pod/app/memory.max", "max\n"),
            ("sys/fs/cgroup/pod/memory.max", "4096\n"),
        ];
        assert_eq!(limit_with(&files), Some(4096));
    }

    #[test]
    fn a_version_1_container_finds_its_limit_at_the_mount_point() {
        let files = [
            ("proc/self/cgroup", "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "2048\n"),
        ];
        assert_eq!(limit_with(&files), Some(2048));
    }

    #[test]
    fn without_a_limit_the_machine_counts() {
        let files = [
            ("proc/self/cgroup", "4:memory:/\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n"),
        ];
        assert_eq!(limit_with(&files), Some(8000 * 1024));
    }
}
