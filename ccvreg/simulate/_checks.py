"""Checks of the simulator's input."""

from typing import Any

import numpy as np
import pandas as pd

from ccvreg._common import options
from ccvreg._common.types import Array
from ccvreg._notes import counted
from ccvreg.exceptions import InputError


def numbers(name: str, value: Any, most_dimensions: int = 1) -> Array:
    """Return a copy of `value` as finite floats."""
    try:
        array = np.array(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers only, in rows of one length: {error}") from None
    if array.ndim > most_dimensions:
        shape = ("one number", "a number or a list of numbers", "a table")[most_dimensions]
        raise InputError(f"{name} must be {shape}, not an array of shape {array.shape}.")
    if not array.size:
        raise InputError(f"{name} is empty.")
    bad = int(np.count_nonzero(~np.isfinite(array)))
    if bad:
        raise InputError(f"{name} has {counted(bad, 'missing or infinite value')}.")
    return array


def spread(name: str, value: Any, most_dimensions: int = 0) -> Array:
    """Check a standard deviation."""
    array = numbers(name, value, most_dimensions)
    if (array < 0).any():
        raise InputError(f"{name} is a standard deviation and cannot be negative: {value!r}.")
    return array


def codes(name: str, ids: Any, n_rows: int) -> Array:
    """Number the distinct `ids` of `n_rows` rows, in order of appearance."""
    if np.ndim(ids) != 1:
        raise InputError(f"{name} must be an array or a Series with one id for each row.")
    one_per_row(name, ids, n_rows)
    numbered = pd.factorize(pd.Series(ids))[0]
    if (numbered < 0).any():
        raise InputError(f"{name} has {counted(int((numbered < 0).sum()), 'missing id')}.")
    return numbered


def one_per_row(name: str, values: Any, n_rows: int) -> None:
    """Raise unless `values` has `n_rows` rows."""
    length = len(values) if np.ndim(values) else 1
    if length != n_rows:
        raise InputError(f"{name} has {counted(length, 'row')}, but the population has {n_rows:,}.")


def same_index(**columns: Any) -> None:
    """Raise if pairing pandas objects by position would contradict their labels."""
    indexed = [(k, v.index) for k, v in columns.items() if isinstance(v, pd.Series | pd.DataFrame)]
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise InputError(
                f"{name} and {indexed[0][0]} have different indexes. Take them from one frame, "
                "or pass arrays to pair the rows by position."
            )


def instance(name: str, value: Any, kind: type) -> None:
    """Raise unless `value` is a `kind`."""
    if not isinstance(value, kind):
        raise InputError(
            f"{name} must be a ccvreg.simulate.{kind.__name__}, not {type(value).__name__}."
        )


def absorbed_level(fixed_effects: Any) -> str:
    """Return whose effects are absorbed: ``"clusters"``, ``"blocks"``, or empty for none."""
    if not isinstance(fixed_effects, str):
        return "clusters" * options.flag("fixed_effects", fixed_effects)
    if fixed_effects not in ("clusters", "blocks"):
        raise InputError(
            f"fixed_effects must be True or False, 'clusters' or 'blocks', not {fixed_effects!r}."
        )
    return fixed_effects


def generator(rng: Any) -> np.random.Generator:
    """Return a Generator for a seed. A Generator is used as it is, so that draws differ."""
    if isinstance(rng, np.random.Generator):
        return rng
    return options.generator(options.seed("rng", options.DEFAULT_SEED if rng is None else rng))
