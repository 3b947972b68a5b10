"""The functions that a nonlinear model is made of, and the sensor that is just one of them."""

from kalmand.estimation.interface import Observation
from kalmand.estimation.numerics.linalg import copy
from kalmand.estimation.parts import Floats, Kernel
from kalmand.jit.decorators import Routine, kernel
from kalmand.jit.memory import Address, Block, Matrix, Vector, address_of, matrix, record_at, vector, vector_at

FUNCTION = Routine(None, int, Vector, float, float, Vector)  # (parameters, x, t, dt, values); a matrix comes by rows
call_function = FUNCTION.caller()

_STEP = 6e-6  # the cube root of the rounding error, which balances a central difference
_SMALL = 0.1  # nearer to 0, a state's size says nothing of its scale


class Function:
    values: Address
    jacobian: Address
    """0 to take differences."""
    parameters: Address
    states: int
    angles: int
    """A bit for each value that is in degrees."""


function_at = record_at(Function)


def bind_function(
    values: Kernel | int, jacobian: Kernel | int | None, parameters: Floats, states: int, angles: tuple[int, ...] = ()
) -> Block:
    return Block(
        Function,
        values=FUNCTION.address(values),
        jacobian=FUNCTION.address(jacobian),
        parameters=parameters,
        states=states,
        angles=sum(1 << index for index in angles),
    )


@kernel
def evaluate(function: Function, x: Vector, t: float, dt: float, values: Vector) -> None:
    call_function(function.values, (function.parameters, x, t, dt, values))


@kernel
def differentiate(function: Function, x: Vector, t: float, dt: float, J: Matrix) -> None:
    if function.jacobian:
        call_function(function.jacobian, (function.parameters, x, t, dt, vector_at(address_of(J), J.size)))
        return
    moved, above, below = vector(len(x)), vector(len(J)), vector(len(J))
    copy(x, moved)
    for j in range(len(x)):
        step = _STEP * max(abs(x[j]), _SMALL)
        moved[j] = x[j] + step
        evaluate(function, moved, t, dt, above)
        moved[j] = x[j] - step
        evaluate(function, moved, t, dt, below)
        moved[j] = x[j]
        for i in range(len(J)):
            change = above[i] - below[i]
            if function.angles >> i & 1 and abs(change) > 180.0:
                change -= 360.0 if change > 0.0 else -360.0
            J[i, j] = change / (2.0 * step)


@kernel
def measure(observation: Observation, x: Vector, z: Vector, H: Matrix) -> None:
    function = function_at(observation.parameters)
    own = vector_at(address_of(x), function.states)  # a filter may have added states of its own
    evaluate(function, own, observation.t, 0.0, z)
    if len(H):
        J = matrix(len(z), len(own))
        differentiate(function, own, observation.t, 0.0, J)
        for i in range(len(z)):
            for j in range(len(own)):
                H[i, j] = J[i, j]
