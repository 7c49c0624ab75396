"""The arguments of each command, and the checks that need no data."""

import argparse
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, NoReturn

from xqcvx import __version__

_MAY_START_WITH_A_DASH = ("--na", "--exceed", "--period-of", "--peak-threshold")
_EXTRAPOLATING = "tail", "weissman", "maxima"
_METHODS_OF = {
    **dict.fromkeys(("threshold", "interactions"), ("tail",)),
    **dict.fromkeys(("annual_maxima", "scale", "no_prior"), ("maxima",)),
    **dict.fromkeys(("lam", "penalty"), ("tail", "weissman", "quantile")),
    **dict.fromkeys(("predictive", "transform"), ("tail", "maxima")),
    "k": ("weissman",),
    "center": ("weissman",),
    "normalize": ("weissman",),
    **dict.fromkeys(("peaks", "peak_list"), ("tail", "weissman")),
    **dict.fromkeys(("index", "return_period", "period_of", "exceed", "shortfall", "per_year"), _EXTRAPOLATING),
}
_PREDICTIVE = "add the level that new observations pass at the stated rate, allowing for the estimate's error"
_INDICES = {"tail": ("smooth", "constant"), "weissman": ("pooled", "local"), "maxima": ("constant", "smooth")}


class UsageError(ValueError):
    """The arguments are wrong whatever the data."""


class TermRequest(NamedTuple):
    kind: str
    column: str
    period: float | str | None = None


class PairRequest(NamedTuple):
    """A "surface", or a curve "by" levels."""

    kind: str
    parts: tuple[TermRequest, TermRequest]


def term_parts(args: argparse.Namespace) -> list[TermRequest]:
    return [part for term in args.terms for part in (term.parts if isinstance(term, PairRequest) else [term])]


class _Pair(argparse.Action):
    def __call__(self, parser: Any, namespace: argparse.Namespace, values: Any, option_string: Any = None) -> None:
        second = _margin(values[1]) if self.const == "surface" else TermRequest("factor", values[1])
        namespace.terms = [*(namespace.terms or []), PairRequest(self.const, (_margin(values[0]), second))]


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        # An abbreviation that works today would break when an option is added.
        super().__init__(**options, allow_abbrev=False)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.rstrip('.')}. See '{self.prog} --help'.")


def parse(argv: Sequence[str]) -> argparse.Namespace:
    words: list[str] = []
    for word in argv:
        # argparse would take -1e30 or -9,99 for an option.
        if words and words[-1] in _MAY_START_WITH_A_DASH and not word.startswith("--"):
            words[-1] += f"={word}"
        else:
            words.append(word)
    args = _parser().parse_args(words or ["--help"])
    args.argv = list(argv)
    if args.command == "fit":
        _check_fit(args)
    return args


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="xqcvx", description="Extreme conditional quantiles: how high can y get, given x?")
    parser.add_argument("--version", action="version", version=f"xqcvx {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str, **options: Any) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.", **options)

    demo = command("demo", "fit simulated data and draw the truth beside the fit")
    demo.add_argument("--out", default="xqcvx-demo", metavar="DIR", help="folder to write (default: %(default)s)")
    demo.add_argument("--seed", type=_whole(0), default=0, help="another number draws another sample (default: 0)")

    usage = "%(prog)s FILE --y COLUMN [--x COLUMN] [--quantile LEVEL] [--out DIR] [options]"
    fit = command("fit", "fit a file, and write the curve, a figure and a report", usage=usage)
    _add_fit(fit)
    _add_reading(fit)

    predict = command("predict", "apply a saved model to a file", usage="%(prog)s MODEL FILE [options]")
    predict.add_argument("model", metavar="MODEL", help="a file from fit --save")
    predict.add_argument("file", metavar="FILE", help="a table with the model's covariates, or - for standard input")
    predict.add_argument("--out", metavar="CSV", help="file to write (default: standard output)")
    predict.add_argument("--quantile", type=_level, action="append", metavar="LEVEL", help="other levels; repeats")
    predict.add_argument("--predictive", action="store_true", help=_PREDICTIVE)
    _add_bands(predict)
    _add_reading(predict)
    return parser


