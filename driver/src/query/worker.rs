//! A thread that owns a value, and does to it what it is sent.

use std::sync::mpsc;
use std::time::Duration;

use tidewheel_error::{Context, Result};

/// Compiling recurses as deep as SQL may nest. Only the part of a stack that is used takes memory.
const STACK_BYTES: usize = 64 << 20;

type Task<T> = Box<dyn FnOnce(&mut T) + Send>;

pub(super) struct Worker<T> {
    tasks: mpsc::Sender<Task<T>>,
    /// Closes when the value has been dropped.
    finished: mpsc::Receiver<()>,
}

impl<T: 'static> Worker<T> {
    pub fn start(name: &str, make: impl FnOnce() -> T + Send + 'static) -> Result<Self> {
        let (tasks, queue) = mpsc::channel::<Task<T>>();
        let (finishing, finished) = mpsc::channel();
        spawn_thread(name, move || {
            let mut value = make();
            queue.into_iter().for_each(|task| task(&mut value));
            drop(value);
            drop(finishing);
        })?;
        Ok(Self { tasks, finished })
    }

    pub fn send(&self, task: impl FnOnce(&mut T) + Send + 'static) {
        // Tasks catch the panics of what they call, so the thread outlives its sender.
        let _ = self.tasks.send(Box::new(task));
    }

    /// Waits for all that was sent to be done.
    pub fn finish(self, limit: Option<Duration>) {
        drop(self.tasks);
        let _ = self.finished.recv_timeout(limit.unwrap_or(Duration::MAX));
    }
}

/// Starts a thread that nobody joins.
pub(crate) fn spawn_thread(name: &str, body: impl FnOnce() + Send + 'static) -> Result<()> {
    let builder = std::thread::Builder::new().name(name.to_owned()).stack_size(STACK_BYTES);
    builder.spawn(body).map(drop).at(|| "cannot start a thread")
}
