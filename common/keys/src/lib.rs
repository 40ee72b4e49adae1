//! Key encoding, key groups and the hash table that state is built on.
//!
//! A [`KeyCodec`] turns the key columns of each row into one byte string, such that two rows have the same
//! bytes exactly when Spark would group them together. [`Keys`] holds a column of those strings, and
//! [`KeyGroup::of`] says where each belongs. Both are part of the stored format, and a golden test pins them.
//!
//! A [`KeyTable`] gives each distinct key a small integer, by which operators index their columns of state.

mod codec;
mod decode;
mod encode;
mod group;
mod keys;
mod prefetch;
mod table;
#[cfg(test)]
mod tests;

pub use codec::KeyCodec;
pub use group::KeyGroup;
pub use keys::Keys;
pub use prefetch::prefetch;
pub use table::{ABSENT, KeyTable, Slot};
