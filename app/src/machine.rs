//! This process's share of the machine: threads, cores and memory.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use tidewheel_driver::Executors;
use tidewheel_error::{Context, Result};
use tidewheel_executor::{Executor, ExecutorConfig, STACK_BYTES};
use tidewheel_plan::Extensions;
use tidewheel_rpc::Network;
use tokio::runtime::{Builder, Runtime};

/// The rest is left for what is not counted: code, the allocator's slack and the page cache.
const MEMORY_PERCENT: u64 = 75;

/// A runtime whose threads can run any job.
pub(crate) fn runtime() -> Result<Runtime> {
    let mut builder = Builder::new_multi_thread();
    builder.enable_all().thread_name("tidewheel").thread_stack_size(STACK_BYTES).build().at(|| "cannot start threads")
}

/// The cores that this process may use, given its affinity and its cgroup's quota.
pub(crate) fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// The default of `--memory`, where the system tells how much there is.
pub(crate) fn default_memory() -> Option<u64> {
    available_memory(Path::new("/")).map(|bytes| bytes / 100 * MEMORY_PERCENT)
}

/// An executor that reaches others through `network`.
pub(crate) fn executor(
    extensions: &Extensions,
    network: &Network,
    cores: usize,
    memory_limit: Option<u64>,
) -> Executor {
    let network = network.clone();
    let connect = Arc::new(move |address: &str| network.connect(address));
    Executor::new(ExecutorConfig { cores, memory_limit, extensions: extensions.clone(), connect })
}

/// The one executor of a job that runs in this process.
pub(crate) fn in_process(extensions: &Extensions, network: &Network, cores: usize, memory: Option<u64>) -> Executors {
    Executors::InProcess { executor: Arc::new(executor(extensions, network, cores, memory)), cores }
}

/// The least of the machine's memory and the limits of this process's cgroup and those above it.
fn available_memory(root: &Path) -> Option<u64> {
    let read = |path: &Path| fs::read_to_string(root.join(path)).unwrap_or_default();
    let total_kib = |line: &str| line.strip_prefix("MemTotal:")?.split_whitespace().next()?.parse::<u64>().ok();
    let mut limits: Vec<u64> =
        read("proc/meminfo".as_ref()).lines().filter_map(total_kib).map(|kib| kib << 10).collect();
    for line in read("proc/self/cgroup".as_ref()).lines() {
        let (mount, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("sys/fs/cgroup", "memory.max", group),
            [_, "memory", group] => ("sys/fs/cgroup/memory", "memory.limit_in_bytes", group),
            _ => continue,
        };
        // A group with no limit holds the word `max`.
        let limit = |group: &Path| read(&Path::new(mount).join(group).join(file)).trim().parse::<u64>().ok();
        limits.extend(Path::new(group.trim_start_matches('/')).ancestors().filter_map(limit));
    }
    limits.into_iter().min()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_on_memory_counts() {
        let root = tempfile::tempdir().unwrap();
        let after_writing = |name: &str, content: &str| {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, content).unwrap();
            available_memory(root.path())
        };
        assert_eq!(after_writing("proc/self/cgroup", "4:memory:/old\n0::/pod/container\n"), None);
        assert_eq!(after_writing("proc/meminfo", "MemTotal:     8 kB\nMemFree:  1 kB\n"), Some(8_192));
        assert_eq!(after_writing("sys/fs/cgroup/pod/container/memory.max", "max\n"), Some(8_192));
        assert_eq!(after_writing("sys/fs/cgroup/pod/memory.max", "4000\n"), Some(4_000));
        assert_eq!(after_writing("sys/fs/cgroup/memory/memory.limit_in_bytes", "3000\n"), Some(3_000));
    }
}
