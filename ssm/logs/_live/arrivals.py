"""Reading in the background, so that lines are stamped on time and a pause can be noticed."""

import threading
from collections.abc import Iterable

from ssm.logs._log import Log

WAITING_ROWS = 20_000
"""With this many not yet taken, reading waits: a file comes faster than it is tracked."""


class Arrivals:
    """The logs that have come and are not yet taken."""

    def __init__(self, logs: Iterable[Log]) -> None:
        self._changed = threading.Condition()
        self._logs: list[Log] = []
        self._rows, self._ended = 0, False
        self._error: BaseException | None = None
        # A read from a silent pipe cannot be interrupted, so the thread must not hold up an exit.
        threading.Thread(target=self._read, args=(logs,), name="ssm-read", daemon=True).start()

    def _read(self, logs: Iterable[Log]) -> None:
        try:
            for log in logs:
                if not isinstance(log, Log):
                    raise TypeError(f"logs must yield Logs, as follow_log does, not {log!r}")
                with self._changed:
                    self._logs.append(log)
                    self._rows += len(log.times)
                    self._changed.notify_all()
                    self._changed.wait_for(lambda: self._rows < WAITING_ROWS or self._ended)
                    if self._ended:
                        return
        except BaseException as error:
            self._error = error
        finally:
            self.close()

    def take(self, seconds: float) -> list[Log] | None:
        """Return what has come, after waiting up to `seconds` for any; None after the end."""
        with self._changed:
            self._changed.wait_for(lambda: self._logs or self._ended, seconds)
            logs, self._logs, self._rows = self._logs, [], 0
            self._changed.notify_all()
            return None if self._ended and not logs else logs

    def check(self) -> None:
        """Raise whatever ended the reading."""
        if self._error:
            raise self._error

    def close(self) -> None:
        with self._changed:
            self._ended = True
            self._changed.notify_all()
