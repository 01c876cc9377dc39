"""Parsing, and the flags that several commands share."""

import argparse
import difflib
import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from lifmpi.model.candidates import GAUSSIAN
from lifmpi.system.errors import InputError, unknown_name

if TYPE_CHECKING:
    from lifmpi.workflows.requests import TargetFile


class Parser(argparse.ArgumentParser):
    """Raises `InputError`, and suggests the nearest flag or choice."""

    def __init__(self, **keywords: Any) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(allow_abbrev=False, **keywords)
        self._negative_number_matcher = re.compile(r"^-(\.?\d|inf)", re.IGNORECASE)  # -9e9 is a value, not a flag

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message} (see {self.prog} --help)")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        flags = [flag for flag in self._option_string_actions if flag.startswith("--")]
        for word in args if self._subparsers is None else ():
            if word == "--":
                break
            flag = word.partition("=")[0]
            if flag.startswith("--") and flag not in flags:
                nearest = difflib.get_close_matches(flag, flags, n=1)
                self.error(f"unknown flag {flag}" + (f": did you mean {nearest[0]}?" if nearest else ""))
        return super().parse_known_args(args, namespace)

    def _check_value(self, action: argparse.Action, value: Any) -> None:
        if action.choices is not None and value not in action.choices:
            raise unknown_name(f"{(action.option_strings or ['command'])[0]}", value, action.choices)


def add_shared(parser: argparse.ArgumentParser, seed: int | None = 0) -> None:
    group = parser.add_argument_group("every command")
    group.add_argument(
        "--json", action="store_true", help="print one JSON object, and nothing else, on standard output"
    )
    group.add_argument("--quiet", action="store_true", help="show no progress; warnings and errors still appear")
    group.add_argument(
        "--seed",
        type=int,
        default=seed,
        help=f"of all random draws (default {'from the data' if seed is None else seed})",
    )
    group.add_argument("--threads", type=int, help="for each rank (default: its share of the node's cores)")


def add_model(group: Any, family: str = "matern", may_choose: bool = False) -> None:
    """With `may_choose`, what `--family auto` may choose defaults to None."""
    auto, unless = ("auto, which chooses by validation; ", ", unless chosen") if may_choose else ("", "")
    families = (
        f"{auto}matern, exponential, gaussian, powered-exponential, rational-quadratic, spherical or wendland; "
        f"or a sum of up to three, such as matern+exponential (default {family})"
    )
    group.add_argument("--family", default=family, help=families)
    kinds = f"none (default{unless}), axes, rotated or layered; or one for each structure"
    group.add_argument("--anisotropy", default=None if may_choose else "none", help=kinds)
    group.add_argument("--space-time", help="for --time: gneiting (default), separable or metric")
    crosses = "for --variables: coregional (default), or matern, in which each has its own smoothness"
    group.add_argument("--cross", help=crosses)
    group.add_argument("--lonlat", action="store_true", help="the first two coordinates are degrees; ranges are in km")


def add_response(group: Any) -> None:
    responses = "gaussian (default), binomial, poisson, negative-binomial, gamma or tweedie"
    group.add_argument("--response", default=GAUSSIAN, help=responses)


def add_missing(group: Any) -> None:
    group.add_argument("--missing", type=float, action="append", default=[], metavar="V", help="stands for no data")


def add_system(group: Any) -> None:
    group.add_argument("--crs", help="the reference system of data that declare none, such as EPSG:28992")
    group.add_argument("--select", action="append", metavar="DIM=VALUE", help="one slice of a NetCDF variable")


def like_file(arguments: argparse.Namespace) -> "TargetFile | None":
    from lifmpi.workflows.requests import TargetFile

    return TargetFile(arguments.like) if arguments.like else None


def names(text: str) -> list[str]:
    """Split A,B. A name in double quotes keeps its commas."""
    found = re.findall(r'\s*"([^"]*,[^"]*)"\s*(?:,|$)|([^,]+)', text)
    return [name for quoted, plain in found if (name := (quoted or plain).strip())]


def numbers(text: str) -> list[float]:
    try:
        return [float(word) for word in text.split(",")]
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a number, or one for each variable, not '{text}'") from None


def whole_number(text: str) -> int:
    """Accept 1e6 too."""
    try:
        if float(text).is_integer():
            return int(float(text))
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"expected a whole number, not '{text}'")


def count_or_auto(text: str) -> int | str:
    return text if text == "auto" else whole_number(text)


def assignments(flag: str, texts: Sequence[str] | None) -> dict[str, str]:
    """Return the NAME=V of a repeatable flag, each of which may hold several between commas."""
    found: dict[str, str] = {}
    for text in ",".join(texts).split(",") if texts else ():
        name, equals, value = (word.strip() for word in text.partition("="))
        if not equals or not name:
            raise InputError(f"{flag} needs NAME={'LO:HI' if flag == '--bounds' else 'VALUE'}, not '{text}'")
        if found.setdefault(name, value) != value:
            raise InputError(f"{flag} gives {name} twice, as {found[name]} and as {value}")
    return found
