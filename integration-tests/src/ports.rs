//! Loopback ports that no other test will take.

use std::fs::File;
use std::net::TcpListener;
use std::ops::Range;
use std::sync::Mutex;

/// Below the range from which the kernel gives ports to outgoing connections, so that a port stays free
/// while the server that owns it restarts.
const PORTS: Range<u16> = 20_000..32_000;
const BLOCK: u16 = 200;

/// The blocks that this process has locked against other test processes, and what is left of the last.
static CLAIMED: Mutex<(Vec<File>, Range<u16>)> = Mutex::new((Vec::new(), 0..0));

/// A port that is free now, and is never given out again while this process lives.
pub fn free_port() -> u16 {
    let (locks, left) = &mut *CLAIMED.lock().expect("no thread panicked while it took a port");
    loop {
        if let Some(port) = left.find(|&port| TcpListener::bind(("127.0.0.1", port)).is_ok()) {
            return port;
        }
        let (lock, start) = PORTS.step_by(BLOCK.into()).find_map(claim).expect("a block of ports is free");
        locks.push(lock);
        *left = start..start + BLOCK;
    }
}

/// `127.0.0.1:` and a [`free_port`].
pub fn free_address() -> String {
    format!("127.0.0.1:{}", free_port())
}

fn claim(start: u16) -> Option<(File, u16)> {
    let lock = File::create(std::env::temp_dir().join(format!("tidewheel-test-ports-{start}.lock"))).ok()?;
    lock.try_lock().ok().map(|()| (lock, start))
}
