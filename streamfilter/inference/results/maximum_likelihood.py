"""From where a search ended to a result: errors of the estimates, and whatever is wrong with them."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from streamfilter.inference.results.result import Estimate, Fit, FitData
from streamfilter.inference.search.maximise import Maximum
from streamfilter.inference.search.surface import COMMON, M, Parameter, Surface
from streamfilter.statespace.domains import SIGMA


def _listed(parameters: Sequence[Parameter], chosen: np.ndarray, remark: str) -> list[str]:
    labels = [parameters[i].label for i in np.flatnonzero(chosen).tolist()]
    more = f" and {len(labels) - 5} more" if len(labels) > 5 else ""
    return [f"{', '.join(labels[:5])}{more} {remark}"] if labels else []


def fit_at(surface: Surface[M], maximum: Maximum, method: str, data: FitData) -> Fit[M]:
    free, covariance, sandwich = maximum.free, maximum.covariance, maximum.sandwich
    parameters, values, jacobian = surface.report(free)
    sds = covariance.sds()
    stderr = covariance.sds(jacobian) if sandwich is None else np.linalg.norm(jacobian @ sandwich, axis=1)
    mc_errors = np.linalg.norm(jacobian @ maximum.influence, axis=1)

    at_highest = free >= surface.highest - 1e-6
    at_lowest, at_zero = (free <= surface.lowest + 1e-6) & ~surface.closed, surface.closed & (free < sds)
    held, at_edge = at_highest & surface.capped, at_lowest | (at_highest & ~surface.capped)
    for i in np.flatnonzero(at_zero):  # a secant, since a dispersion's tangent there is vertical
        stderr[i] = parameters[i].domain.from_free(min(free[i] + sds[i], surface.highest[i])) - values[i]
        mc_errors[i] *= free[i] > 0
    flat = covariance.flat & ~at_edge & ~at_zero
    stderr[abs(sparse.csr_array(jacobian)) @ (at_edge | held | flat) > 0] = np.nan
    faint = np.array([each.domain is SIGMA for each in parameters]) & (values < 2 * stderr)

    # One of many series may well have no own factor. That leaves the maximum, and all other estimates, as they are.
    idle = (surface.series != COMMON) & (flat | at_edge)
    faults = [
        *_listed(parameters, at_edge & ~idle, "ended at the edge of its range"),
        *surface.faults(free),
        *_listed(parameters, flat & ~idle, "cannot be determined: the likelihood is flat, or not at a top"),
    ]
    if not maximum.reached:
        faults.append("the search stopped short of a maximum")
    if not maximum.loglik.reliable:
        faults.append("a few paths hold the importance weights, so the likelihood is probably too low")
    remarks = [
        *(f"{parameters[i].label} is held at its limit of {values[i]:g}" for i in np.flatnonzero(held)),
        *_listed(parameters, at_zero, "is at or near its boundary of 0, so its interval is one-sided"),
        *_listed(
            parameters, idle, "cannot be determined, as when a series has no own factor; the other estimates stand"
        ),
        *surface.remarks(free, sds),
        *maximum.remarks,
        *_listed(
            parameters, faint, "is within two standard errors of 0, so the other figures of its state mean little"
        ),
    ]
    boundary = np.union1d(np.flatnonzero(at_edge | held | at_zero | idle), np.flatnonzero(faint))
    rows = zip(parameters, values.tolist(), stderr.tolist(), mc_errors.tolist(), strict=True)
    return Fit(
        surface.model(free),
        maximum.loglik,
        not faults,
        data.sample.observations,
        (*faults, *remarks),
        method,
        len(free),
        tuple(parameters[i].label for i in boundary),
        tuple(Estimate(*row) for row in rows),
        data,
    )
