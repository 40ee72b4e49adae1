//! Durable files in a folder or an object store.
//!
//! A [`Location`] names a file or a folder, and every operation starts from one. All of them block, and
//! may be called from any thread that is not running async tasks.
//!
//! - A local path goes straight to `std::fs`. A write returns once the file, its name and every folder
//!   made for it have been synced.
//! - `s3://`, `az://` and `gs://` go through `object_store`, on a small runtime that starts on first use.
//!   Credentials and endpoints come from the environment.
//!
//! An error names the place and the cause. A fault of the network is [`Transient`](tidewheel_error::ErrorKind).

mod bucket;
mod file;
mod local;
mod location;
mod remote;

#[cfg(test)]
mod tests;

pub use bucket::amazon_credentials;
pub use file::{FileReader, FileWriter};
pub use location::{Entry, Location};
