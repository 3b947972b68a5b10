"""Learning how large a slice of a batch may be, so that the event loop is never away for long."""

_MOST_ROWS = 4096


class Pace:
    """How many rows of each profile take about `seconds`."""

    def __init__(self, seconds: float) -> None:
        self.rows: dict[str, int] = {}
        self._seconds = seconds

    def learn(self, profile: str, rows: int, seconds: float) -> None:
        most = self.rows[profile]
        if seconds > self._seconds:
            self.rows[profile] = min(max(int(rows * self._seconds / seconds), 1), most)
        elif seconds < self._seconds / 2 and rows >= most:
            self.rows[profile] = min(2 * most, _MOST_ROWS)
