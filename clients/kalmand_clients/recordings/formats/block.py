"""What a format's reader yields."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

BLOCK_ROWS = 16384


@dataclass
class Block:
    cells: dict[str, Any]
    """Arrow arrays by column name. Every block of a file has the same names."""
    lines: Sequence[int] | NDArray[np.int64]
    """Where each row is, for messages."""
    damaged: dict[int, str] = field(default_factory=dict)
    """Rows that the format itself shows to be bad, with the reason."""
    place: str = "line"
    semicolons: bool = False
