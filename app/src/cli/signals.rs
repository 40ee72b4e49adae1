//! Ctrl-C and SIGTERM ask for a clean stop.

use std::time::{Duration, Instant};

use tidewheel_error::{Context, Result};
use tokio::runtime::Handle;
use tokio::signal::unix::{SignalKind, signal};

/// What a shell reports for a process that Ctrl-C ended.
pub(super) const EXIT_INTERRUPTED: i32 = 130;

/// Wrappers such as `timeout` deliver one interruption twice. Those this close together count as one.
const SAME_INTERRUPTION: Duration = Duration::from_millis(250);

/// Catches both signals from now on. The future ends at the first, and a later Ctrl-C exits at once.
pub(super) fn stop_requested(runtime: &Handle) -> Result<impl Future<Output = ()> + Send + use<>> {
    let _runtime = runtime.enter();
    let catch = |kind| signal(kind).at(|| "cannot catch signals");
    let (mut interrupt, mut terminate) = (catch(SignalKind::interrupt())?, catch(SignalKind::terminate())?);
    // A file that outgrows `ulimit -f` then fails its write, with an error that names it, and does not kill us.
    drop(catch(SignalKind::from_raw(nix::libc::SIGXFSZ))?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
        let asked = Instant::now();
        tokio::spawn(async move {
            while interrupt.recv().await.is_some() {
                if asked.elapsed() > SAME_INTERRUPTION {
                    tracing::warn!("exiting at once; a batch that was not committed will run again");
                    std::process::exit(EXIT_INTERRUPTED);
                }
            }
        });
    })
}
