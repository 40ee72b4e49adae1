//! Kafka, through librdkafka.
//!
//! The source's driver half (`planner`) looks up offsets and cuts ranges from them. Its executor half (`reader`)
//! keeps a `cursor` on each partition from batch to batch. No consumer joins a group: the checkpoint alone says
//! what has been read.
//!
//! The sink produces straight from the executors, or for `exactly_once` stages the rows and has the driver send
//! each batch in one transaction. `exactly_once` is that protocol, and `transactions` runs it on a broker.

mod client;
mod cluster;
mod columns;
mod cursor;
mod exactly_once;
mod native;
mod offsets;
mod planner;
mod producer;
mod reader;
mod settings;
pub(crate) mod sink;
pub(crate) mod source;
mod subscription;
#[cfg(test)]
mod tests;
mod transactions;
