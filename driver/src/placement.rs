//! Which executor holds which key groups.
//!
//! An executor keeps a partition whose range is unchanged, and loads any other from the state files. So a new
//! placement starts from the old one, and changes only what it must to give each executor its share.

use std::cmp::Reverse;

use tidewheel_proto::{KeyGroupRange, PlacedPartition, Placement};

/// Executors that come and go cut partitions ever finer. Past this many for each core, all are dealt afresh.
const MAX_PARTITIONS_PER_CORE: usize = 4;

/// An executor that can be given work.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Candidate {
    pub address: String,
    /// Differs once the process at that address has been restarted.
    pub incarnation: String,
    pub cores: u32,
    /// It may finish the batch that it is running, but gets no other.
    pub leaving: bool,
}

/// Deals `key_groups` to `executors`, of which there is at least one, in proportion to their cores.
///
/// With `partitions` set there are that many, all of a size. Otherwise there is about one for each core.
pub(crate) fn place(old: &Placement, executors: &[Candidate], key_groups: u32, partitions: Option<u32>) -> Placement {
    let held_by = |executor: &Candidate| {
        let own = old.partitions.iter().filter(|partition| partition.executor == executor.address);
        own.filter_map(|partition| partition.key_groups).collect()
    };
    let mut held: Vec<Vec<KeyGroupRange>> = executors.iter().map(held_by).collect();
    let whole = KeyGroupRange { start: 0, end: key_groups };
    match partitions {
        Some(count) => deal_fixed(&mut held, executors, &cut(whole, count).collect::<Vec<_>>()),
        None => {
            deal_by_cores(&mut held, executors, whole);
            let cores: usize = executors.iter().map(|executor| executor.cores as usize).sum();
            if held.iter().map(Vec::len).sum::<usize>() > cores * MAX_PARTITIONS_PER_CORE {
                held.iter_mut().for_each(Vec::clear);
                deal_by_cores(&mut held, executors, whole);
            }
        }
    }
    let placed = executors.iter().zip(held).flat_map(|(executor, ranges)| {
        ranges.into_iter().map(|range| PlacedPartition { key_groups: Some(range), executor: executor.address.clone() })
    });
    let mut partitions: Vec<_> = placed.collect();
    partitions.sort_by_key(|partition| partition.key_groups.map(|range| range.start));
    Placement { partitions }
}

fn deal_fixed(held: &mut [Vec<KeyGroupRange>], executors: &[Candidate], ranges: &[KeyGroupRange]) {
    held.iter_mut().for_each(|own| own.retain(|range| ranges.contains(range)));
    let counts: Vec<_> = held.iter().map(|own| own.len() as u32).collect();
    let shares = shares(ranges.len() as u32, executors, &counts);
    held.iter_mut().zip(&shares).for_each(|(own, &share)| own.truncate(share as usize));
    let mut free: Vec<_> = ranges.iter().filter(|range| !held.iter().any(|own| own.contains(range))).collect();
    for (own, share) in held.iter_mut().zip(shares) {
        own.extend(free.drain(..share as usize - own.len()));
    }
}

fn deal_by_cores(held: &mut [Vec<KeyGroupRange>], executors: &[Candidate], whole: KeyGroupRange) {
    let counts: Vec<_> = held.iter().map(|own| size(own)).collect();
    let shares = shares(whole.len(), executors, &counts);
    for ((own, &share), executor) in held.iter_mut().zip(&shares).zip(executors) {
        shed(own, share, executor.cores);
    }
    let mut free = vec![whole];
    for &taken in held.iter().flatten() {
        free = free.into_iter().flat_map(|range| range.without(taken)).collect();
    }
    free.reverse();
    for ((own, share), executor) in held.iter_mut().zip(shares).zip(executors) {
        while let missing @ 1.. = share - size(own)
            && let Some(range) = free.pop()
        {
            let taken = KeyGroupRange { start: range.start, end: range.end.min(range.start + missing) };
            free.extend(range.without(taken));
            own.push(taken);
        }
        // A partition runs on one core, so none may be much more than a core's part of the share.
        let fair = share.div_ceil(executor.cores).max(1);
        let pieces = |range: KeyGroupRange| if range.len() > fair + fair / 4 { range.len().div_ceil(fair) } else { 1 };
        *own = own.iter().flat_map(|&range| cut(range, pieces(range))).collect();
    }
}

/// Gives up key groups until no more than `share` are left: whole partitions while there are more than cores.
fn shed(own: &mut Vec<KeyGroupRange>, share: u32, cores: u32) {
    own.sort_by_key(|range| Reverse(range.len()));
    while own.len() > cores as usize && size(&own[..own.len() - 1]) >= share {
        own.pop();
    }
    for _ in share..size(own) {
        if let Some(largest) = own.iter_mut().max_by_key(|range| range.len()) {
            largest.end -= 1;
        }
    }
    own.retain(|range| !range.is_empty());
}

