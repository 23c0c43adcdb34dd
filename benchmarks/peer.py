"""Other packages, each in an environment and a process of its own, since their requirements clash."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

_SCRIPTS = Path(__file__).with_name("peers")


def keep_to_one_core() -> None:
    """This process, and all that it starts."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


class Peer:
    def __init__(self, name: str) -> None:
        """The first use installs it."""
        home, wanted = Path(sys.prefix, "peers", name), _SCRIPTS / f"{name}.txt"
        if not (done := home / wanted.name).exists() or done.read_text() != wanted.read_text():
            subprocess.run([sys.executable, "-m", "venv", "--clear", home], check=True)
            subprocess.run([home / "bin/python", "-m", "pip", "install", "--quiet", "-r", wanted], check=True)
            done.write_text(wanted.read_text())
        command = [home / "bin/python", "-W", "ignore", _SCRIPTS / f"on_{name}.py"]
        self._process = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)

    def __call__(self, function: str, *arguments: Any) -> Any:
        print(json.dumps([function, arguments], default=lambda x: x.tolist()), file=self._process.stdin, flush=True)
        return json.loads(self._process.stdout.readline() or sys.exit(f"the peer failed in {function}"))
