"""Run one command to its end and report its wall time, output and peak memory."""

import os
import subprocess
import tempfile
import threading
import time
from dataclasses import dataclass
from pathlib import Path

POLL_SECONDS = 0.5


@dataclass
class Measurement:
    seconds: float
    peak_mb: float
    stdout: str


def session_peaks_kb(session: int) -> dict[int, int]:
    """The kernel's high-water mark of resident memory for each live process of a session."""
    peaks = {}
    for entry in Path("/proc").glob("[0-9]*"):
        try:
            if os.getsid(int(entry.name)) == session:
                status = (entry / "status").read_text()
                peaks[int(entry.name)] = int(status.split("VmHWM:")[1].split()[0])
        except (OSError, IndexError):
            continue  # It ended while it was being read.
    return peaks


def measure(command: list[str], folder: Path) -> Measurement:
    """The peak is that of the largest process: a JVM is no waited-for child, so it is polled."""
    peaks: dict[int, int] = {}
    done = threading.Event()
    with tempfile.TemporaryFile("w+") as out, tempfile.TemporaryFile("w+") as err:
        started = time.monotonic()
        child = subprocess.Popen(command, cwd=folder, stdout=out, stderr=err, start_new_session=True)

        def poll() -> None:
            while not done.wait(POLL_SECONDS):
                peaks.update(session_peaks_kb(child.pid))

        poller = threading.Thread(target=poll)
        poller.start()
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.monotonic() - started
        done.set()
        poller.join()
        out.seek(0)
        err.seek(0)
        if status != 0:
            raise SystemExit(f"{' '.join(command)} failed:\n{err.read()[-2000:]}")
        return Measurement(seconds, max([usage.ru_maxrss, *peaks.values()]) / 1024, out.read())
