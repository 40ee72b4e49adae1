//! A seeded, deterministic simulation of a cluster.
//!
//! The real [`Replica`](crate::log::Replica), catalog, placement and [`TriggerLoop`](crate::trigger::TriggerLoop)
//! run against models of all else: disks, the network, executors, a source and a sink. One seed decides every
//! delay and every fault. After a while the faults stop, and the query must then finish with each row of its input
//! in the sink and in the state exactly once.
//!
//! `TIDEWHEEL_SEED=N` runs one seed and prints each step. `TIDEWHEEL_SEEDS=N` runs that many.

mod drivers;
mod loops;
mod model;
mod world;

use self::world::World;

const SEEDS: u64 = 1000;

/// A safeguard that the simulation switches off, to show that it would notice.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Sabotage {
    /// The answers of an abandoned attempt pass for those of the current one.
    StaleAnswers,
    /// A deposed leader's records reach the log through its successor.
    StaleLeader,
    /// The journal acknowledges a write without syncing it.
    NoSync,
}

/// What went wrong.
type Checked<T = ()> = Result<T, String>;

/// Runs one seed, and gives a digest of all that happened.
fn simulate(seed: u64, sabotage: Option<Sabotage>, verbose: bool) -> Checked<u64> {
    let run = || World::new(seed, sabotage, verbose).run().map_err(tidewheel_error::Error::failed);
    tidewheel_error::Error::catch_panic("the simulation", run).map_err(|error| error.to_string())
}

fn setting(name: &str) -> Option<u64> {
    std::env::var(name).ok().map(|value| value.parse().expect("a number"))
}

#[test]
fn every_row_is_committed_once_whatever_the_seed() {
    let chosen = setting("TIDEWHEEL_SEED");
    let seeds = chosen.map_or(0..setting("TIDEWHEEL_SEEDS").unwrap_or(SEEDS), |seed| seed..seed + 1);
    let threads = std::thread::available_parallelism().map_or(1, usize::from);
    let check = |seed| {
        if let Err(violation) = simulate(seed, None, chosen.is_some()) {
            panic!("seed {seed} failed: {violation}\nRepeat it with TIDEWHEEL_SEED={seed}");
        }
    };
    std::thread::scope(|scope| {
        for thread in 0..threads {
            let share = seeds.clone().skip(thread).step_by(threads);
            scope.spawn(move || share.for_each(check));
        }
    });
}

#[test]
fn a_seed_repeats_its_run() {
    for seed in 0..5 {
        assert_eq!(simulate(seed, None, false).unwrap(), simulate(seed, None, false).unwrap());
        assert_ne!(simulate(seed, None, false), simulate(seed + 1, None, false));
    }
}

#[track_caller]
fn assert_caught(sabotage: Sabotage) {
    // It must be one of the model's checks that notices, not a stall or an assertion inside raft.
    let is_unsafe = |violation: &String| violation != world::STALLED && !violation.contains("panicked");
    let violation = |seed| simulate(seed, Some(sabotage), false).err().filter(is_unsafe);
    let (seed, violation) = (0..SEEDS).find_map(|seed| Some((seed, violation(seed)?))).expect("some seed notices");
    println!("with {sabotage:?}, seed {seed} fails: {violation}");
    simulate(seed, None, false).expect("that seed passes with the safeguard");
}

#[test]
fn believing_a_stale_executor_is_caught() {
    assert_caught(Sabotage::StaleAnswers);
}

#[test]
fn letting_a_deposed_leader_write_is_caught() {
    assert_caught(Sabotage::StaleLeader);
}

#[test]
fn a_log_that_does_not_sync_is_caught() {
    assert_caught(Sabotage::NoSync);
}
