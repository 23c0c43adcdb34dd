"""The history of the parameters, which the journal holds, and requests to go back in it."""

import time
from collections.abc import Collection
from pathlib import Path
from typing import Any

import msgspec

from streamfilter.core.atomic import staged
from streamfilter.core.calendar import Calendar
from streamfilter.core.errors import InputError, require_version
from streamfilter.core.snapshots import Tree
from streamfilter.market.tape import STREAMS
from streamfilter.models.parameters import FACTORS, Parameters, parameters_from
from streamfilter.storage.journal.entries import Faults, Fit, Listing, Setup
from streamfilter.storage.journal.folder import StateFolder
from streamfilter.storage.journal.segments import notes_in

_REQUEST_VERSION = 1


class _Request(msgspec.Struct):
    format: str
    version: int
    fits: msgspec.Raw


class Versions:
    """As far back as the journal is kept. It reads only the notes."""

    def __init__(self, folder: StateFolder) -> None:
        self._folder, faults = folder, Faults.none()
        self.setup: Setup | None = None  # the latest
        self.listings: dict[str, Listing] = {}
        self.fits: list[Fit] = []
        self.oldest = 0
        self._at_first: list[Fit] = []
        self.first_segment, checkpoint = folder.start(faults, latest=False)
        if checkpoint and checkpoint["setup"]:
            self._start_from(checkpoint)
        for _, table in folder.tables(self.first_segment, faults, columns=["note"]):
            for _, note in notes_in(table):
                if isinstance(note, Setup):
                    self.setup = note
                elif isinstance(note, Listing):
                    self.listings[note.symbol] = note
                elif isinstance(note, Fit):
                    self.fits.append(note)
        self.latest = max([self.oldest, *(fit.version for fit in self.fits)])

    def in_force(self, version: int) -> dict[tuple[str, str], Fit]:
        if not max(self.oldest, 1) <= version <= self.latest:
            have = f"versions {max(self.oldest, 1)} to {self.latest}" if self.latest else "no parameters yet"
            raise InputError(f"{self._folder.path}: there is no version {version}; it has {have}")
        accepted = (fit for fit in (*self._at_first, *self.fits) if fit.parameters and fit.version <= version)
        return {(fit.symbol, fit.stream): fit for fit in accepted}

    def as_file(self, version: int) -> Parameters:
        fits, symbols = self.in_force(version), dict[str, Any]()
        for symbol, listing in self.listings.items():
            if own := {stream: fits[symbol, stream] for stream in STREAMS if (symbol, stream) in fits}:
                terms = {
                    "calendar": msgspec.to_builtins(listing.calendar),
                    "tick": own["ticks"].tick if "ticks" in own else None,
                }
                symbols[symbol] = terms | {stream: fit.parameters for stream, fit in own.items()}
        assert self.setup
        tree = self.setup.parameters | {"symbols": symbols}
        if FACTORS in fits and (shared := fits[FACTORS].parameters):
            tree["factors"] = {"model": shared["model"]}
        return parameters_from(tree, str(self._folder.path))

    def request_rollback(self, version: int, symbols: Collection[str]) -> tuple[Path | None, int]:
        """The file that asks the daemon for it, unless nothing would change, and the number of streams."""
        if strangers := [symbol for symbol in symbols if symbol not in self.listings]:
            raise InputError(f"{self._folder.path} has no symbol {strangers[0]!r}")
        then, now = self.in_force(version), self.in_force(self.latest)
        fits = [
            fit
            for key, fit in then.items()
            if fit.parameters != now[key].parameters
            and fit.tick == now[key].tick
            and fit.symbol in (symbols or [fit.symbol])
        ]
        if not fits:
            return None, 0
        path = self._folder.requests / f"{time.time_ns()}.json"
        request = _Request("streamfilter-rollback", _REQUEST_VERSION, msgspec.Raw(msgspec.json.encode(fits)))
        with staged([path], durable=True) as (draft,):
            draft.write_bytes(msgspec.json.encode(request))
        return path, len(fits)

    def _start_from(self, checkpoint: Tree) -> None:
        engine, self.oldest = checkpoint["engine"], checkpoint["version"]
        self.setup = msgspec.convert(checkpoint["setup"], Setup)
        market, ticks = engine["market"], engine["market"]["tapes"]["tick"].tolist()
        for symbol, calendar, tick in zip(market["symbols"], market["calendars"], ticks, strict=True):
            self.listings[symbol] = Listing(symbol, msgspec.convert(calendar, Calendar), tick or None)
        found = [(each["symbol"], each["stream"], each["tick"], each["parameters"]) for each in engine["streams"]]
        if engine["factors"] and engine["factors"]["schedule"]:
            found.append((*FACTORS, None, engine["factors"]["fitted"]))
        for symbol, stream, tick, tree in found:
            self._at_first.append(Fit(0, "", symbol, stream, "accepted", None, self.oldest, tick, tree))


def read_request(path: Path) -> list[Fit]:
    try:
        request = msgspec.json.decode(path.read_bytes(), type=_Request)
        require_version(path, request.version, _REQUEST_VERSION)
        return msgspec.json.decode(request.fits, type=list[Fit])
    except msgspec.DecodeError as error:
        raise InputError(f"{path}: not a request for a rollback: {error}") from None
