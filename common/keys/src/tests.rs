use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::*;
use arrow::datatypes::{DataType, Field, Int32Type};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

use crate::*;

fn encode(columns: &[ArrayRef]) -> (KeyCodec, Keys) {
    let codec = KeyCodec::new(&columns.iter().map(|column| column.data_type().clone()).collect::<Vec<_>>());
    let keys = codec.encode(columns, columns[0].len()).unwrap();
    (codec, keys)
}

fn columns_of_every_kind() -> Vec<ArrayRef> {
    let numbers: ArrayRef = Arc::new(Int32Array::from(vec![Some(-2), None, Some(7)]));
    let mut map = MapBuilder::new(None, StringViewBuilder::new(), Int32Builder::new());
    map.keys().append_value("k");
    map.values().append_null();
    [true, false, true].into_iter().for_each(|valid| map.append(valid).unwrap());
    vec![
        numbers.clone(),
        Arc::new(StringViewArray::from(vec![Some("owl"), None, Some("a string too long for a cell")])),
        Arc::new(BooleanArray::from(vec![Some(true), None, Some(false)])),
        Arc::new(Float64Array::from(vec![Some(1.5), None, Some(0.0)])),
        Arc::new(TimestampMicrosecondArray::from(vec![Some(1), None, Some(-1)]).with_timezone("UTC")),
        Arc::new(Decimal128Array::from(vec![Some(258), None, Some(-5)])),
        Arc::new(BinaryArray::from(vec![Some(&[0u8][..]), None, Some(&[9; 200])])),
        Arc::new(ListArray::from_iter_primitive::<Int32Type, _, _>([Some(vec![Some(1), None]), None, Some(vec![])])),
        Arc::new(StructArray::from(vec![(Arc::new(Field::new("n", DataType::Int32, true)), numbers)])),
        Arc::new(map.finish()),
        Arc::new(NullArray::new(3)),
    ]
}

#[test]
fn the_stored_encoding_never_changes() {
    let hex =
        |column: ArrayRef| encode(&[column]).1.get(0).iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let encoded: Vec<_> = columns_of_every_kind().into_iter().map(hex).collect();
    let expected = [
        "01feffffff",
        "046f776c",
        "0101",
        "01000000000000f83f",
        "010100000000000000",
        "0102010000000000000000000000000000",
        "0200",
        "03010100000000",
        "0101feffffff",
        "02026b00",
        "00",
    ];
    assert_eq!(encoded, expected);
}

#[test]
fn the_stored_key_groups_never_change() {
    // xxh3 of the empty string is 0x2D06800538D394C2, and of "abc" 0x78AF5F94892F3950.
    assert_eq!(KeyGroup::of(b"", 256), KeyGroup(0x2D));
    assert_eq!(KeyGroup::of(b"abc", 256), KeyGroup(0x78));
    assert_eq!(KeyGroup::of(b"abc", 1 << 16), KeyGroup(0x78AF));
    assert_eq!(KeyGroup::of(b"abc", 3), KeyGroup(1));
}

#[test]
fn keys_decode_to_their_columns_whether_encoded_alone_or_together() {
    for offset in [0, 1] {
        let columns: Vec<_> = columns_of_every_kind().iter().map(|column| column.slice(offset, 3 - offset)).collect();
        let (codec, keys) = encode(&columns);
        let stored = Keys::from_array(&keys.to_array().unwrap());
        assert_eq!(codec.decode(stored.iter()).unwrap(), columns);
        for row in 0..keys.len() {
            let alone = columns.iter().flat_map(|column| encode(std::slice::from_ref(column)).1.get(row).to_vec());
            assert_eq!(alone.collect::<Vec<_>>(), keys.get(row));
        }
        assert!(codec.decode([&keys.get(0)[..2]].into_iter()).is_err());
    }
}

#[test]
fn zeros_are_one_key_and_so_are_nans() {
    let (_, keys) = encode(&[Arc::new(Float64Array::from(vec![0.0, -0.0, f64::NAN, -f64::NAN]))]);
    assert_eq!(keys.get(0), keys.get(1));
    assert_eq!(keys.get(2), keys.get(3));
    assert_ne!(keys.get(0), keys.get(2));
}

#[test]
fn the_table_agrees_with_a_map_and_stays_level() {
    let mut random = StdRng::seed_from_u64(7);
    let (mut table, mut model) = (KeyTable::<i64>::default(), HashMap::new());
    let (mut ids, mut added, mut found) = (Vec::new(), Vec::new(), Vec::new());
    for round in 0..200 {
        let mut keys = Keys::default();
        for _ in 0..300 {
            let number = round * 20 + random.random_range(0..200usize);
            keys.push(format!("{number:width$}", width = number % 24).as_bytes());
        }
        let slots: Vec<i64> = (0..keys.len()).map(|_| random.random_range(0..2)).collect();
        table.find(&keys, &slots, &mut found);
        let identity = |row: usize| (keys.get(row).to_vec(), slots[row]);
        (0..keys.len()).for_each(|row| assert_eq!(found[row], *model.get(&identity(row)).unwrap_or(&ABSENT)));
        table.intern(&keys, &slots, &mut ids, &mut added).unwrap();
        for (row, &id) in ids.iter().enumerate() {
            assert_eq!(added.contains(&(row as u32)), !model.contains_key(&identity(row)));
            assert_eq!(*model.entry(identity(row)).or_insert(id), id);
            assert_eq!((table.keys(&[id]).get(0).to_vec(), table.slot(id)), identity(row));
        }
        let gone: Vec<u32> = table.ids().filter(|_| random.random_bool(0.3)).collect();
        table.remove(&gone);
        model.retain(|_, id| !gone.contains(id));
        assert_eq!(table.len(), model.len());
    }
    assert!(table.id_limit() < 1500, "{} ids for {} keys", table.id_limit(), table.len());
}
