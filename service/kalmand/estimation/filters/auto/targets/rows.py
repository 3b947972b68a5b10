"""What goes into the modes' update, and what comes out of it."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

from kalmand.estimation.interface import MOST_COMPONENTS, Components


class Rows:
    """A measurement as one bank sees it: y = H (state − origin) + noise of unit variance."""

    count: int
    source: Annotated[NDArray[np.int64], f"{MOST_COMPONENTS}i8"]
    """The row's place in the observation."""
    y: Components
    H: Annotated[NDArray[np.float64], f"({MOST_COMPONENTS},4)f8"]
    origin: Annotated[NDArray[np.float64], "4f8"]
    lead: float
    """The rows' velocity is that of so many seconds ahead."""
    # What `correct` found:
    nis: float
    """That of the one Gaussian under which a residual this far out is as rare as under the modes together."""
    log_density: float
    wild: float
    """The probability that it was."""
    whitened: Components
    share: Components
    """Of each residual's variance, the part that is the sensor's."""
    excess: Components
    """residual² / variance − 1, weighted by that share. A wild one counts as just large."""
    at_rest: Annotated[NDArray[np.float64], "3f8"]
    """Of the mode of rest: its probability, and the first row's share and the mean excess."""
    steady: Annotated[NDArray[np.float64], "5f8"]
    """Of the steady mode: the first two rows' whitened residuals, their shares, and its probability."""
    sudden: Annotated[NDArray[np.float64], "2f8"]
    """Of the sudden mode: its probability times the share of the residual that is its own, and the mean excess."""
