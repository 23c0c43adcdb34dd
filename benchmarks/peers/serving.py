"""A peer answers calls of its functions, as lines of JSON, for as long as its standard input is open."""

import json
import sys
from collections.abc import Callable
from typing import Any


def serve(*functions: Callable[..., Any]) -> None:
    by_name, answers, sys.stdout = {function.__name__: function for function in functions}, sys.stdout, sys.stderr
    for line in sys.stdin:
        name, arguments = json.loads(line)
        print(json.dumps(by_name[name](*arguments), default=lambda array: array.tolist()), file=answers, flush=True)
