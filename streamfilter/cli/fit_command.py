"""The fit command."""

import json
from itertools import product
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from streamfilter.cli import options
from streamfilter.core.catalogue import FIT_METHODS, JOINT, MODELS, PLAIN, stream_of
from streamfilter.core.errors import InputError
from streamfilter.core.settings import Settings


@click.command()
@options.paths
@click.option("--out", type=options.PATH, metavar="FILE", required=True, help="The parameter file to write.")
@click.option(
    "--params", type=options.PATH, help="An earlier parameter file to start from. Its other symbols are kept."
)
@options.models
@click.option(
    "--method",
    "estimator",
    type=click.Choice(FIT_METHODS, case_sensitive=False),
    help="How to fit the models named by --model, or else each plain model that has this method.  [default: its own]",
)
@click.option(
    "--durations",
    type=click.Choice(["weibull", "gamma"]),
    default="weibull",
    show_default=True,
    help="The law of a duration given its state.",
)
@click.option(
    "--skellam",
    type=click.Choice(["shared", "independent", "correlated"]),
    default="shared",
    show_default=True,
    help="One state for up- and down-ticks, or one each.",
)
@click.option(
    "--zeros",
    type=click.Choice(["inflated", "plain", "transferred", "both"]),
    default="inflated",
    show_default=True,
    help="Tick changes of 0: more of them, as they come, traded against those of ±1, or the first and the third.",
)
@options.factors
@options.jobs
@options.cluster
@click.option("--summary", "summarise", is_flag=True, help="Print each fit's whole summary.")
@options.as_json
@options.reading
@options.aggregation
@options.max_sigma
@options.seed
def fit(
    paths: tuple[Path, ...],
    out: Path,
    params: Path | None,
    estimator: str | None,
    durations: str,
    skellam: str,
    zeros: str,
    jobs: int | None,
    summarise: bool,
    as_json: bool,
    **chosen: Any,
) -> None:
    """Fit all three streams of each symbol, and store the model that forecasts best."""
    from streamfilter.batch.market_fit import Fitted, MarketFit
    from streamfilter.cli import display, fit_display
    from streamfilter.core.atomic import staged
    from streamfilter.core.workers import cores
    from streamfilter.market.market import Market
    from streamfilter.models.parameters import load_parameters
    from streamfilter.storage.places import on_disk, shown
    from streamfilter.storage.ticks.reader import take_reading
    from streamfilter.storage.ticks.source import Source

    given = click.get_current_context().get_parameter_source
    named = [name for name in ("durations", "skellam", "zeros") if given(name) != ParameterSource.DEFAULT]
    for flag, name in product(named, chosen["model"]):
        if stream_of(name) == ("durations" if flag == "durations" else "ticks"):
            raise InputError(f"--{flag} cannot go with --model {name}, which names that stream's model too")
    methods = _methods(estimator, chosen["model"]) if estimator else {}
    if named := named + ["method"] * bool(estimator and not chosen["model"]):
        if chosen["models"] == "adaptive":
            raise InputError(f"--{named[0]} names a plain model, so it cannot go with --models adaptive")
        chosen["models"] = chosen["models"] if given("models") != ParameterSource.DEFAULT else "plain"
    cluster = options.take_cluster(chosen)
    reading, settings = take_reading(chosen), Settings(**chosen)
    parameters, source = load_parameters(params) if params else None, Source(paths, reading)
    ticks = {"shared": skellam == "shared", "rho": skellam == "correlated"}
    ticks |= {"zero": zeros in ("inflated", "both"), "transfer": zeros in ("transferred", "both")}

    forms: dict[str, Any] = {"durations": {"errors": durations}, "ticks": ticks}
    summarise = summarise and not as_json

    def read(batches: Any) -> MarketFit:
        return MarketFit(Market(settings, parameters), forms, methods).read(batches)

    def fit_here() -> Fitted:
        with display.progress("Reading") as report:
            fitting = source.run(read, report)
        with display.progress("Fitting") as report:
            fitted = fitting.run(jobs or cores(), summarise, report)
        return fitted._replace(account=fitted.account | source.account())

    def fit_on(address: str, work: Path | None) -> Fitted:
        from streamfilter.cli.on_cluster import OnCluster

        return OnCluster(address, work, source, settings, parameters).fit(
            out, forms=forms, methods=methods, summarise=summarise
        )

    with on_disk(out) as target, staged([target], source.paths) as (draft,):
        account, outcomes, seasons, written = fit_on(*cluster) if cluster else fit_here()
        if not any(outcome.model for outcome in outcomes.values()):
            causes = [
                f"{symbol} {stream}: {outcome.failure}" for (symbol, stream), outcome in outcomes.items() if symbol
            ]
            raise InputError(f"{display.some(paths)}: nothing could be fitted: {'; '.join(causes[:3]) or 'no trades'}")
        draft.write_bytes(written.encode())
    account |= {"parameters": json.loads(written.encode())}
    display.show_account(account | fit_display.fit_reports(outcomes), as_json, settings)
    fit_display.warn_of_fits(outcomes, written, settings)
    if not as_json:
        fit_display.show_fits(outcomes, seasons, shown(out))


def _methods(method: str, names: tuple[str, ...]) -> dict[str, str]:
    """By stream, or under "factors"."""
    from streamfilter.models.parameters import PLAIN_CLASSES

    methods, offered = {}, {kind: each._METHODS for kind, each in PLAIN_CLASSES.items()}
    for name in names:
        plain = offered.get(MODELS[name].kind, ()) if name in MODELS else ()
        known = ("nais", "eis", "pmcmc") if name in JOINT else plain
        if method not in known:
            raise InputError(f"--model {name} has no --method {method}{'; it has ' * bool(known)}{', '.join(known)}")
        methods["factors" if name in JOINT else stream_of(name)] = method
    if not (methods := methods or {stream: method for stream, each in PLAIN.items() if method in offered[each.kind]}):
        raise InputError(f"--method {method} belongs to the ACD models: name one, as in --model acd")
    return methods
