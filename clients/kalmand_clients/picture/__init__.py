"""The daemon's tracks as a subscriber knows them: what `watch` and the console show."""

from kalmand_clients.picture.follower import Follower
from kalmand_clients.picture.picture import Picture

__all__ = ["Follower", "Picture"]
