"""Kriging and conditional simulation. Start at `predict.py`, and then read `kriging.py`.

| Step | Where |
|---|---|
| Check and convert the targets | `targets/` |
| Sort the data, and pool noisy ones | `conditioning.py`, `pooling.py` |
| Choose each target's neighbours | `neighbourhoods.py`, with the numbers in `rules.py` |
| Solve | `kriging.py`; `global_kriging.py` for few data, `boxes.py` for fine grids, `block_kriging.py` for areas |
| Simulate | `conditional_simulation.py`; `sums.py` for `totals.py` and for samples of areas |
| Transform back, and name the results | `summaries.py`, `results.py`, `layers.py` |
| Score them | `scores.py`, `response_scores.py` |
"""
