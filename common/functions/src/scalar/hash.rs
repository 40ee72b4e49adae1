//! `hash` and `xxhash64`: each value's hash is the seed for the next, through arrays, maps and structs.

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::datatypes::DataType;
use tidewheel_error::Result;
use xxhash_rust::xxh64::xxh64;

use crate::binding::MANY;
use crate::errors::refusal;
use crate::native::{Native, bits};
use crate::registry::Table;
use crate::rows::{Args, Row};
use crate::types::{self, BIGINT, BINARY, CALENDAR, INT, STRING};
use crate::{Binding, Expr, compare, lists};

const SEED: i64 = 42;

pub(super) const FUNCTIONS: Table = &[
    ("hash", |b| bind(b, INT, |bytes, seed| murmur3(bytes, seed as u32).into())),
    ("xxhash64", |b| bind(b, BIGINT, |bytes, seed| xxh64(bytes, seed as u64) as i64)),
];

type Hash = fn(&[u8], i64) -> i64;

fn bind(b: Binding<'_>, data_type: DataType, hash: Hash) -> Result<Expr> {
    b.arity(1, MANY)?;
    if b.arguments.iter().any(|value| types::contains(value.data_type(), &|part| matches!(part, DataType::Map(..)))) {
        let message = format!("`{}` cannot take a map, as equal maps may differ in order. Use `map_entries`", b.name);
        return Err(refusal("DATATYPE_MISMATCH.HASH_MAP_TYPE", message));
    }
    b.eager(data_type, move |args: &Args<'_>| {
        let mut hashes = vec![SEED; args.rows];
        for array in args.arrays()? {
            update(&compare::normalize(&array), &mut hashes, hash)?;
        }
        Ok(i64::array(hashes, None, args.data_type))
    })
}

/// Mixes each value that is not null into the hash at its position.
fn update(array: &ArrayRef, hashes: &mut [i64], hash: Hash) -> Result<()> {
    match array.data_type() {
        DataType::Struct(fields) => {
            (0..fields.len()).try_for_each(|field| update(&lists::field(array, field)?, hashes, hash))
        }
        // Every row's first element, then every row's second, and so on.
        DataType::List(_) => {
            let (list, offsets) = (array.as_list::<i32>(), lists::offsets(array));
            let mut rows: Vec<_> = (0..list.len()).filter(|&row| list.is_valid(row)).collect();
            for step in 0.. {
                rows.retain(|&row| step < lists::range(offsets, row).len());
                if rows.is_empty() {
                    break;
                }
                let positions = rows.iter().map(|&row| (lists::range(offsets, row).start + step) as u32).collect();
                let mut some: Vec<_> = rows.iter().map(|&row| hashes[row]).collect();
                update(&lists::gather(list.values(), &positions)?, &mut some, hash)?;
                rows.iter().zip(some).for_each(|(&row, value)| hashes[row] = value);
            }
            Ok(())
        }
        data_type => Args::with(array, data_type, |args| {
            args.visit(|row| {
                if let Some(row) = row {
                    hashes[row.index] = mix(row, data_type, hashes[row.index], hash);
                }
                Ok(())
            })
        }),
    }
}

#[inline]
fn mix(row: Row<'_>, data_type: &DataType, seed: i64, hash: Hash) -> i64 {
    match *data_type {
        STRING | BINARY => hash(row.bytes(0), seed),
        DataType::Float32 => hash(&(row.double(0) as f32).to_le_bytes(), seed),
        DataType::Float64 => hash(&row.double(0).to_le_bytes(), seed),
        DataType::Decimal128(..=18, _) => hash(&(row.decimal(0) as i64).to_le_bytes(), seed),
        // Java's `BigInteger.toByteArray`: the fewest bytes that hold the sign.
        DataType::Decimal128(..) => {
            let value = row.decimal(0);
            hash(&value.to_be_bytes()[((value ^ value >> 127).leading_zeros() as usize - 1) / 8..], seed)
        }
        CALENDAR => {
            let interval = row.interval(0);
            let of_time = hash(&(interval.nanoseconds / 1000).to_le_bytes(), seed);
            hash(&interval.months.to_le_bytes(), hash(&interval.days.to_le_bytes(), of_time))
        }
        _ if *data_type == DataType::Boolean || bits(data_type) <= 32 => {
            hash(&(row.long(0) as i32).to_le_bytes(), seed)
        }
        _ => hash(&row.long(0).to_le_bytes(), seed),
    }
}

/// Spark's 32-bit Murmur3. It differs from the standard one in taking each trailing byte as a whole signed word.
fn murmur3(bytes: &[u8], seed: u32) -> i32 {
    let (words, tail) = bytes.as_chunks::<4>();
    let words = words.iter().map(|word| u32::from_le_bytes(*word)).chain(tail.iter().map(|&byte| byte as i8 as u32));
    let mut hash = words.fold(seed, |hash, word| {
        let word = word.wrapping_mul(0xcc9e_2d51).rotate_left(15).wrapping_mul(0x1b87_3593);
        (hash ^ word).rotate_left(13).wrapping_mul(5).wrapping_add(0xe654_6b64)
    });
    hash ^= bytes.len() as u32;
    hash = (hash ^ hash >> 16).wrapping_mul(0x85eb_ca6b);
    hash = (hash ^ hash >> 13).wrapping_mul(0xc2b2_ae35);
    (hash ^ hash >> 16) as i32
}
