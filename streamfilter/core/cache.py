"""Where machine code and trading calendars are kept between runs."""

import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def cache_folder() -> str | None:
    """The first place that can be written, or None."""
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    beside_the_package = str(Path(__file__).parents[1] / "__pycache__")
    for parent in filter(None, (os.environ.get("NUMBA_CACHE_DIR"), beside_the_package, user_cache)):
        with suppress(OSError):
            (place := Path(parent, "streamfilter")).mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=place).close()
            return str(place)
    return None
