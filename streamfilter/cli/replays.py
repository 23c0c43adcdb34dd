"""What `replay` runs: files through a new engine, or a state folder as its daemon ran it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from streamfilter.cli import display
from streamfilter.engine import Block, Engine
from streamfilter.errors import InputError
from streamfilter.files.source import Source
from streamfilter.journal.entries import Faults
from streamfilter.journal.folder import StateFolder, is_state_folder
from streamfilter.journal.player import Player
from streamfilter.journal.versions import Versions
from streamfilter.models.parameters import Parameters, load_parameters
from streamfilter.settings import Settings


class FileReplay:
    def __init__(self, paths: Sequence[Path], settings: Settings, parameters: Parameters | None) -> None:
        self.engine, self._paths = Engine(settings, parameters), paths
        self.uses_factors, self._source = self.engine.factors is not None, Source(paths, settings.timezone)

    def blocks(self, report: Callable[[float], None]) -> Iterator[list[Block]]:
        yield from self.engine.process_all(self._source.batches(report))
        display.require_time_order(self.engine.market.account(), self._paths)

    def account(self) -> dict[str, Any]:
        return self.engine.market.account() | self._source.account()


class JournalReplay:
    def __init__(self, folder: StateFolder, uses_factors: bool) -> None:
        self._folder, self.uses_factors, self._faults = folder, uses_factors, Faults.none()
        self._first, checkpoint = folder.start(self._faults, latest=False)
        self._player = Player(checkpoint)
        self.engine.market.restart_account()

    @property
    def engine(self) -> Engine:
        return self._player.engine

    def blocks(self, report: Callable[[float], None]) -> Iterator[list[Block]]:
        for share, table in self._folder.tables(self._first, self._faults):
            yield from self._player.play(table, self._faults)
            report(share)

    def account(self) -> dict[str, Any]:
        assumed = [f"the daemon's state before segment {self._first}, the oldest that is kept"] * (self._first > 1)
        lost = [f"{cause}; later rows may differ from the daemon's" for cause in self._faults.damaged_records]
        files = [{"path": str(self._folder.path), "format": "state", "assumed": assumed}]
        return self.engine.market.account() | {"files": files, "skipped": self._faults.damaged_checkpoints + lost}


def replay_of(
    paths: Sequence[Path], params: Path | None, chosen: dict[str, Any], given: set[str]
) -> FileReplay | JournalReplay:
    settings, parameters = Settings(**chosen), load_parameters(params) if params else None
    if len(paths) > 1 or not is_state_folder(paths[0]):
        return FileReplay(paths, settings, parameters)
    if not (versions := Versions(folder := StateFolder(paths[0]).checked())).setup:
        raise InputError(f"{folder.path}: the journal is empty")
    own_settings, own = versions.setup.opened()
    spelt_out = replace(own_settings, bin=own.bin_ns, tick_bin=own.tick_bin_ns, merge=own.merge_ns)
    changed = {name: chosen[name] for name in given & chosen.keys() if chosen[name] != getattr(spelt_out, name)}
    if not changed and parameters in (None, own):
        return JournalReplay(folder, own.uses_factors(own_settings))
    display.warn("the options differ from the daemon's, so its trades are replayed like a file's and the rows differ")
    ticks = {symbol: listing.tick for symbol, listing in versions.listings.items() if listing.tick}
    base = own_settings if parameters else replace(spelt_out, ticks=ticks | own_settings.ticks)
    return FileReplay(paths, replace(base, **changed), parameters)
