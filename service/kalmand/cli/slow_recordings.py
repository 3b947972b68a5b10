"""A configuration, fitted to a recording: its only profile, and a timeout for hours between fixes."""

from typing import TYPE_CHECKING

from kalmand_protocols import Batch

if TYPE_CHECKING:
    from kalmand.config import Config


def with_fitting_timeout(config: "Config", sample: Batch) -> "Config":
    from kalmand.recorded.settings import fitted_to

    return fitted_to(config, sample)
