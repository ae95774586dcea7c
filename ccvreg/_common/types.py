"""Type aliases. Shapes are given in docstrings, in the letters of ``_sums.base``."""

from typing import Any, TypeAlias

from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
