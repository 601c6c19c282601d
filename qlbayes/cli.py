"""The command line: arguments in, text and files out."""

import argparse
import io
import json
import re
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

import qlbayes as qb
from qlbayes import storage
from qlbayes.bayes.settings import METHODS
from qlbayes.display import as_text
from qlbayes.errors import DataError, FitError
from qlbayes.fitting.describe import describe
from qlbayes.linalg.plan import PLANS
from qlbayes.model.families import families, find_family
from qlbayes.ql.core import STANDARD_ERRORS
from qlbayes.spatial.correlation import FAMILIES, Correlation

_COMMANDS = {
    "ql": "fit by quasi-likelihood",
    "bayes": "fit the Bayesian latent-Gaussian model",
    "compare": "fit both, and put them on one scale",
    "datasets": "list the bundled data sets",
}
_CORRELATIONS = {name.lower(): family for name, family in FAMILIES.items()}
_QL_METHODS = ("reml", "lin-clayton")
_ESTIMATE = "estimate"
_MODEL = ("coords", "trials", "offset", "groups", "time", "event", "link", "level")
_READING = ("degrees", "crs", "missing", "decimal", "encoding", "sheet")
_SAMPLING = ("draws", "tune", "chains", "target_accept", "seed")


class _Answer(NamedTuple):
    result: Any  # the fit, or the comparison of two
    fits: list[Any]
    bootstrap: pd.DataFrame | None


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 2 for bad input, 1 if there is no answer, 130 if interrupted."""
    args = _parser().parse_args(argv)
    seen: set[str] = set()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        # Failed checks are part of the printed result, or of the JSON.
        if str(message) not in seen and not str(message).startswith("The fit failed a check"):
            seen.add(str(message))
            print(f"qlbayes: warning: {message}", file=sys.stderr)

    with warnings.catch_warnings():
        warnings.showwarning = show
        warnings.simplefilter("always", qb.FitWarning)
        try:
            (_list if args.command == "datasets" else _fit)(args)
        except (DataError, FitError, OSError, MemoryError) as error:
            print(f"qlbayes: error: {error}", file=sys.stderr)
            return 2 if isinstance(error, DataError) else 1
        except KeyboardInterrupt:
            print("qlbayes: interrupted", file=sys.stderr)
            return 130
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("qlbayes", description=qb.__doc__, allow_abbrev=False)
    parser.add_argument("--version", action="version", version=qb.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, about in _COMMANDS.items():
        command = commands.add_parser(name, help=about, description=about, allow_abbrev=False)
        command.add_argument("--json", action="store_true", help="print JSON, for scripts")
        if name == "datasets":
            continue
        add = command.add_argument
        add("data", metavar="DATA", help="a file, or the name of a bundled data set")
        add("--out", metavar="FILE", help=f"also write one of: {', '.join(_suffixes(name))}")
        _add_model(command.add_argument_group("the model").add_argument, name)
        _add_fitting(command.add_argument_group("the fit").add_argument, name)
        _add_reading(command.add_argument_group("reading the data").add_argument)
    return parser


def _add_model(add: Callable[..., Any], command: str) -> None:
    add("--formula", help='such as "sick ~ dose + (1|block)"; bundled data have a default')
    add("--trials", metavar="COLUMN", help="the totals, when the response counts events among them")
    add("--offset", metavar="COLUMN", help="added to the linear predictor, such as log effort")
    add("--groups", metavar="COLUMN", help="divides the data into separate fields")
    add("--time", metavar="COLUMN", help="for repeated surveys of one area")
    add("--area", metavar="COLUMN", help="names each row's district, and brings the BYM2 model")
    add(
        "--neighbours",
        metavar="FILE",
        help="of the districts: a table of pairs, a GAL file or polygons; by default the data's",
    )
    add("--event", metavar="VALUE", help="the response value that counts as yes")
    add(
        "--family",
        action="append",
        type=_family_name,
        choices=[*families(), *_CORRELATIONS],
        metavar="NAME",
        help=f"of the outcome ({', '.join(families())}) or of the correlation "
        f"({', '.join(_CORRELATIONS)}); twice for both. By default binomial and exponential",
    )
    links = [link for family in families().values() for link in family.links]
    add("--link", choices=links, help="by default the family's usual one")
    add(
        "--angle",
        type=_number,
        default=argparse.SUPPRESS,
        metavar="DEGREES",
        help=f'of a streaked field, anticlockwise from X, or "{_ESTIMATE}"; it brings two ranges',
    )
    if command != "compare":  # there they would mean two different things
        add("--range", type=_ranges, help="fix it instead of estimating it; for two, write 6:1")
        add("--nugget", type=float, help="fix it instead of estimating it")


def _add_fitting(add: Callable[..., Any], command: str) -> None:
    add("--level", type=float, default=0.95, help="of the intervals (0.95)")
    add("--seed", type=int, help="for the sampler or the bootstrap; QL itself is not random")
    methods = [*_QL_METHODS] * (command != "bayes") + [*METHODS] * (command != "ql")
    twice = "; give it twice for both fits" * (command == "compare")
    add("--method", action="append", choices=methods, help=f"by default reml or nuts{twice}")
    if command != "bayes":
        add("--se", choices=STANDARD_ERRORS, default="model", help="QL's; robust allows outliers")
        add("--solver", choices=list(PLANS), default="auto", help="QL's linear algebra")
    if command == "ql":
        add("--bootstrap", type=int, metavar="N", help="add intervals from N replicates, as 199")
    else:
        add("--draws", type=int, help="kept in each chain")
        add("--tune", type=int, help="warm-up draws in each chain")
        add("--chains", type=int, help="how many")
        add("--target-accept", type=float, help="raise it towards 1 if draws diverge")


def _add_reading(add: Callable[..., Any]) -> None:
    add("--coords", nargs=2, metavar=("X", "Y"), help="the coordinate columns")
    add("--degrees", action=argparse.BooleanOptionalAction, help="X, Y are longitude, latitude")
    add("--crs", help="the coordinate system, such as EPSG:27700, if the file does not say")
    add("--missing", action="append", metavar="CODE", help="another code for a missing value")
    add(
        "--decimal",
        choices=[".", ","],
        metavar="MARK",
        help="the decimal mark of numbers stored as text",
    )
    add("--encoding", help="the code page of a text file")
    add("--sheet", help="the sheet, layer, R table or zipped file to read")


def _number(text: str) -> float | None:
    """A parameter's value; None is estimated."""
    try:
        return None if text.strip().lower() in (_ESTIMATE, "none") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f'give a number or "{_ESTIMATE}", not {text!r}') from None


