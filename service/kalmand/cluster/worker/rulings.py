"""What a partition's owners have decided that does not follow from its journal. It is stored with the results, so
that every later owner replays the same.

After two owners in a row have answered nothing, the next says which batch it is about to try. If that owner is lost
too, the batch is set aside.
"""

from dataclasses import dataclass, field
from typing import Any

from kalmand.cluster.stream_reader import MESSAGES_A_READ
from kalmand_protocols import Message

_CAREFUL_FROM = 2


@dataclass
class Rulings:
    ceilings: list[list[Any]] = field(default_factory=list)
    """From which sequence number on, and the most tracks that there is memory for, by profile."""
    set_aside: list[list[int]] = field(default_factory=list)
    """The sequence number of a message, and the index of an input in it."""
    trying: list[int] | None = None
    takeovers: int = 0
    """Since an input was last answered."""
    careful_until: int = 0

    @classmethod
    def inherit(cls, stored: Message, through: int) -> Rulings:
        rulings = cls(**{name: stored[name] for name in cls.__dataclass_fields__ if name in stored})
        rulings.ceilings = [each for each in rulings.ceilings if each[0] <= through]
        if rulings.trying:
            rulings.set_aside.append(rulings.trying)
        rulings.trying, rulings.takeovers = None, rulings.takeovers + 1
        if rulings.takeovers >= _CAREFUL_FROM:
            rulings.careful_until = through + MESSAGES_A_READ
        return rulings

    def ceilings_at(self, sequence: int) -> dict[str, int]:
        return next((most for first, most in reversed(self.ceilings) if first <= sequence), {})

    def note_progress(self, replay_from: int) -> None:
        """No owner will again replay the messages up to `replay_from`."""
        self.takeovers = 0
        self.set_aside = [each for each in self.set_aside if each[0] > replay_from]
        while len(self.ceilings) > 1 and self.ceilings[1][0] <= replay_from:
            del self.ceilings[0]

    def export(self) -> Message:
        return {name: value for name, value in vars(self).items() if value}
