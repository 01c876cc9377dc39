"""What is hidden of the other variables when one is tested: they must help it no more than they will at the targets."""

import numpy as np

from lifmpi.data.variables import only_variable
from lifmpi.parallel.team import Team
from lifmpi.validation.folds.design import Trial
from lifmpi.validation.folds.partitions import Fold
from lifmpi.validation.folds.places import Places, around

_CLOSER = 0.5  # times as far from the targets as the tested variable


class Companions:
    """Each value of each variable goes with a place of the tested one, and is hidden with it; or else with none.

    A variable that is measured at most targets stays. One that is far closer to them than the tested one is hidden
    only at the hidden sites. Any other is hidden wherever the nearest place of the tested one is.
    """

    def __init__(self, team: Team, trial: Trial) -> None:
        assert trial.excerpt.among is not None
        self._places, (self.observations, self.label) = trial.places, trial.excerpt.among
        tree, observations = trial.places.tree, self.observations
        nearest, distances = (one[:, 0] for one in around(tree, tree.place(observations.points()), 1))
        self.leaders = np.repeat(nearest[:, None], len(observations.variables), axis=1)
        targets, own = observations.geometry.points(trial.excerpt.targets.coords), np.median(trial.target_distances)
        for label in set(range(len(observations.variables))) - {self.label}:
            theirs = Places.of(team, only_variable(observations, label), tree.metric)
            distance = theirs.unit * np.median(around(theirs.tree, theirs.tree.place(targets), 1)[1])
            if distance < _CLOSER * own:
                self.leaders[(distances > 0) | (distance == 0), label] = -1

    def hidden(self, fold: Fold) -> np.ndarray:
        """Return a mask of all values, (rows, variables)."""
        is_hidden = np.bincount(self._places.of_row[fold.hidden], minlength=self._places.count + 1) > 0
        return is_hidden[self.leaders]
