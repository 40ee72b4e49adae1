//! The layout and encoding of stored state.
