"""A serial port as a stream of whole lines, which outlives its cable being pulled."""

import os
import re
import stat
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from ssm.core.errors import refusal
from ssm.logs._limits import MAX_LINE_BYTES
from ssm.logs._wording import WARNING

LISTEN, RETRY, BETWEEN_BYTES = 1.0, 0.5, 0.02
"""In seconds: the wait before and after waking a device, between tries to open its port, and
between the letters of a command, since a DWM1001's shell drops those that come faster."""
QUIET = 3.0
"""A device that has been silent so long after its command is taken to have been stopped by it."""


def is_port(source: object) -> bool:
    if not isinstance(source, str | os.PathLike):
        return False
    if re.fullmatch(r"(?i)(?:\\\\\.\\)?COM\d+", path := os.fspath(source)):
        return not os.path.isfile(path)
    with suppress(OSError, ValueError):
        device = stat.S_ISCHR(os.stat(path).st_mode) and not path.startswith(
            ("/dev/std", "/dev/fd")
        )
        return device and bool(re.search(r"tty|/pts/|/cu[.a]|rfcomm", os.path.realpath(path)))
    return False


class Port:
    """Reads as a file does, but never ends. It sends the device nothing but its `commands`."""

    def __init__(
        self, name: str, baud: int, commands: Sequence[str], report: Callable[[str], object]
    ) -> None:
        self.name, self._baud, self._commands, self._report = name, baud, commands, report
        self._rest, self._again = b"", float("inf")
        self._line: Any = None
        try:
            self._open()
        except (OSError, ValueError) as error:
            cause = f"the port cannot be opened ({error})"
            remedy = "Check its name and --baud, that you may use it, and that nothing else has it"
            raise refusal(name, None, cause, remedy) from None

    def _open(self) -> None:
        import serial

        self._line, self._rest = serial.Serial(self.name, self._baud, timeout=0.1), b""
        if self._commands:
            time.sleep(LISTEN)
            # A DWM1001's commands toggle, so one that was running already is now stopped.
            running = bool(self._line.in_waiting)
            self._type("\r\r")
            time.sleep(LISTEN)
            self._send()
            self._again = time.monotonic() + QUIET if running else float("inf")

    def _type(self, text: str) -> None:
        for byte in text.encode():
            self._line.write(bytes([byte]))
            time.sleep(BETWEEN_BYTES)

    def _send(self) -> None:
        for command in self._commands:
            self._type(command + "\r")
            time.sleep(10 * BETWEEN_BYTES)

    def _reconnect(self, error: OSError) -> None:
        self._report(f"{WARNING}{self.name} was lost ({error}). Waiting for it to come back.")
        while True:
            self.close()
            time.sleep(RETRY)
            with suppress(OSError):
                self._open()
                self._report(f"{self.name} is back.")
                return

    def read(self, size: int = -1) -> bytes:
        """Wait for whole lines. One that a lost connection cuts short is dropped."""
        while True:
            try:
                data = self._line.read(self._line.in_waiting or 1)
                if self._again < (now := time.monotonic()) and not data:
                    self._again = float("inf")
                    self._send()
                elif data and self._again < now + QUIET / 2:  # More than the command's own echo.
                    self._again = float("inf")
            except OSError as error:
                self._reconnect(error)
                continue
            self._rest += data.replace(b"\0", b"")
            end = max(self._rest.rfind(b"\n"), self._rest.rfind(b"\r")) + 1
            if end := len(self._rest) if len(self._rest) > MAX_LINE_BYTES else end:
                lines, self._rest = self._rest[:end], self._rest[end:]
                return bytes(lines)

    def close(self) -> None:
        with suppress(OSError):
            self._line.close()
