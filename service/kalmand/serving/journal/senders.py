"""How far each sender has got. It is stored with the tracks, so that gaps and repeats are known across a restart."""

from kalmand_protocols import Message

Source = tuple[bytes, int | None]
"""A sensor's name and the `sender` of its messages."""

MOST_SENDERS = 16384


class Senders:
    def __init__(self) -> None:
        self.seq: dict[Source, int] = {}
        self.numbers: dict[int, int] = {}
        """The last message taken from each acknowledged sender."""

    def update(self, seq: dict[Source, int], numbers: dict[int, int]) -> None:
        remember(self.seq, seq)
        remember(self.numbers, numbers)

    def export(self) -> Message:
        return {"seq": [(*source, seq) for source, seq in self.seq.items()], "numbers": list(self.numbers.items())}

    def restore(self, stored: Message) -> None:
        """Lays what `export` gave over what is known."""
        seq = {(sensor, sender): last for sensor, sender, last in stored.get("seq", ())}
        self.update(seq, dict(stored.get("numbers", ())))


def remember[Key](known: dict[Key, int], news: dict[Key, int]) -> None:
    """When there are too many, the longest silent are forgotten."""
    for key, value in news.items():
        known.pop(key, None)
        known[key] = value
    while len(known) > MOST_SENDERS:
        del known[next(iter(known))]
