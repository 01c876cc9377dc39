"""The folder of a scaling study: its table, its picture and its page."""

import csv
import io
from html import escape
from pathlib import Path

from lifmpi.reporting.page import document, image, paragraphs, section_html, warning_list
from lifmpi.reporting.plots.canvas import drawing, pixels, write_bytes, write_png
from lifmpi.reporting.scaling.figures import gain_figure, phase_figure
from lifmpi.reporting.scaling.results import Study
from lifmpi.reporting.scaling.text import advice, gain_rows, phase_rows

TABLE, PICTURE, PAGE = "runs.csv", "scaling.png", "scaling.html"

_ABOUT_GAINS = (
    "Each time runs from the launch to the end of the last process, and is that of the median repeat. Speed-up "
    "compares sites a second with the layout that has the fewest cores, and efficiency divides that by the ratio of "
    "their cores. A strong study keeps the data, and a weak one gives each core as many sites. The memory is the peak "
    "of the largest rank."
)
_ABOUT_PHASES = (
    "Seconds on the master's clock. Start-up is all time outside the other phases: the launcher, Python and its "
    "imports, MPI's own start, and leaving. Compiled kernels are loaded in the phase that first needs them."
)


def write_study(study: Study, folder: Path, with_pictures: bool) -> None:
    write_bytes(folder / TABLE, _table(study).encode())
    images = "", ""
    if with_pictures:
        with drawing():
            gains, phases = pixels(gain_figure(study)), pixels(phase_figure(study))
        write_png(folder / PICTURE, [gains, phases])
        images = image(gains, "Speed-up and efficiency by cores"), image(phases, "A bar of phases for each layout")
    write_bytes(folder / PAGE, _page(study, *images).encode(errors="replace"))


def _table(study: Study) -> str:
    rows, text = [run.to_dict() for run in study.all_runs], io.StringIO()
    for row in rows:
        phases = row.pop("phases")
        row |= {f"{name}_seconds": phases.get(name, 0.0) for name in study.phases}
    writer = csv.DictWriter(text, list(rows[0]), lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    return text.getvalue()


def _page(study: Study, gains: str, phases: str) -> str:
    bits = "All runs on the same data gave the same bits." if study.same_bits else "The results differ between runs."
    parts = [
        paragraphs([escape(study.subject), bits]),
        warning_list(study.warnings),
        f"<h2>Which layout to ask for</h2>\n{paragraphs([*map(escape, advice(study))])}",
        section_html("Speed-up and efficiency", gain_rows(study.all_runs), gains, [_ABOUT_GAINS]),
        section_html("Phases", phase_rows(study), phases, [_ABOUT_PHASES]),
    ]
    return document(f"Scaling of lifmpi {study.job}", "\n".join(filter(None, parts)))
