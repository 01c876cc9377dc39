"""A counting sort."""

from lifmpi.linalg.kernel import Ints, Longs, kernel


@kernel
def bucket(keys: Ints, items: Longs, starts: Longs, out: Longs) -> None:
    """Put the items in the order of their keys, keeping it within each. `starts` of the keys are overwritten."""
    for at in range(keys.size):
        out[starts[keys[at]]] = items[at]
        starts[keys[at]] += 1
