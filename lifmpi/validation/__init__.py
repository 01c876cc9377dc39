"""Cross-validation of a fit, and the choice among models by it. Start at `validate.py`, or at `selection.py`.

| Step | Where |
|---|---|
| Bound the data, and find the targets to imitate | `excerpt.py`, `default_targets.py` |
| Choose what to hold out, and deal it out to the ranks | `folds/` |
| Predict it from the rest | `held_out_kriging.py`, `site_orders.py`, `baselines.py` |
| Take a fold out of the fit | `trend_update.py`, `region_update.py` |
| Rescale the standard deviations | `calibration.py` |
| Choose a model | `choices.py`, `search.py` |
| Judge the scores | `areas.py`, `batch_means.py`, `diagnostics.py`, `ranking.py` |

`rules.py` has the rules of thumb of all these.
"""
