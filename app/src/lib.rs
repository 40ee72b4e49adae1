//! A stream processor that gives Spark Structured Streaming's results from one binary.