def _family_name(text: str) -> str:
    """Our name for a family of outcomes, however it was spelt; or a correlation's."""
    try:
        return text if text in _CORRELATIONS else find_family(text).name
    except DataError as error:
        correlations = f"The correlations are: {', '.join(_CORRELATIONS)}."
        raise argparse.ArgumentTypeError(f"{error} {correlations}") from None


def _ranges(text: str) -> Any:
    """One range, or two with a colon between; a comma could be a decimal mark."""
    values = tuple(_number(part) for part in text.split(":"))
    return values[0] if len(values) == 1 else values


def _suffixes(command: str) -> list[str]:
    return [".html"] * (command == "compare") + [".nc", ".csv", ".json", ".png"]


def _given(args: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(args, name, None)) is not None}


def _list(args: argparse.Namespace) -> None:
    catalog = qb.datasets.catalog()
    lines = [
        f"{r.Index}: {r.title}\n  formula: {r.formula}\n  source: {r.source}"
        for r in catalog.itertuples()
    ]
    print(catalog.to_json(orient="index", indent=2) if args.json else as_text(list(lines)))


def _fit(args: argparse.Namespace) -> None:
    out = _output_path(args)
    data = _data(args)
    formula = args.formula or data.attrs.get("formula")
    if formula is None:
        raise DataError(
            f'Give --formula, such as "a ~ b". The data have: {", ".join(map(str, data))}.'
        )
    options = _given(args, _MODEL)
    options["family"] = _family(args, list(families()), "binomial")
    options["correlation"] = _correlation(args)
    progress = sys.stderr.isatty()

    fits: list[Any] = []
    if args.command != "bayes":
        method = _method(args, _QL_METHODS)
        fits.append(
            qb.fit_ql(formula, data, method=method, se=args.se, solver=args.solver, **options)
        )
    if args.command != "ql":
        sampling = _given(args, _SAMPLING) | {"method": _method(args, METHODS)}
        fits.append(qb.fit_bayes(formula, data, progress=progress, **sampling, **options))
    result = qb.compare(*fits) if len(fits) == 2 else fits[0]
    bootstrap = None
    if getattr(args, "bootstrap", None) is not None:
        bootstrap = fits[0].bootstrap(replicates=args.bootstrap, seed=args.seed, progress=progress)
    answer = _Answer(result, fits, bootstrap)
    print(_json(answer) if args.json else _text(answer))
    if out is not None:
        _write(answer, out, Path(args.out).suffix.lower())
        print(f"Wrote {args.out}", file=sys.stderr)


def _output_path(args: argparse.Namespace) -> Path | None:
    """Where to write. It is checked first, so that no fit is made in vain."""
    if args.out is None:
        return None
    out = storage.check_writable(args.out)
    suffixes = _suffixes(args.command)
    if Path(args.out).suffix.lower() not in suffixes:
        raise DataError(f"--out must end in one of {', '.join(suffixes)}; got {args.out}.")
    if out.exists() and Path(args.data).exists() and out.samefile(args.data):
        raise DataError("--out is the input file, which would be lost. Choose another name.")
    return out


