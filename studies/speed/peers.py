"""The peers of the speed benchmark, each in a virtual environment of its own."""

import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

from extremal.studies.speed.process import OUT, last_line
from extremal.studies.study import Log

# An install takes about a minute; this allows for a slow connection.
_INSTALL_SECONDS = 900


class Unavailable(Exception):
    """A peer could not be installed. The message gives the cause."""


@dataclass(frozen=True)
class Peer:
    """A pip package, and the file beside this one that drives it."""

    package: str
    version: str
    driver: str

    def __str__(self) -> str:
        return f"{self.package} {self.version}"


PYQLAW = Peer("pyqlaw", "0.2.3", "pyqlaw_driver.py")
ASSET = Peer("asset-asrl", "0.5.1", "asset_driver.py")


def _output(*command: str) -> str:
    try:
        done = subprocess.run(
            command,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=_INSTALL_SECONDS,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        raise Unavailable(str(error)) from None
    if done.returncode:
        raise Unavailable(last_line(done.stderr or done.stdout) or f"exit status {done.returncode}")
    return done.stdout.strip()


def _installed(peer: Peer, python: str) -> bool:
    ask = "import importlib.metadata, sys; print(importlib.metadata.version(sys.argv[1]))"
    try:
        return _output(python, "-I", "-c", ask, peer.package) == peer.version
    except Unavailable:
        return False


def prepare(peer: Peer, folder: Path, log: Log) -> list[str]:
    """The command that runs the peer's driver. Its environment under `folder` is made unless it is there."""
    home = folder.resolve() / f"{peer.package}-{peer.version}"
    python = str(home / "bin" / "python")
    if not _installed(peer, python):
        log(f"installing {peer} into {home}")
        _output(sys.executable, "-m", "venv", str(home))
        _output(python, "-I", "-m", "pip", "install", "--quiet", f"{peer.package}=={peer.version}")
    return [python, "-I", str(Path(__file__).with_name(peer.driver)), OUT]
