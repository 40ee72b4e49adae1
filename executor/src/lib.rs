//! Tasks, shuffle, operators and keyed state.
