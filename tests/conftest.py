import importlib
import os
import sys
from types import ModuleType

import numpy as np
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")

if np.lib.NumpyVersion(np.__version__) < "1.26.1":  # The stored pickles use numpy 2's names.
    sys.modules["numpy._core"] = ModuleType("numpy._core")
    for name in ("multiarray", "numeric"):
        sys.modules[f"numpy._core.{name}"] = importlib.import_module(f"numpy.core.{name}")