def _add_fit(fit: argparse.ArgumentParser) -> None:
    fit.add_argument(
        "file", metavar="FILE", help="CSV, TSV, xlsx or Parquet, compressed or not, or - for standard input"
    )
    add = fit.add_argument_group("what to fit", "A COLUMN is a name, or a position such as @3.").add_argument
    add("--y", required=True, action="append", metavar="COLUMN", help="the response")
    terms: dict[str, Any] = {"dest": "terms", "action": "append", "metavar": "COLUMN"}
    add("--x", type=_term("auto"), help="a smooth effect, or a factor if the column holds text; repeats", **terms)
    add("--linear", type=_term("linear"), help="a straight-line effect; repeats", **terms)
    add("--factor", type=_term("factor"), help="an effect for each distinct value; repeats", **terms)
    terms["metavar"] = "COLUMN:PERIOD"
    add("--cyclic", type=_cycle, help="a repeating effect, such as hour:24 or date:year; repeats", **terms)
    pairs: dict[str, Any] = {"dest": "terms", "action": _Pair, "nargs": 2}
    text = "a smooth effect of two columns together; write a cyclic one as COLUMN:PERIOD; repeats"
    add("--surface", const="surface", metavar=("COLUMN", "COLUMN"), help=text, **pairs)
    add("--x-by", const="by", metavar=("COLUMN", "FACTOR"), help="a curve for each level; repeats", **pairs)
    text = "below 0.5 for the lower tail; repeats (default: 0.999; 0.99 for maxima, peaks or --method quantile)"
    add("--quantile", type=_level, action="append", metavar="LEVEL", help=text)
    text = "tail (default): any tail; maxima: annual maxima; weissman: the paper's; quantile: no extrapolation"
    add("--method", choices=("tail", "maxima", "weissman", "quantile"), help=text)

    record = fit.add_argument_group("from a series to maxima or events", "These need --date, or a column called date.")
    add = record.add_mutually_exclusive_group().add_argument
    add("--annual-maxima", action="store_true", help="fit each year's maximum (or minimum), by --method maxima")
    add("--peaks", metavar="GAP", help="fit the peaks that lie this far apart, such as 3d or 12h")
    text = "the file lists peaks already; give the record's length if the dates do not show it"
    add("--peak-list", nargs="?", const=True, type=_positive, metavar="YEARS", help=text)
    add = record.add_argument
    add("--year-start", type=_month, metavar="MONTH", help="such as 10 for a water year (default: 1)")
    add("--least-share", type=_share, metavar="SHARE", help="of a year that must be recorded (default: 0.85)")
    add("--peak-threshold", type=_number, metavar="VALUE", help="peaks must pass it (default: the median)")
    add("--years", type=_positive, help="the length of the record behind the peaks, summed over any --series")
    add("--series", metavar="COLUMN", help="labels that tell several records in the file apart, such as stations")

    add = fit.add_argument_group("many series").add_argument
    add("--by", metavar="COLUMN", help="fit a model for each of this column's labels, and gather their answers")
    add("--jobs", type=_whole(1), metavar="N", help="worker processes for --by (default: 1)")

    rows = fit.add_argument_group("rows")
    add = rows.add_mutually_exclusive_group().add_argument
    add("--groups", metavar="COLUMN", help="rows that share a value may be dependent")
    add("--block", type=_whole(1), metavar="ROWS", help="so may the rows in each run of this many in the file")
    rows.add_argument("--weights", metavar="COLUMN", help="relative weights")

    add = fit.add_argument_group("further answers").add_argument
    add("--return-period", type=_positive, action="append", metavar="YEARS", help="return levels; repeats")
    add("--period-of", type=_number, action="append", metavar="VALUE", help="its return period; repeats")
    add("--per-year", type=_positive, metavar="N", help="observations in a year (or its recorded season) without gaps")
    add("--exceed", type=_number, action="append", metavar="VALUE", help="the probability of passing it; repeats")
    add("--shortfall", action="store_true", help="the mean of y beyond each quantile")
    add("--predictive", action="store_true", help=_PREDICTIVE)
    _add_bands(fit)

    add = fit.add_argument_group("output").add_argument
    add("--out", default="xqcvx-fit", metavar="DIR", help="folder to write (default: %(default)s)")
    add("--save", nargs="?", const="", metavar="MODEL", help="save the model (default: DIR/model.xqcvx)")
    add("--json", action="store_true", help="print the summary as JSON, and nothing else")

    add = fit.add_argument_group("model options").add_argument
    add("--lam", type=_lam, help="smoothing: a number, auto (default), gacv or cv")
    add("--penalty", choices=("l2", "l1"), help="l1 allows kinks, and takes its band from the bootstrap")
    add("--segments", type=_whole(1), metavar="K", help="spline segments a term (default: 40, or 12 for maxima)")
    add("--threshold", type=_level, action="append", metavar="LEVEL", help="tail: the threshold's level; repeats")
    add("--interactions", choices=("auto", "none"), help="tail: whether to seek pairs of --x columns (default: auto)")
    add("--transform", choices=("auto", "log", "none"), help="tail, maxima: log makes the effects multiply")
    text = (
        "tail: smooth (default) or constant; maxima: constant (default) or smooth; weissman: pooled (default) or local"
    )
    add("--index", choices=("smooth", "constant", "pooled", "local"), metavar="KIND", help=text)
    add("--scale", choices=("smooth", "constant"), help="maxima: whether the scale may vary (default: smooth)")
    add("--no-prior", action="store_true", help="maxima: plain maximum likelihood")
    add("--k", type=_k, help="weissman: the number of levels, or stable")
    add("--center", choices=("median",), help="weissman: measure from the median curve, not from zero")
    add("--normalize", action="store_true", help="weissman: remove the Hill index's bias on a Pareto tail")


