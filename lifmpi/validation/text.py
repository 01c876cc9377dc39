"""A validation as text."""

from typing import Any

import numpy as np

from lifmpi.model.calibration import Calibration
from lifmpi.system.tables import aligned
from lifmpi.validation import rules
from lifmpi.validation.areas import spans_in_words
from lifmpi.validation.folds.cross_validation import CrossValidation
from lifmpi.validation.result import RESPONSE_SCORES, SCORES, Validation

_HEADS = ("MAE", "RMSE", "bias", "CRPS", "coverage")
_RESPONSE_HEADS = dict(zip(RESPONSE_SCORES, ("log score", "Brier", "AUC"), strict=True))
_CLASS_HEADS = ("share", *_HEADS, "best other RMSE", "")
_HOW = {
    "random": "at random, in {folds} folds",
    "blocks": "in blocks, in {folds} folds",
    "one-out": "one site at a time",
    "groups": "group by group, in {folds} folds",
    "gaps": "as far from the other data as {targets}",
}


def headline(found: Validation, cv: CrossValidation, refit: bool) -> str:
    excerpt, rows = cv.excerpt, len(cv.excerpt.is_inner)
    clauses = [_HOW[found.scheme].format(folds=len(cv.folds), targets=excerpt.target_words)]
    if cv.stations:
        clauses.insert(0, "in whole stations" if excerpt.observations.has_time else "in whole profiles")
    if cv.is_forecast:
        clauses.insert(0, "as forecasts")
    if rows < excerpt.total:
        clauses.append(f"in an excerpt of {rows:,} of the {excerpt.total:,} sites")
    if refit:
        clauses.append("with the model fitted again")
    typical = np.quantile(found.held_out["distance"], 0.5, weights=found.held_out["weight"], method="inverted_cdf")
    if found.scheme == "gaps" and np.median(cv.target_distances) < rules.CLOSER_TARGETS * typical:
        clauses.append("though most targets lie closer to the data than a held-out site can, and will fare better")
    has_many_repeats = len(np.unique(cv.rows)) / len(cv.rows) < 0.8
    return f"{found.n:,} {'predictions of values' if has_many_repeats else 'values'} held out {', '.join(clauses)}"


def score_rows(found: Validation) -> list[list[str]]:
    models = {"model": {name: getattr(found, name) for name in (*SCORES, *RESPONSE_SCORES)}}
    models |= {name: own for name in ("uncalibrated", "alone") if (own := getattr(found, name))} | found.baselines
    further = [name for name in RESPONSE_SCORES if getattr(found, name) is not None]
    rows = ([name, *_cells(own), *(f"{own[score]:.4g}" for score in further)] for name, own in models.items())
    return [["", *_HEADS, *map(_RESPONSE_HEADS.__getitem__, further)], *rows]


def tables(found: Validation) -> str:
    classes = [[f"{one['low']:.3g} to {one['high']:.3g}", *_class_cells(one)] for one in found.by_distance]
    lines = [*aligned(score_rows(found)), *(["", gain_in_words(found)] if found.alone else [])]
    lines += ["", *aligned([["distance to data", *_CLASS_HEADS], *classes])]
    if parts := area_rows(found):
        lines += ["", *aligned(parts, len(found.by_area[0]["low"]))]
    return "\n".join(lines)


def area_rows(found: Validation) -> list[list[str]]:
    """Return the heads and a row for each part of the area, or nothing if it has just one."""
    rows = [[*spans_in_words(one["low"], one["high"]), *_class_cells(one)] for one in found.by_area]
    return [[*found._coord_names[: len(found.by_area[0]["low"])], *_CLASS_HEADS], *rows] if len(rows) > 1 else []


def gain_in_words(found: Validation) -> str:
    assert found.alone
    change = found.rmse / found.alone["rmse"] - 1
    effect = (
        f"{'raise' if change > 0 else 'lower'} the RMSE by {abs(change):.0%}, from"
        if abs(change) >= 0.005
        else "leave the RMSE at"
    )
    return f"the other variables {effect} {found.alone['rmse']:.4g}"


def scores_in_short(found: Validation) -> str:
    if found.variables:
        return "\n".join(
            f"{name} {scores_in_short(one)}\n  {gain_in_words(one)}" for name, one in found.variables.items()
        )
    score, head = ("rmse", "RMSE") if found.log_score is None else ("log_score", "log score")
    others = ", ".join(f"{name} {own[score]:.4g}" for name, own in found.baselines.items())
    coverages = [one["coverage"] for one in found.by_area]
    by_area = f" ({min(coverages):.0%} to {max(coverages):.0%} in {len(coverages)} parts of the area)"
    calibrated = ""
    if found.uncalibrated and found._calibration:
        words, before = Calibration(**found._calibration).in_words(), found.uncalibrated
        effect = f"the intervals cover {before['coverage']:.0%}"
        if "log_score" in before:  # behind a link, where the factor is on the sd of η
            effect = f"the bias is {before['bias']:.2g}, and with it {found.bias:.2g}"
        calibrated = f"\n  {words}; without it {effect}"
    return (
        f"validated on {found._headline}:\n"
        f"  RMSE {found.rmse:.4g}, MAE {found.mae:.4g}, CRPS {found.crps:.4g}, and {found.coverage:.0%} within the "
        f"95% intervals{by_area if len(coverages) > 1 else ''}{further_scores_in_words(vars(found))}{calibrated}"
        f"\n  {head} of the baselines: {others}"
    )


def further_scores_in_words(scores: dict[str, Any]) -> str:
    """Return a line for those of a response that is not Gaussian, or nothing."""
    words = [f"{head} {scores[name]:.4g}" for name, head in _RESPONSE_HEADS.items() if scores.get(name) is not None]
    return f"\n  {', '.join(words)}" if words else ""


def best_baseline(baselines: dict[str, dict[str, float]]) -> str:
    return min(baselines, key=lambda name: baselines[name]["rmse"])


def _class_cells(scores: dict[str, Any]) -> list[str]:
    best = best_baseline(scores["baselines"])
    return [f"{scores['share']:.0%}", *_cells(scores), f"{scores['baselines'][best]['rmse']:.4g}", best]


def _cells(scores: dict[str, float]) -> list[str]:
    return [*(f"{scores[name]:.{2 if name == 'bias' else 4}g}" for name in SCORES[:-1]), f"{scores['coverage']:.3f}"]
