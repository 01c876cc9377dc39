import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from lifmpi.parallel.team import Team
from lifmpi.sites.repeats import _copies
from lifmpi.sites.sorting import build_tree


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(2, 1500), st.integers(1, 3), st.sampled_from([3, 30, 300, 10**6]), st.integers(0, 99))
def test_every_copy_of_a_site_is_found(count, dim, distinct, seed):
    generator, team = np.random.default_rng(seed), Team(threads=1)
    points = generator.integers(distinct, size=(count, dim)).astype(float)
    points[generator.integers(count, size=count // 20)] = points[: count // 20]
    tree = build_tree(team, points, np.eye(dim), seed)
    pairs = np.concatenate(team.map_local(_copies, tree.own_groups, tree))
    assert len(pairs) == count - len(np.unique(points, axis=0))
    assert (tree.table[pairs[:, 0]] == tree.table[pairs[:, 1]]).all()
