"""Fit several models to the Heaton satellite data, choose by the training log-likelihood alone, and score the gaps.

python scripts/studies/heaton.py [../shared/data/heaton_satellite.csv.gz]
"""

import itertools
import sys
from pathlib import Path

import pandas as pd

import lifmpi
from lifmpi.prediction.accuracy import scores

DEFAULT = Path(__file__).resolve().parents[3] / "shared" / "data" / "heaton_satellite.csv.gz"


def main(path=DEFAULT):
    table, rows = pd.read_csv(path), []
    gaps = table[table.MaskTemp.isna()]
    for family, anisotropy, mean in itertools.product(
        ("exponential", "matern", "powered-exponential"), ("none", "rotated"), ("constant", "linear")
    ):
        fit = lifmpi.estimate(table[["Lon", "Lat"]], table.MaskTemp, family=family, anisotropy=anisotropy, mean=mean)
        guess = fit.predict(gaps)
        figures = scores(gaps.TrueTemp.to_numpy(), guess.mean, guess.sd_observed)
        cells = " | ".join(f"{figures[name]:.3f}" for name in ("mae", "rmse", "crps", "coverage"))
        rows.append((fit.log_likelihood, f"| {family} | {anisotropy} | {mean} | {fit.log_likelihood:.0f} | {cells} |"))
    print("| Family | Anisotropy | Mean | Log-likelihood | MAE | RMSE | CRPS | Coverage |\n" + "|---" * 8 + "|")
    print("\n".join(line for _, line in sorted(rows, reverse=True)))
    print("\nThe first row is the model chosen.")


if __name__ == "__main__":
    main(*sys.argv[1:])