/// Divides `total` by cores. What does not divide evenly stays with those who hold it already.
fn shares(total: u32, executors: &[Candidate], held: &[u32]) -> Vec<u32> {
    let cores: u64 = executors.iter().map(|executor| u64::from(executor.cores)).sum();
    let exact = |at: usize| u64::from(total) * u64::from(executors[at].cores);
    let mut shares: Vec<_> = (0..executors.len()).map(|at| (exact(at) / cores) as u32).collect();
    let mut order: Vec<_> = (0..executors.len()).filter(|&at| exact(at) % cores > 0).collect();
    order.sort_by_key(|&at| Reverse((held[at] > shares[at], exact(at) % cores)));
    let left = total - shares.iter().sum::<u32>();
    order.into_iter().take(left as usize).for_each(|at| shares[at] += 1);
    shares
}

/// Cuts a range into equal pieces, or into single key groups if it has fewer.
fn cut(range: KeyGroupRange, pieces: u32) -> impl Iterator<Item = KeyGroupRange> {
    let pieces = pieces.clamp(1, range.len().max(1));
    let edge = move |at: u32| range.start + (u64::from(range.len()) * u64::from(at) / u64::from(pieces)) as u32;
    (0..pieces).map(move |at| KeyGroupRange { start: edge(at), end: edge(at + 1) })
}

fn size(ranges: &[KeyGroupRange]) -> u32 {
    ranges.iter().map(|range| range.len()).sum()
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{Rng, SeedableRng};

    use super::*;

    fn executors(names: &str, cores: u32) -> Vec<Candidate> {
        let candidate =
            |name: char| Candidate { address: name.into(), incarnation: name.into(), cores, leaving: false };
        names.chars().map(candidate).collect()
    }

    /// The owner of each key group, having checked that each has exactly one.
    fn owners(placement: &Placement) -> Vec<&str> {
        let mut owners = Vec::new();
        for partition in &placement.partitions {
            let range = partition.key_groups.unwrap();
            assert!(range.start as usize == owners.len() && !range.is_empty(), "{placement:?}");
            owners.resize(range.end as usize, partition.executor.as_str());
        }
        assert_eq!(owners.len(), 256);
        owners
    }

    fn moved(old: &Placement, new: &Placement) -> usize {
        owners(old).into_iter().zip(owners(new)).filter(|(old, new)| old != new).count()
    }

    #[test]
    fn there_is_one_partition_for_each_core_unless_a_count_is_set() {
        let none = Placement::default();
        assert_eq!(place(&none, &executors("abc", 2), 256, None).partitions.len(), 6);
        assert_eq!(place(&none, &executors("abc", 2), 256, Some(5)).partitions.len(), 5);
        assert_eq!(place(&none, &executors("a", 2), 256, Some(1000)).partitions.len(), 256);
        assert_eq!(place(&none, &executors("ab", 500), 256, None).partitions.len(), 256);
    }

    #[test]
    fn a_newcomer_takes_its_share_and_no_more() {
        for partitions in [None, Some(16)] {
            let three = place(&Placement::default(), &executors("abc", 2), 256, partitions);
            assert_eq!(moved(&three, &place(&three, &executors("abcd", 2), 256, partitions)), 64);
        }
    }

    #[test]
    fn survivors_keep_every_partition_as_it_is() {
        for partitions in [None, Some(12)] {
            let four = place(&Placement::default(), &executors("abcd", 2), 256, partitions);
            let three = place(&four, &executors("abd", 2), 256, partitions);
            assert_eq!(moved(&four, &three), 64);
            assert!(four.partitions.iter().all(|old| old.executor == "c" || three.partitions.contains(old)));
        }
    }

    #[test]
    fn any_series_of_changes_stays_whole_balanced_and_stable() {
        let (mut random, mut placement) = (StdRng::seed_from_u64(1), Placement::default());
        for _ in 0..500 {
            let mut present = executors("abcdefg", 1);
            present.iter_mut().zip([1, 2, 4, 1, 8, 3, 2]).for_each(|(executor, cores)| executor.cores = cores);
            present.retain(|executor| executor.address == "a" || random.random_bool(0.6));
            let partitions = random.random_bool(0.2).then(|| random.random_range(1..40));
            placement = place(&placement, &present, 256, partitions);
            assert_eq!(place(&placement, &present, 256, partitions), placement);
            let (owners, cores) = (owners(&placement), present.iter().map(|it| it.cores as usize).sum::<usize>());
            for executor in present.iter().filter(|_| partitions.is_none()) {
                let held = owners.iter().filter(|owner| **owner == executor.address).count();
                assert!(held.abs_diff(256 * executor.cores as usize / cores) <= 1, "{placement:?}");
                assert!(placement.partitions.len() <= cores * MAX_PARTITIONS_PER_CORE);
            }
        }
    }
}
