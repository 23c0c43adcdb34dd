"""The models that a command can be asked for by name."""

from typing import Any, NamedTuple

import streamfilter


class Entry(NamedTuple):
    stream: str
    maker: str = ""  # a public class; none for an adaptive model
    form: tuple[tuple[str, Any], ...] = ()

    def guess(self, sample: Any, **form: Any) -> Any:
        return self.kind()._guess(sample, **dict(self.form) | form)

    def kind(self) -> Any:
        return getattr(streamfilter, self.maker)

    def describes(self, model: Any) -> bool:
        if not self.maker:
            return model.__struct_config__.tag.startswith("adaptive")
        fields = (getattr(model, name) == value for name, value in self.form if name in ("errors", "shared"))
        return isinstance(model, self.kind()) and all(fields)


MODELS = {
    "adaptive-durations": Entry("durations"),
    "scd": Entry("durations", "SCD", (("errors", "weibull"),)),
    "scd-gamma": Entry("durations", "SCD", (("errors", "gamma"),)),
    "scd2": Entry("durations", "TwoComponentSCD"),
    "cox": Entry("durations", "Cox"),
    "acd": Entry("durations", "ACD", (("errors", "weibull"),)),
    "acd-exponential": Entry("durations", "ACD", (("errors", "exponential"),)),
    "acd2": Entry("durations", "TwoComponentACD"),
    "adaptive-ticks": Entry("ticks"),
    "skellam": Entry("ticks", "Skellam", (("shared", True),)),
    "skellam-independent": Entry("ticks", "Skellam", (("shared", False),)),
    "adaptive-counts": Entry("counts"),
    "counts": Entry("counts", "Counts"),
    "poisson": Entry("counts", "Counts", (("family", "poisson"),)),
}
PLAIN = {"durations": MODELS["scd"], "ticks": MODELS["skellam"], "counts": MODELS["counts"]}
JOINT = ("factor-counts", "eigen-factors")  # of all symbols' counts; the second finds the sectors itself
FIT_METHODS = ("eis", "nais", "qml", "ml", "smooth-pf", "pmcmc")


def stream_of(name: str) -> str:
    return "counts" if name in JOINT else MODELS[name].stream
