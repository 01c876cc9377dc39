"""The master's part of `lifmpi map`: choose a model, fit it, validate it, and krige."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

from lifmpi.api.order import Order
from lifmpi.cli import console
from lifmpi.cli.fit_job import fitting_for, read_data
from lifmpi.cli.map_plan import excerpt_for, plan_map
from lifmpi.cli.predict_job import check_outputs, write_map
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.io.storage.fit_file import SUFFIXES, save_fit
from lifmpi.model.fitted import FittedModel
from lifmpi.model.transforms import NONE
from lifmpi.parallel.team import Team
from lifmpi.prediction.predict import check_request
from lifmpi.prediction.results import Questions
from lifmpi.reporting.text import in_short
from lifmpi.system.errors import InputError, check_count
from lifmpi.validation.result import Validation
from lifmpi.validation.text import scores_in_short
from lifmpi.validation.validate import validate_if_possible


def map_job(team: Team, arguments: Namespace, order: Order) -> int:
    order.clock.enter("read")
    _check(arguments)
    if arguments.over and (arguments.quantiles or arguments.exceeds):  # which no chosen transform may rule out
        order = order._replace(request=replace(order.request, left_open=order.request.left_open - {"transform"}))
    observations = team.run(read_data, arguments, team.peers)
    plan = team.run(plan_map, team, arguments, observations)
    excerpt = excerpt_for(team, arguments, observations, plan)

    fitting = fitting_for(team, arguments, order, observations, excerpt)
    fit = fitting.run()
    if arguments.save_fit:
        team.run(save_fit, fit, arguments.save_fit, team.peers)
    fitting.stop_on_signals(arguments.signals)
    validation, warnings = validate_if_possible(team, fit, excerpt, arguments.seed)
    record, scores = team.run(write_map, team, arguments, fit, plan, None)
    if arguments.report:
        with warn_on_failure(warnings, f"writing {arguments.report}", InputError):
            _report(team, arguments, fit, validation)
    fitting.finish()

    warnings = list(dict.fromkeys([*fit.warnings, *record["warnings"], *warnings]))
    record |= {"warnings": warnings, "fit": fit.to_dict(), "validation": validation and validation.to_dict()}
    lines = [in_short(fit), scores_in_short(validation) if validation else "", *_results(arguments, record, scores)]
    console.finish(arguments.json, record, "\n".join(filter(None, lines)), warnings)
    return 0 if fit.converged else 3


def _check(arguments: Namespace) -> None:
    check_count("samples", arguments.samples, 0)
    further: dict[str, tuple[str, ...]] = {"save_fit": SUFFIXES}
    if arguments.report:
        from lifmpi.reporting import report
        from lifmpi.reporting.plots import canvas

        canvas.require_matplotlib()
        further["report"] = report.SUFFIXES
    check_outputs(arguments, None, **further)
    features = bool(arguments.regions), arguments.transform not in (None, NONE), bool(arguments.over)
    check_request(
        arguments.method, *features, 0, arguments.samples, Questions.given(arguments.quantiles, arguments.exceeds)
    )


def _report(team: Team, arguments: Namespace, fit: FittedModel, validation: Validation | None) -> None:
    from lifmpi.reporting.report import write_report
    from lifmpi.reporting.report_data import examine

    write_report(team.run(examine, team, fit, arguments.seed), arguments.report, validation)


def _results(arguments: Namespace, record: dict[str, Any], scores: dict[str, float]) -> list[str]:
    written = [path for path in (arguments.out, arguments.plot, arguments.report, arguments.save_fit) if path]
    lines = [
        f"mapped {record['targets'] - record['empty']:,} targets" + f"; wrote {', '.join(written)}" * bool(written)
    ]
    if scores:
        lines.append(
            f"scored on {scores['n']:,} of them: RMSE {scores['rmse']:.4g}, MAE {scores['mae']:.4g}, CRPS "
            f"{scores['crps']:.4g}, and {scores['coverage']:.0%} within the 95% intervals"
        )
    return lines
