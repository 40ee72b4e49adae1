//! gRPC services, log records and checkpoint manifests.
//!
//! The driver and the executors know each other only through these messages. The `.proto` files beside
//! this crate's source document them.

mod errors;
mod ids;
mod results;

#[allow(missing_docs, clippy::all, clippy::unwrap_used)]
mod generated {
    tonic::include_proto!("tidewheel");
}

pub use generated::*;
pub use ids::{BatchId, DRAINED_WATERMARK_MS};
