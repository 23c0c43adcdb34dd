"""The evaluate command."""

import time
from pathlib import Path
from typing import Any

import click

from streamfilter.cli import file_options, options
from streamfilter.settings import Settings


@click.command()
@options.paths
@options.params
@options.as_json
@file_options.reading
@options.aggregation
@options.filtering
def evaluate(paths: tuple[Path, ...], params: Path | None, as_json: bool, **chosen: Any) -> None:
    """Score the forecasts out of sample, beside EWMA, ACD, GARCH and INGARCH."""
    started = time.perf_counter()
    from streamfilter.cli import display
    from streamfilter.cli.evaluate_display import show_evaluation
    from streamfilter.engine import Engine
    from streamfilter.evaluation.scorecard import Scorecard
    from streamfilter.files.source import Source
    from streamfilter.models.parameters import load_parameters

    def score(batches: Any) -> tuple[Engine, Scorecard]:
        engine, scorecard = Engine(settings, parameters), Scorecard(settings.seed)
        for blocks in engine.process_all(batches):
            scorecard.add(blocks)
        return engine, scorecard

    reading, settings = file_options.take_reading(chosen), Settings(**chosen)
    parameters, source = load_parameters(params) if params else None, Source(paths, reading)
    with display.progress("Evaluating") as report:
        engine, scorecard = source.run(score, report)
    account: dict[str, Any] = engine.market.account() | source.account()
    for symbol, entry in account["symbols"].items():
        entry["streams"] = scorecard.of(symbol, engine)
    account["seconds"] = round(time.perf_counter() - started, 3)
    if params:
        display.warn(f"these figures are out of sample only if {params} was fitted on other data")
        display.warn_of_parameters(params, engine.market.parameters, list(account["symbols"]), settings)
    display.show_account(account, as_json, settings)
    if not as_json:
        show_evaluation(account)
