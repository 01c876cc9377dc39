"""What is hidden of the secondary variables when the primary one is tested by cokriging.

They must help at the held-out sites as much as they will at the targets, and no more:

- A variable that is measured at most targets is never hidden.
- One that is much closer to the targets than the primary is hidden only at the hidden sites themselves.
- Any other is hidden wherever the nearest place of the primary is.
"""

import numpy as np

from lifmpi.data.variables import only_variable
from lifmpi.parallel.team import Team
from lifmpi.validation import rules
from lifmpi.validation.folds.cross_validation import CrossValidation
from lifmpi.validation.folds.partitions import Fold
from lifmpi.validation.folds.places import Places, nearest_sites


class SecondaryVariables:
    def __init__(self, team: Team, cv: CrossValidation) -> None:
        observations, tree = cv.excerpt.joint, cv.places.tree
        assert observations is not None
        nearest, distances = (one[:, 0] for one in nearest_sites(tree, tree.place(observations.points()), 1))
        self._places = cv.places
        # For each row and variable, the place of the primary variable with which it is hidden, or -1 for none.
        self.hidden_with = np.repeat(nearest[:, None], len(observations.variables), axis=1)
        targets, primary = observations.geometry.points(cv.excerpt.targets.coords), np.median(cv.target_distances)
        for label in set(range(len(observations.variables))) - {cv.excerpt.label}:
            places = Places.of(team, only_variable(observations, label), tree.metric)
            distance = places.unit * np.median(places.distances_to(targets))
            if distance < rules.CLOSER_VARIABLE * primary:
                self.hidden_with[(distances > 0) | (distance == 0), label] = -1

    def hidden(self, fold: Fold) -> np.ndarray:
        """Return a mask of all values, (rows, variables)."""
        is_hidden = np.bincount(self._places.of_row[fold.hidden], minlength=self._places.count + 1) > 0
        return is_hidden[self.hidden_with]
