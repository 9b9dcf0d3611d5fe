"""What signals ask of a service. It imports little, so that it can listen from the very start."""

import os
import signal
from collections.abc import Callable


class Signals:
    """Whether a stop or a reload has been asked for."""

    def __init__(self) -> None:
        self.wants_reload = False
        self.wants_stop = False
        # Until it is set nothing has been opened, so there is nothing to put in order.
        self.wake: Callable[[], object] | None = None

    def listen(self) -> None:
        """Install the handlers.

        Not in the event loop, which does not last as long as the process.
        """
        signal.signal(signal.SIGHUP, self._reload)
        signal.signal(signal.SIGINT, self._stop)
        signal.signal(signal.SIGTERM, self._stop)

    def _reload(self, number: int, frame: object) -> None:
        self.wants_reload = True
        if self.wake:
            self.wake()

    def _stop(self, number: int, frame: object) -> None:
        if self.wants_stop:
            os._exit(128 + number)  # The default action would do nothing to a container's PID 1.
        if not self.wake:
            os._exit(0)
        self.wants_stop = True
        self.wake()


signals = Signals()
