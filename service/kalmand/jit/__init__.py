"""The one package that knows Numba's and LLVM's insides: decorators, records, lanes and the cache."""

import numba

from kalmand_protocols import KalmandError

TESTED_NUMBA = "0.68"
"""This package uses Numba's private names, which change from one version to the next. See also pyproject.toml."""

if not numba.__version__.startswith(f"{TESTED_NUMBA}."):
    raise KalmandError(
        f"Numba {numba.__version__} is installed, and kalmand is tested with {TESTED_NUMBA} only: "
        f"pip install 'numba=={TESTED_NUMBA}.*'"
    )
