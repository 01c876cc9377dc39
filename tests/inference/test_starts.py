"""Where a search begins."""

import numpy as np

import lifmpi


def test_time_alone_does_not_explain_a_generated_track():
    """From the best start alone, the fit ends at a range of 43,000 km."""
    times = np.arange(3000.0)
    turns, model = 2 * np.pi * times / 300, {"lonlat": True, "family": "exponential", "space_time": "metric"}
    east = np.degrees(np.arctan2(0.4 * np.sin(turns), np.cos(turns))) - 28.3 * times / 300
    places = np.column_stack([east % 360, np.degrees(np.arcsin(0.91 * np.sin(turns)))])
    values = lifmpi.simulate(places, time=times, parameters={"range": 400, "time_range": 3000, "nugget": 0.02}, **model)
    low, high = lifmpi.estimate(places, values, time=times, **model).intervals["range"]
    assert 200 < low < 400 < high < 800
