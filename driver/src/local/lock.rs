//! Keeping a second process out, in a way that a killed one cannot leave stuck.

use std::fs::{File, TryLockError};
use std::path::Path;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use tidewheel_error::{Context, Error, Result};
use tidewheel_storage::Location;

const NAME: &str = ".lock";
/// A process that has just been killed may hold its file lock a moment longer.
const FILE_PATIENCE: Duration = Duration::from_millis(300);
/// How often a lease is rewritten, and how long one must stand unchanged to be taken for abandoned.
const LEASE_RENEWAL: Duration = Duration::from_secs(1);
const LEASE_PATIENCE: Duration = Duration::from_secs(4);

/// A folder, held by this process until this is dropped.
pub(crate) enum Lock {
    /// The kernel's lock on a local file, which ends with the process.
    File(#[expect(dead_code, reason = "it is held for its lock")] File),
    /// An object that is rewritten as long as the process lives. It only spares the user a fight between two
    /// runs: it is the manifest that keeps one which was merely slow from committing.
    Lease(Option<(mpsc::Sender<()>, JoinHandle<()>)>),
}

impl Lock {
    /// Refuses a folder that is in use, and writes nothing. Where that is possible, it also takes the lock.
    pub fn check(folder: &Location) -> Result<Option<Self>> {
        let file = folder.join(NAME);
        if let Some(path) = file.as_local() {
            return path.exists().then(|| lock_file(folder, path)).transpose();
        }
        let (first, started) = (file.read_if_exists()?, Instant::now());
        while first.is_some() && started.elapsed() < LEASE_PATIENCE {
            std::thread::sleep(LEASE_RENEWAL / 4);
            match file.read_if_exists()? {
                None => break,
                later if later != first => return Err(in_use(folder)),
                _ => {}
            }
        }
        Ok(None)
    }

    /// Takes a folder that has passed the [`check`](Self::check), and makes it if need be.
    pub fn take(folder: &Location) -> Result<Self> {
        let file = folder.join(NAME);
        if let Some(path) = file.as_local() {
            file.write_if_absent(&[])?;
            return lock_file(folder, path);
        }
        let renew = |file: &Location| file.write(uuid::Uuid::new_v4().to_string().as_bytes());
        renew(&file)?;
        let (stop, stopped) = mpsc::channel();
        let renewer = std::thread::Builder::new().name("lease".into()).spawn(move || {
            // If either fails, the lease runs out by itself.
            while stopped.recv_timeout(LEASE_RENEWAL) == Err(mpsc::RecvTimeoutError::Timeout) {
                let _ = renew(&file);
            }
            let _ = file.delete();
        })?;
        Ok(Self::Lease(Some((stop, renewer))))
    }
}

impl Drop for Lock {
    fn drop(&mut self) {
        if let Self::Lease(lease) = self
            && let Some((stop, renewer)) = lease.take()
        {
            drop(stop);
            let _ = renewer.join();
        }
    }
}

fn lock_file(folder: &Location, path: &Path) -> Result<Lock> {
    let cannot = || format!("cannot lock {}", path.display());
    let (file, started) = (File::options().write(true).open(path).at(cannot)?, Instant::now());
    loop {
        match file.try_lock() {
            Ok(()) => return Ok(Lock::File(file)),
            Err(TryLockError::Error(error)) => return Err(error).at(cannot),
            Err(TryLockError::WouldBlock) if started.elapsed() > FILE_PATIENCE => return Err(in_use(folder)),
            Err(TryLockError::WouldBlock) => std::thread::sleep(FILE_PATIENCE / 30),
        }
    }
}

/// The refusal of a folder that another process holds.
pub(crate) fn in_use(folder: &Location) -> Error {
    Error::refused(format_args!("{folder} is in use: it is locked by another process that is already running"))
}
