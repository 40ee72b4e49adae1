use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{AsArray, Int64Array};
use arrow::datatypes::{DataType, Field, Int64Type};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};
use tidewheel_checkpoint::state;
use tidewheel_keys::{KeyGroup, Keys};
use tidewheel_proto::{Attempt, KeyGroupRange, Planned, StateChange, StateFile};
use tidewheel_storage::Location;

use super::*;
use crate::memory::MemoryPool;
use crate::time::{Clock, NEVER};

const KEY_GROUPS: u32 = 12;

/// By key: when it expires, and its value.
type Model = BTreeMap<Vec<u8>, (i64, i64)>;

fn chains(folder: &Location, number: u64, count: u32, files: &[StateFile]) -> Vec<(KeyGroupRange, Chain)> {
    let (attempt, memory) = (Attempt { term: 1, number }, MemoryPool::new(None));
    let store = Arc::new(Store { folder: folder.clone(), attempt, key_groups: KEY_GROUPS, memory });
    let values = vec![Field::new("n", DataType::Int64, true)].into();
    let spec = TableSpec::new("0-test".into(), Writes::Replace, TableClock::Batch, &values);
    let range = |index| KeyGroupRange { start: index * KEY_GROUPS / count, end: (index + 1) * KEY_GROUPS / count };
    (0..count).map(|index| (range(index), Chain::new(store.clone(), spec.clone(), range(index), files))).collect()
}

fn load(chains: &[(KeyGroupRange, Chain)], clock: &Clock) -> Model {
    let mut loaded = Model::new();
    for (_, chain) in chains {
        let visit = |rows: StateRows| {
            for (row, key) in rows.keys.iter().enumerate() {
                let value = rows.values[0].as_primitive::<Int64Type>().value(row);
                assert_eq!(loaded.insert(key.to_vec(), (rows.expiries[row], value)), None, "a row came twice");
            }
            Ok(())
        };
        chain.load(clock, visit).unwrap();
    }
    loaded
}

/// Replacements, removals, expiry, folds of both kinds and rescaling, against a map.
#[test]
fn stored_state_comes_back_under_any_partitioning_and_its_files_stay_few() {
    let scratch = tempfile::tempdir().unwrap();
    let folder = Location::parse("state", scratch.path()).unwrap();
    let mut random = StdRng::seed_from_u64(11);
    let (mut model, mut files) = (Model::new(), Vec::new());
    let mut running = chains(&folder, 0, 2, &files);
    let mut snapshots = 0;
    for batch in 0..300 {
        let clock = Clock::new(&Planned { batch, ..Default::default() }, 0);
        let mut changed = Model::new();
        for _ in 0..if batch % 40 == 0 { 5000 } else { 30 } {
            let key = format!("{:40}", random.random_range(0..8000)).into_bytes();
            let fresh = if key[39] % 2 == 0 { NEVER } else { batch as i64 + random.random_range(0..30) };
            let expiry = if random.random_bool(0.2) { REMOVED } else { model.get(&key).map_or(fresh, |old| old.0) };
            changed.insert(key, (expiry, random.random()));
        }
        model.extend(changed.clone());
        model.retain(|_, (expiry, _)| *expiry > batch as i64);
        let mut change = StateChange::default();
        for (range, chain) in &mut running {
            let owned = |key: &[u8]| (range.start..range.end).contains(&KeyGroup::of(key, KEY_GROUPS).0);
            let mut keys = Keys::default();
            let own = changed.iter().filter(|(key, _)| owned(key)).inspect(|(key, _)| keys.push(key));
            let (expiries, values): (Vec<i64>, Vec<i64>) = own.map(|(_, row)| *row).unzip();
            let rows = StateRows {
                slots: vec![0; keys.len()],
                keys,
                expiries,
                values: vec![Arc::new(Int64Array::from(values))],
            };
            chain.store(rows, &clock).unwrap();
            chain.commit(&clock, model.len() / 3, &mut change).unwrap();
        }
        snapshots += change.added.iter().filter(|file| file.name.contains("snapshot")).count();
        state::apply(&mut files, &change).iter().for_each(|name| folder.join(name).delete().unwrap());
        assert!(files.len() <= 4 * chain::LONGEST, "{} files after batch {batch}", files.len());
        if batch % 37 == 36 {
            running = chains(&folder, batch, random.random_range(1..=4), &files);
            assert!(load(&running, &clock) == model, "the state differs after batch {batch}");
        }
    }
    assert!(snapshots > 10, "only {snapshots} snapshots");
}

#[test]
fn expiries_give_exactly_what_is_due() {
    let mut random = StdRng::seed_from_u64(3);
    let (mut index, mut model) = (Expiries::default(), Vec::new());
    let mut now = -5_000_000;
    for round in 0..400 {
        for id in round * 20..(round + 1) * 20 {
            let expiry = now + random.random_range(-50..3000) * 1000 * if id % 9 == 0 { 100 } else { 1 };
            index.insert(expiry, id);
            model.push((expiry, id));
        }
        now += random.random_range(0..300) * 1000;
        let mut due = index.take_due(now);
        due.sort_unstable();
        assert_eq!(due, model.extract_if(.., |(expiry, _)| *expiry <= now).map(|(_, id)| id).collect::<Vec<_>>());
        assert_eq!(index.next(), model.iter().map(|(expiry, _)| *expiry).min());
    }
}
