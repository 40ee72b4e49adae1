//! Faults on real processes, with an aggregate and a join running. The output must equal a clean run's.

use std::collections::BTreeMap;

use tidewheel_integration_tests::Cluster;
use tidewheel_integration_tests::chaos::{self, Chaos, Fault};

/// How many faults one job takes in a series, so that a failure is found near its cause.
const FAULTS_PER_JOB: usize = 25;

fn survives(cluster: Cluster, faults: &[Fault]) {
    let mut chaos = Chaos::start(cluster, &chaos::aggregate_and_join(), 1);
    faults.iter().for_each(|&fault| chaos.strike(fault));
    chaos.finish();
}

#[test]
fn any_process_may_be_killed_and_all_at_once() {
    survives(
        Cluster::start(3, 2),
        &[Fault::KillLeader, Fault::KillFollower, Fault::KillExecutor, Fault::KillEverything],
    );
}

#[test]
fn a_frozen_leader_or_executor_does_no_harm_when_it_wakes() {
    survives(Cluster::start(3, 2), &[Fault::FreezeLeader, Fault::FreezeExecutor]);
}

#[test]
fn drivers_of_five_may_lose_their_disks_one_after_another() {
    survives(Cluster::start(5, 1), &[Fault::LoseDisk, Fault::LoseDisk]);
}

#[test]
fn executors_come_and_go() {
    survives(Cluster::start(1, 1), &[Fault::ScaleTo(4), Fault::ScaleTo(2)]);
}

/// `make chaos` runs this with `TIDEWHEEL_FAULTS=200`. `TIDEWHEEL_SEED` sets the first job's seed.
#[test]
fn a_seeded_series_of_faults_loses_and_repeats_no_row() {
    let setting = |name, default| std::env::var(name).map_or(default, |value| value.parse().unwrap());
    let (faults, first_seed) = (setting("TIDEWHEEL_FAULTS", 2), setting("TIDEWHEEL_SEED", 1));
    let (mut struck, mut rows) = (BTreeMap::<_, usize>::new(), 0);
    for (done, seed) in (0..faults).step_by(FAULTS_PER_JOB).zip(first_seed as u64..) {
        let count = FAULTS_PER_JOB.min(faults - done);
        let (kinds, compared) = chaos::series(Cluster::start(3, 2), &chaos::aggregate_and_join(), seed, count);
        kinds.into_iter().for_each(|(kind, times)| *struck.entry(kind).or_default() += times);
        rows += compared;
    }
    println!("{faults} faults, and all {rows} rows equal a clean run's: {struck:?}");
}
