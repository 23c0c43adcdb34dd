"""A column of symbols."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from streamfilter_adapters.files.cells import Column, as_array

_LONGEST_SYMBOL = 200


def read_symbols(column: Column) -> tuple[list[str], np.ndarray]:
    """The distinct names, and each row's position among them: −1 where it has none. "NA" is a name."""
    cells = column.cells
    encoded = (
        cells
        if pa.types.is_dictionary(cells.type)
        else pc.dictionary_encode(column.cast(cells, pa.string(), "is not text"))
    )
    try:
        spellings = [str(name or "").strip() for name in encoded.dictionary.cast(pa.string()).to_pylist()]
    except UnicodeDecodeError:
        column._replace(cells=cells.cast(pa.string())).trimmed()  # refuses the first such cell
        raise
    indices = as_array(encoded.indices.cast(pa.int32()), -1)
    if max(map(len, spellings), default=0) > _LONGEST_SYMBOL:
        short = np.array([len(name) <= _LONGEST_SYMBOL for name in [*spellings, ""]])
        column.require(short[indices], f"is longer than {_LONGEST_SYMBOL} characters")
    codes = {name: code for code, name in enumerate(dict.fromkeys(filter(None, spellings)))}
    if len(codes) < len(spellings):
        indices = np.array([codes.get(name, -1) for name in [*spellings, ""]], np.int32)[indices]
    return list(codes), indices