def _add_bands(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("bands").add_argument
    add("--confidence", type=_level, default=0.95, metavar="LEVEL", help="default: %(default)s")
    add("--simultaneous", action="store_true", help="a band that holds along the whole curve at once")
    add("--band", choices=("plugin", "bootstrap", "profile", "printed"), default="plugin", help="default: %(default)s")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the file (most files need none)").add_argument
    text = "a missing-value code, such as -999, or hs=99 for one column; repeats"
    add("--na", action="append", default=[], metavar="[COLUMN=]CODE", help=text)
    text = "the column of the rows' dates, or parts such as year,month,day,hour to build a column called date from"
    add("--date", metavar="COLUMNS", help=text)
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--delimiter", metavar="CHAR", help="one character, tab or space")
    add("--decimal", metavar="MARK", help="a point or a comma")
    add("--date-order", choices=("dmy", "mdy"), help="for dates such as 01/02/2024")
    add("--date-format", metavar="CODES", help="any other layout, such as %%d/%%m/%%y")
    add("--sheet", metavar="NAME", help="a sheet's name, or its number from 1")
    add("--header-line", type=_whole(1), metavar="N", help="the line of the column names")


def _check_fit(args: argparse.Namespace) -> None:
    args.terms, args.method = args.terms or [], args.method or ("maxima" if args.annual_maxima else "tail")
    args.takes_extremes = bool(args.annual_maxima or args.peaks or args.peak_list)
    args.quantile = args.quantile or [0.99 if args.takes_extremes or args.method in ("maxima", "quantile") else 0.999]
    _check_record(args)
    if args.by is not None and args.save:
        raise UsageError("With --by each model is saved in its own series' folder; give --save no name.")
    if len(args.y) > 1:
        raise UsageError("--y was given more than once; fit one response at a time.")
    (args.y,) = args.y
    args.quantile = sorted(set(args.quantile))
    for name, methods in _METHODS_OF.items():
        if getattr(args, name) is not None and getattr(args, name) is not False and args.method not in methods:
            raise UsageError(f"--{name.replace('_', '-')} needs --method {' or '.join(methods)}.")
    if args.index and args.index not in _INDICES[args.method]:
        raise UsageError(f"With --method {args.method}, --index must be {' or '.join(_INDICES[args.method])}.")
    if args.quantile[0] < 0.5 < args.quantile[-1] and (
        args.method == "weissman" or args.return_period or args.exceed or args.shortfall
    ):
        raise UsageError(
            "--quantile asks for both tails, but --method weissman, --return-period, --exceed and --shortfall "
            "work on one. Run once for each tail."
        )
    if args.penalty == "l1" and (args.exceed or args.predictive or args.period_of):
        flag = "--exceed" if args.exceed else "--predictive" if args.predictive else "--period-of"
        raise UsageError(f"{flag} needs plug-in bands, which --penalty l1 lacks; use --penalty l2.")
    if args.band == "printed" and (args.method in ("tail", "maxima") or len(term_parts(args)) != 1):
        raise UsageError("--band printed is the paper's, for one --x with --method weissman or quantile.")
    if args.band == "profile" and (args.method != "maxima" or args.simultaneous):
        raise UsageError("--band profile needs --method maxima, and is not simultaneous.")


def _check_record(args: argparse.Namespace) -> None:
    needs = {"year_start": "annual_maxima", "least_share": "annual_maxima", "peak_threshold": "peaks", "jobs": "by"}
    for name, needed in needs.items():
        if getattr(args, name) is not None and not getattr(args, needed):
            raise UsageError(f"--{name} needs --{needed}.".replace("_", "-"))
    if args.years is not None and not (args.peaks or args.peak_list is True):
        raise UsageError("--years needs --peaks, or --peak-list without a length of its own.")
    args.years = args.peak_list if isinstance(args.peak_list, float) else args.years
    if args.series and not args.takes_extremes:
        raise UsageError("--series needs --annual-maxima, --peaks or --peak-list.")
    if args.takes_extremes and (args.per_year or args.weights):
        raise UsageError(
            "Maxima and peaks have their yearly rate from the record, and take no --per-year or --weights."
        )
    if min(args.quantile) < 0.5 < max(args.quantile) and (args.takes_extremes or args.period_of):
        raise UsageError("--quantile asks for both tails, but maxima, peaks and --period-of work on one. Run twice.")


def _number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a finite number")
    return value


def _positive(text: str) -> float:
    if (value := _number(text)) <= 0:
        raise argparse.ArgumentTypeError(f"must be positive, not {text}")
    return value


def _level(text: str) -> float:
    value = _number(text.removesuffix("%"))
    if text.endswith("%") or not 0 < value < 1:
        remedy = f"for {value:.10g}% write {value / 100:.10g}" if 0 < value < 100 and value != 1 else "such as 0.95"
        raise argparse.ArgumentTypeError(f"must lie strictly between 0 and 1, not {text} ({remedy})")
    return value


def _whole(least: int) -> Callable[[str], int]:
    def convert(text: str) -> int:
        if not (text.isdecimal() and least <= int(text) < 2**62):
            raise argparse.ArgumentTypeError(f"must be a whole number of at least {least}, not {text!r}")
        return int(text)

    return convert


def _month(text: str) -> int:
    if (month := _whole(1)(text)) > 12:
        raise argparse.ArgumentTypeError(f"must be a month from 1 to 12, not {text}")
    return month


def _share(text: str) -> float:
    if not 0 <= (value := _number(text)) <= 1:
        raise argparse.ArgumentTypeError(f"must be from 0 to 1, not {text}")
    return value


def _k(text: str) -> int | str:
    return text if text == "stable" else _whole(2)(text)


def _lam(text: str) -> float | str:
    return text if text in ("auto", "gacv", "cv") else _number(text)


def _term(kind: str) -> Callable[[str], TermRequest]:
    return lambda column: TermRequest(kind, column)


def _margin(text: str) -> TermRequest:
    """A column's name may itself hold a colon."""
    try:
        return _cycle(text)
    except argparse.ArgumentTypeError:
        return TermRequest("smooth", text)


def _cycle(text: str) -> TermRequest:
    column, _, period = text.rpartition(":")
    if column and period in ("year", "week", "day"):
        return TermRequest("cyclic", column, period)
    try:
        return TermRequest("cyclic", column, _positive(period if column else ""))
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(
            f"write COLUMN:PERIOD, with a positive number or year, week or day, such as hour:24, not {text!r}"
        ) from None
