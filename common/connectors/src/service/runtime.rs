//! Runs an asynchronous client behind the connectors' blocking traits.

use tidewheel_error::Result;
use tokio::runtime;

/// A runtime with no thread of its own. Unlike Tokio's, it may be dropped inside another.
pub(crate) struct Runtime(Option<runtime::Runtime>);

impl Runtime {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self(Some(runtime::Builder::new_current_thread().enable_all().build()?)))
    }

    /// Runs `future` to its end, and meanwhile whatever was spawned on this runtime.
    pub(crate) fn block_on<T>(&self, future: impl Future<Output = T>) -> T {
        self.0.as_ref().expect("the runtime is there until it is dropped").block_on(future)
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        if let Some(runtime) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}
