"""The log in which compiled hosts note by which way each connection's frames arrive."""

import numpy as np

from data_plane.simulator.records import LATEST_STAYS, STAY_BYTES, Stay, World
from data_plane.switch.memory import address_in, mapped


class StayLog:
    """It must be told to `make_room` before every `events`, each of which may add one Stay.

    A small table finds a connection's latest Stay by its hash. If two meet there, each just gets
    more Stays than it needs.
    """

    def __init__(self, world: World, events: int) -> None:
        self._world, self._events, self._earlier = world, events, list[np.ndarray]()
        self._stays, self._latest = mapped(3 * events * STAY_BYTES, False), mapped(4 * LATEST_STAYS)
        world.stays, world.latest_stays = address_in(self._stays), address_in(self._latest)

    def make_room(self) -> None:
        if self._world.stay_count > self._events:
            self._earlier = [self.take()]

    def take(self) -> np.ndarray:
        """The Stays since the last call."""
        latest = np.frombuffer(self._stays, np.dtype(Stay), self._world.stay_count)
        taken, self._earlier = np.concatenate([*self._earlier, latest]), []
        self._world.stay_count = 0
        return taken
