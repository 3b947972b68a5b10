"""A sensor that reports position, velocity or both."""

from kalmand.estimation.options import Options
from kalmand.estimation.parts import Request, SensorModel


def build(request: Request) -> SensorModel:
    request.options(Options)
    if not request.axes:
        raise request.refuse("a position sensor needs a model whose first states are a position")
    return SensorModel(request.axes)
