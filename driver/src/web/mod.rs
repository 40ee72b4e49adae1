//! What people and monitoring systems see of a driver.
//!
//! Everything here is a pure function of one `ClusterStatus`: JSON in Spark's shapes, Prometheus metrics and
//! a diagnosis in plain words. [`WebServer`] serves those and the page in `page/`, which polls the JSON. The
//! command line calls the same functions, so the page and `status` never disagree.

mod diagnosis;
mod metrics;
mod progress;
mod server;
mod status;
#[cfg(test)]
mod tests;
mod words;

pub use diagnosis::diagnose;
pub use progress::progress_json;
pub use server::WebServer;
pub use status::{Detail, cluster_json, driver_role, job_json, state_name};
pub use words::{counted, instant};
