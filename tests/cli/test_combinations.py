"""A quick part of the pairwise combinations. `scripts/checks/combinations.py` runs them all."""

import itertools

from combinations.options import OPTIONS, cases, pairs_of, refusals
from combinations.running import faults_of

CASES = [*cases(0)]
RUNNING = [case for case in CASES if not refusals(case)]


def test_every_pair_of_options_that_can_run_meets_in_a_case_that_does():
    met = set().union(*map(pairs_of, RUNNING))
    assert {one for pair in met for one in pair} == {(name, one) for name in OPTIONS for one in OPTIONS[name]}
    for first, second in (("family", "transform"), ("mean", "out"), ("time", "covariate")):
        for one, other in itertools.product(OPTIONS[first], OPTIONS[second]):
            assert {(first, one), (second, other)} in met


def test_cases_agree_with_dense_formulas_and_across_ranks_or_are_refused_by_the_table(tmp_path):
    numbered = dict(enumerate(CASES))
    chosen = [*range(8), *range(len(RUNNING), len(CASES), 8)]
    assert faults_of({number: numbered[number] for number in chosen}, tmp_path) == {}
