"""`ssm track PORT --live`, against a pseudo-terminal that plays a DWM1001."""

import json
import os
import queue
import select
import signal
import subprocess
import sys
import threading
import time

import numpy as np
import pytest

from ssm.logs import LogError, read_log
from tests.logs.files import CORNERS

pty = pytest.importorskip("pty")
PATIENCE = 120


class Device:
    """Its shell wakes at two returns, and `lec` starts and stops its ranging."""

    def __init__(self, link, ranging=False):
        self._own, self._port = pty.openpty()
        self.link, self.ranging, self.received, self._on = link, ranging, b"", True
        link.symlink_to(os.ttyname(self._port))
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        ranges = np.linalg.norm(CORNERS - [3, 2], axis=1)
        rng, echoing = np.random.default_rng(0), True
        while self._on:
            # Until a program has the port, its line discipline would echo.
            echoing = echoing and pty.tty.tcgetattr(self._port)[3] & pty.tty.ECHO
            if select.select([self._own], [], [], 0.05)[0]:
                self.received += os.read(self._own, 1)
                self.ranging ^= self.received.startswith(b"\r\r") and self.received.endswith(
                    b"lec\r"
                )
            elif self.ranging and not echoing:
                each = zip(CORNERS, ranges + rng.normal(0, 0.03, 4), strict=True)
                cells = [
                    f"AN{j},100{j},{x:.2f},{y:.2f},0.00,{r:.2f}"
                    for j, ((x, y), r) in enumerate(each)
                ]
                os.write(self._own, f"DIST,4,{','.join(cells)}\r\n".encode())

    def unplug(self):
        self._on = False
        self._thread.join()
        self.link.unlink()
        os.close(self._own)
        os.close(self._port)


def lines_of(stream):
    lines = queue.Queue()
    threading.Thread(target=lambda: [*map(lines.put, stream), lines.put("")], daemon=True).start()
    return lines


def until(lines, text):
    said = []
    while text not in (line := lines.get(timeout=PATIENCE)):
        assert line, said
        said.append(line)
    return line


def test_a_device_is_started_followed_through_a_pulled_cable_and_summed_up(tmp_path):
    device, picture = Device(tmp_path / "ttyACM0"), tmp_path / "now.png"
    flags = f"--live --baud 115200 --send lec --height 0 --format jsonl --plot {picture}".split()
    command = [sys.executable, "-m", "ssm", "track", str(device.link), *flags]
    with subprocess.Popen(command, stdout=-1, stderr=-1, text=True) as run:
        try:
            rows, said = lines_of(run.stdout), lines_of(run.stderr)
            first = json.loads(until(rows, '"x"'))
            assert (first["x"], first["y"]) == pytest.approx((3, 2), abs=0.2)
            device.unplug()
            assert device.received == b"\r\rlec\r"
            until(said, "was lost")
            # It comes back still ranging, so that the command first stops it.
            device, back = Device(device.link, ranging=True), time.time()
            until(said, "is back")
            while json.loads(until(rows, '"x"'))["t"] < back + 6:
                pass
            assert device.received == b"\r\rlec\rlec\r" and picture.exists()
            run.send_signal(signal.SIGINT)
            until(said, "Accuracy:")
            assert run.wait(PATIENCE) == 130
        finally:
            run.kill()
            device.unplug()


def test_a_port_is_not_read_whole(tmp_path):
    device = Device(tmp_path / "ttyUSB0")
    with pytest.raises(LogError, match=r"serial port, which never ends\. Follow it with --live"):
        read_log(device.link)
    device.unplug()
