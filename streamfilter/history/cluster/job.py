"""One command's work on a cluster. Every step leaves its result in a shared folder, and is not done twice."""

import hashlib
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from streamfilter.core.errors import InputError
from streamfilter.core.settings import Settings
from streamfilter.history.cluster.shards import Split, split
from streamfilter.market.market import Market
from streamfilter.models.parameters import Parameters
from streamfilter.storage.places import Place
from streamfilter.storage.ticks.source import Source

WORK_FOLDER = ".streamfilter-work"
_PATIENCE = 60  # seconds, for a first worker
_SHARDS_PER_THREAD, _MOST_SHARDS = 4, 256  # symbols are far from equally busy


class Plan(NamedTuple):
    """All that a task needs."""

    folder: Place
    split: Split
    settings: Settings
    parameters: Parameters | None
    options: Any  # the command's own
    source: dict[str, Any]  # its account
    release: str


@cache
def _release() -> str:
    sources = sorted(Path(__file__).parents[2].rglob("*.py"))
    return hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()


def _run_task(folder: Place, task: Callable[[Plan, int], Any], number: int) -> None:
    if not (folder / "plan").exists():
        raise InputError(f"a worker cannot see {folder.path}: give --work a folder or URI that all machines share")
    if (plan := pickle.loads((folder / "plan").read())).release != _release():
        raise InputError("a worker has another release of streamfilter: install this one on all machines")
    (folder / f"{task.__name__}-{number}").write(pickle.dumps(task(plan, number)))


class Job:
    def __init__(self, client: Any, plan: Plan, resumed: bool) -> None:
        self._client, self.plan, self.resumed = client, plan, resumed

    def each(
        self, task: Callable[[Plan, int], Any], numbers: Iterable[int], progress: Callable[[float], None]
    ) -> list[Any]:
        """The task's results. Dask gives a dead worker's tasks to another."""
        from distributed import CancelledError, KilledWorker, as_completed

        results = {number: self.plan.folder / f"{task.__name__}-{number}" for number in numbers}
        left = [number for number, place in results.items() if not place.exists()]
        futures = [self._client.submit(_run_task, self.plan.folder, task, number, pure=False) for number in left]
        for done, future in enumerate(as_completed(futures, loop=self._client.loop), len(results) - len(left) + 1):
            try:
                future.result()
            except KilledWorker:
                raise ChildProcessError("one task has killed several workers: have they enough memory?") from None
            except CancelledError:
                raise ConnectionError("the cluster has gone; the same command resumes the job") from None
            future.release()
            progress(done / len(results))
        return [pickle.loads(place.read()) for place in results.values()]

    def account(self, parts: Iterable[dict[str, Any]]) -> dict[str, Any]:
        """Of all symbols, from the shards' accounts."""
        entries = {symbol: entry for part in parts for symbol, entry in part["symbols"].items()}
        (market := Market(self.plan.settings)).count_dropped(self.plan.split.dropped)
        return market.account(dict(sorted(entries.items()))) | self.plan.source


@contextmanager
def _client_of(address: str) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--cluster needs Dask: pip install 'streamfilter[cluster]'") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except ValueError as error:
        raise InputError(f"--cluster: {address!r} is not an address such as tcp://host:8786 ({error})") from None
    except OSError:
        raise ConnectionError(f"no Dask scheduler answers at {address}") from None
    with client:
        try:
            client.wait_for_workers(1, _PATIENCE)
        except TimeoutError:
            raise ConnectionError(f"the scheduler at {address} has had no worker for {_PATIENCE} s") from None
        yield client


@contextmanager
def job_on(
    address: str,
    work: Place,
    source: Source,
    settings: Settings,
    parameters: Parameters | None,
    options: Any,
    reading: Callable[[Callable[..., Split]], Split],
) -> Iterator[Job]:
    """The job's folder is named after all that its results depend on, and goes once the block has succeeded."""
    market = Market(settings, parameters)
    is_joint = market.parameters.uses_factors(settings)  # the factor model needs all symbols in one engine
    choices = repr((_release(), source.fingerprint(), settings, options)).encode() + market.parameters.encode()
    folder = work / hashlib.sha256(choices).hexdigest()[:20]
    with _client_of(address) as client:
        if resumed := (folder / "plan").exists():
            plan = pickle.loads((folder / "plan").read())
        else:
            shards = 1 if is_joint else min(_SHARDS_PER_THREAD * sum(client.nthreads().values()), _MOST_SHARDS)
            found = reading(lambda batches: split(batches, folder / "trades", max(shards, 1)))
            plan = Plan(folder, found, settings, parameters, options, source.account(), _release())
            (folder / "plan").write(pickle.dumps(plan))
        yield Job(client, plan, resumed)
    folder.remove()
    with suppress(OSError):
        if work.path.endswith(WORK_FOLDER) and work.is_empty():
            work.remove()
