"""The numbers of the association's model, whose equations are in docs/fusion.md.

Rates are for one look of a sensor at a place. Many are first guesses, each given with the number of chances that it
counts for, and a sensor soon learns its own.
"""

from typing import Annotated, Any

Guess = Annotated[Any, "2f8"]


class Model:
    # What a sensor learns.
    detection: Guess = (0.85, 10.0)
    """The probability of detecting a target that is in view."""
    births: Guess = (0.25, 8.0)
    """The share of new targets among the detections that nothing explains."""
    aimless: Guess = (0.2, 3.0)
    """The share of new targets that keep no course."""
    fleeting: Guess = (0.06, 10.0)
    """The rate at which a young track ends, as one of a wake or a burst of clutter soon does."""
    vanishing: Guess = (0.015, 60.0)
    """The rate at which a target goes out of view, for a while or for good."""
    returning: Guess = (0.8, 2.0)
    """The share of those that come back."""
    reappearing: Guess = (0.08, 40.0)
    """The rate at which they do."""
    extras: Guess = (0.02, 3.0)
    """How many further detections a target gives."""
    score: Guess = (0.7, 10.0)
    """The mean score of a target's detections."""
    surprises: Guess = (0.05, 4.0)
    """The share of a known track's detections that lie further off than its filter says."""
    memory: float = 400.0
    """In chances."""

    # How targets come and go.
    turnover: float = 0.04
    """The least rate of new targets, over the number of detections."""
    companions: float = 0.01
    """The rate of new targets beside a known one, which are as likely at every scale of distance."""
    tentative_survival: float = 0.9
    faintest: float = 0.02
    """Of a new target's existence. A tentative track below that is dropped."""
    known_after: float = 8.0
    """The hits after which a track's filter is taken to know it."""
    giving_up: float = 0.03
    """The rate at which a hidden target ends."""
    lost_for: Guess = (3.0, 50.0)
    """Looks. A target that comes back after its track has ended does so soon after the first, and by the second."""
    least_returning: float = 0.15
    """The share of ended tracks whose targets do, however few have."""

    # How they move, beyond what their filters know.
    rung: float = 2.3
    """From one size of surprise to the next."""
    any_surprise: float = 0.3
    """The share of a track's surprises that are not expected to be like the steps of new targets."""
    beyond_usual: float = 4.0
    """Surprises grow rare from this many times the mean speed of the tracks."""
    company: Guess = (3.0, 0.4)
    """The odds that two neighbours move together, and how far they then shift in a look, over their distance."""
    wandering: float = 0.1
    """Of its speed: how far a lost target's velocity may have changed."""
    new_course: float = 0.3
    """The odds that it has any other velocity instead."""

    # How they are seen.
    surest_detection: float = 0.99
    first_sight: float = 0.5
    """The probability that a sensor sees a target that only others have seen."""
    clutter_kept: float = 256.0
    """Detections, or three scans' worth if that is more."""
    sparse_clutter: float = 40.0
    """Until there are enough for a map, the clutter is taken to cover so many times their area."""
    first_extent: float = 9.0
    """The variance of a target's detections, in that of the noise, at first and at most."""
    largest_extent: float = 100.0
    parts: float = 0.5
    """The further detections expected of a target so large that two sensors see different parts of it."""
    odd_trait: float = 0.05
    """The probability that a detection's size, class or range rate has nothing to do with its target's."""
    size_error: Guess = (0.15, 0.5)
    """The standard deviation of a size's logarithm: for one target, and among all."""
    size_gain: float = 0.25

    # When to decide.
    sure: float = 0.99
    """The probability from which a filter is not to doubt that a detection is its target's."""
    sure_score: float = 0.9
    """From which two detections can confirm a track, and not just three."""
    one_target: float = 6.0
    """The log odds at which two tracks are merged. One scan adds at most 1."""


def parameters() -> dict[str, Any]:
    return {name: getattr(Model, name) for name in Model.__annotations__}
