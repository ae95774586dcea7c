"""``center``, ``bs`` and the other transforms that learn from the data, skipping missing values.

The engines' own let one NaN spoil the mean or the knots, and so every row.
"""

from collections.abc import Callable, Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import patsy
import patsy.builtins

_SCALERS, _SPLINES = ("center", "standardize", "scale"), ("bs", "cr", "cc", "te")


def skipping_missing(scope: Mapping[str, Any], engine: str) -> dict[str, Any]:
    """Return the transforms to lay over `scope`. A function of the caller's keeps its name."""
    if engine == "patsy":
        stock, names, adapt = vars(patsy.builtins), [*_SCALERS, *_SPLINES], _for_patsy
    else:
        from formulaic.transforms import TRANSFORMS

        stock, names, adapt = TRANSFORMS, [*_SCALERS], _for_formulaic
    return {n: adapt(stock[n]) for n in names if scope.get(n, stock[n]) is stock[n]}


@cache
def _for_patsy(function: Any) -> Any:
    base = function.__patsy_stateful_transform__
    n_data = None if function is patsy.te else 1

    class Skipping(base):  # type: ignore[misc, valid-type]
        def memorize_chunk(self, *args: Any, **options: Any) -> None:
            super().memorize_chunk(*_complete(args, n_data)[1], **options)

        def transform(self, *args: Any, **options: Any) -> Any:
            return _on_complete(super().transform, args, n_data, options)

    return patsy.stateful_transform(Skipping)


@cache
def _for_formulaic(function: Any) -> Any:
    from formulaic.utils.stateful_transforms import stateful_transform

    def skipping(data: Any, *args: Any, _state: Any = None, **options: Any) -> Any:
        return _on_complete(partial(function, _state=_state), (data, *args), 1, options)

    return stateful_transform(skipping)


def _complete(args: tuple[Any, ...], n_data: int | None) -> tuple[Any, tuple[Any, ...]]:
    """Cut the first `n_data` arguments to the rows that all have. Return those rows too."""
    data = args[:n_data]
    if not data or not all(np.ndim(each) for each in data):
        return None, args
    gaps = [np.isnan(np.asarray(each, float)).reshape(len(each), -1).any(axis=1) for each in data]
    present = ~np.any(gaps, axis=0)
    if present.all() or not present.any():
        return None, args
    return present, (*(np.asarray(each, float)[present] for each in data), *args[len(data) :])


def _on_complete(
    function: Callable[..., Any], args: tuple[Any, ...], n_data: int | None, options: Any
) -> Any:
    present, args = _complete(args, n_data)
    values = function(*args, **options)
    if present is None:
        return values
    out = np.full((len(present), *np.shape(values)[1:]), np.nan)
    out[present] = values
    return out