def _family(args: argparse.Namespace, names: list[str], default: str) -> str:
    """The last ``--family`` that is among `names`."""
    given = [name for name in args.family or () if name in names]
    return given[-1] if given else default


def _method(args: argparse.Namespace, names: Sequence[str]) -> Any:
    """The last ``--method`` that is among `names`, whose first is the default."""
    return [name for name in (names[0], *(args.method or ())) if name in names][-1]


def _correlation(args: argparse.Namespace) -> Correlation:
    of_areas = _given(args, ["area", "neighbours"])
    family = _family(args, list(_CORRELATIONS), "bym2" if of_areas else "exponential")
    parameters = _given(args, ["range", "nugget"])
    if "angle" in args:
        parameters["angle"] = args.angle
        if not isinstance(parameters.setdefault("range", (None, None)), tuple):
            raise DataError("--angle needs two ranges. Write --range 6:1, or leave --range out.")
    if parameters and family == "independent":
        raise DataError("--family independent has no --range, --nugget or --angle.")
    if family != "bym2" and of_areas:
        raise DataError(f"--area and --neighbours are for --family bym2, not {family}.")
    if family == "bym2" and parameters.keys() - {"nugget"}:
        raise DataError("BYM2 uses neighbours, not distances, so it has no --range or --angle.")
    return _CORRELATIONS[family](**parameters, **of_areas)


def _data(args: argparse.Namespace) -> xr.Dataset:
    reading = _given(args, _READING)
    if Path(args.data).is_file() or args.data not in qb.datasets.catalog().index:
        if not Path(args.data).expanduser().exists():
            names = ", ".join(qb.datasets.catalog().index)
            raise DataError(
                f"There is no file {args.data}, and the bundled data sets are: {names}."
            )
        return qb.read(args.data, coords=args.coords, **reading)
    if reading:
        raise DataError(f"--{next(iter(reading))} is for files, not for bundled data.")
    return qb.datasets.load(args.data)


def _text(answer: _Answer) -> str:
    if answer.bootstrap is None:
        return str(answer.result)
    about = answer.bootstrap.attrs
    heading = f"Bootstrap intervals, from {about['replicates']} replicates (seed {about['seed']}):"
    return f"{answer.result}\n\n{as_text([heading, answer.bootstrap])}"


def _json(answer: _Answer) -> str:
    """Strict JSON: a value that is infinite or undefined is null."""

    def strict(value: Any) -> Any:
        return None if isinstance(value, float) and not np.isfinite(value) else value

    def records(table: pd.DataFrame) -> Any:
        rows = table.reset_index().to_dict("records")
        return [{name: strict(value) for name, value in row.items()} for row in rows]

    result, fits, bootstrap = answer
    level = fits[0].core.level
    design = fits[0].core.design
    content = {
        "formula": design.formula.text,
        "family": design.family.name,
        "link": design.family.link,
        "time": design.roles.time,
        "event": design.event,
        "level": level,
        "n_obs": design.n_obs,
        "n_left_out": design.n_left_out,
        "data": describe(design),
        "seed": getattr(fits[-1], "seed", None),
        "summary": records(result.summary()),
        "correlation": {fit.core.kind: records(fit.correlation_summary()) for fit in fits},
        "components": {fit.core.kind: records(fit.core.sizes(level)) for fit in fits},
        "checks": records(result.check()),
    }
    if design.formula.smooths:
        content["smooths"] = {fit.core.kind: records(fit.smooth_summary()) for fit in fits}
    if bootstrap is not None:
        content |= {"seed": bootstrap.attrs["seed"], "bootstrap": records(bootstrap)}
    return json.dumps(content, indent=2, allow_nan=False)


def _write(answer: _Answer, path: Path, suffix: str) -> None:
    result = answer.result
    if suffix == ".html":
        result.to_html(path)
    elif suffix == ".nc":
        result.save(path)
    elif suffix == ".png":
        buffer = io.BytesIO()
        result.plot().savefig(buffer, format="png", dpi=150)
        storage.write_atomically(path, buffer.getbuffer())
    elif suffix == ".json":
        storage.write_atomically(path, _json(answer).encode())
    else:
        table = result.summary()
        if answer.bootstrap is not None:
            table = table.join(answer.bootstrap[["p", "lower", "upper"]].add_prefix("bootstrap_"))
        text = table.reset_index().map(_inert).to_csv(index=False)
        storage.write_atomically(path, text.encode())


def _inert(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula; a leading quote stops it."""
    if not isinstance(cell, str):
        return cell
    # A spreadsheet set to another delimiter starts a new cell after a semicolon or a tab too.
    return re.sub(r"(^|[;\t\r\n])(?=\s*[=+\-@])", r"\1'", cell)
