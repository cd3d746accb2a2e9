"""The order of hits, against numpy's."""

import numpy as np
import pytest

from rayfree.data.order import by_sensor_and_time


@pytest.mark.parametrize("hits", [0, 1, 50, 5000])
@pytest.mark.parametrize("sensors", [1, 3, 400])
def test_hits_are_in_the_order_of_a_stable_sort(hits, sensors):
    rng = np.random.default_rng([hits, sensors])
    owner = np.sort(rng.integers(7, size=hits))
    sensor = rng.integers(sensors, size=hits).astype(np.int32)
    time = rng.normal(size=hits).round(1)  # so that many tie
    order = by_sensor_and_time(owner, sensor, time)
    np.testing.assert_array_equal(order, np.lexsort((time, sensor, owner)))
