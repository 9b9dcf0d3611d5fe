"""`abegate` as a child process."""

import re
import subprocess
import sys
import time
from pathlib import Path

from gateway.common.errors import SetupError

_READY = re.compile(rb'INFO serving|"message": "serving')
_SECONDS = 60


class GatewayProcess:
    """One run of `abegate`, with its log."""

    def __init__(
        self, config: Path, *words: str, environment: dict[str, str] | None = None
    ) -> None:
        self.log = config.with_name("-".join((config.stem, *words)) + ".log")
        self._command = [sys.executable, "-P", "-m", "gateway", *words, "--config", str(config)]
        self._environment = environment
        self.start()

    def start(self) -> None:
        with self.log.open("ab") as log:
            before = log.tell()
            self.process = subprocess.Popen(
                self._command,
                stdin=subprocess.DEVNULL,
                stdout=log,
                stderr=log,
                env=self._environment,
            )
        deadline = time.monotonic() + _SECONDS
        try:
            while not _READY.search(self.log.read_bytes(), before):
                if self.process.poll() is not None or time.monotonic() > deadline:
                    said = self.log.read_bytes()[before:].decode()
                    raise SetupError(f"the gateway did not start: {said}", "put that right")
                time.sleep(0.02)
        except BaseException:
            self.kill()
            raise

    def stop(self) -> int:
        self.process.terminate()
        try:
            return self.process.wait(_SECONDS)
        finally:
            self.kill()

    def kill(self) -> None:
        self.process.kill()
        self.process.wait()
