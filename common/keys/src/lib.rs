//! Key encoding, key groups and the hash table that state is built on.
