"""The command line: arguments in, text and files out."""

import argparse
import io
import json
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

import qlbayes as qb
from qlbayes import storage
from qlbayes.display import as_text
from qlbayes.errors import DataError, FitError
from qlbayes.fitting.describe import describe
from qlbayes.spatial.correlation import FAMILIES

_READING = ("degrees", "missing", "decimal", "encoding", "sheet")
_SAMPLING = ("draws", "tune", "chains", "target_accept", "seed")


def main(argv: Sequence[str] | None = None) -> int:
    """Exit with 0 on success, 2 for bad input, 1 if there is no answer, 130 if interrupted."""
    args, seen = _parser().parse_args(argv), set()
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
    for name, about in [
        ("ql", "fit by quasi-likelihood"),
        ("bayes", "fit the Bayesian latent-Gaussian model"),
        ("compare", "fit both, and put them on one scale"),
        ("datasets", "list the bundled data sets"),
    ]:
        add = commands.add_parser(
            name, help=about, description=about, allow_abbrev=False
        ).add_argument
        add("--json", action="store_true", help="print JSON, for scripts")
        if name == "datasets":
            continue
        add("data", metavar="DATA", help="a file, or the name of a bundled data set")
        add("--formula", help='such as "maple ~ hickory"; bundled data have a default')
        add("--coords", nargs=2, metavar=("X", "Y"), help="the coordinate columns")
        add("--out", metavar="FILE", help=f"also write one of: {', '.join(_suffixes(name))}")
        add("--seed", type=int, help="for the sampler; QL itself is not random")
        add("--trials", metavar="COLUMN", help="the totals, when the response is a count")
        add("--offset", metavar="COLUMN", help="added to the log odds")
        add("--groups", metavar="COLUMN", help="divides the data into independent maps")
        add("--event", metavar="VALUE", help="the response value that counts as yes")
        add("--level", type=float, default=0.95, help="of the intervals (0.95)")
        add(
            "--family",
            choices=[f.lower() for f in FAMILIES],
            default="exponential",
            help="of the correlation",
        )
        if name != "compare":  # there they would mean two different things
            add("--range", type=float, help="fix it instead of estimating it")
            add("--nugget", type=float, help="fix it instead of estimating it")
        if name != "bayes":
            add("--method", choices=["reml", "lin-clayton"], default="reml", help="for QL")
        if name != "ql":
            add("--draws", type=int, help="kept in each chain")
            add("--tune", type=int, help="warm-up draws in each chain")
            add("--chains", type=int, help="how many")
            add("--target-accept", type=float, help="raise it towards 1 if draws diverge")
        add("--degrees", action=argparse.BooleanOptionalAction, help="X, Y are longitude, latitude")
        add("--missing", action="append", metavar="CODE", help="another code for a missing value")
        add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark of a text file")
        add("--encoding", help="the code page of a text file")
        add("--sheet", help="the sheet of a workbook")
    return parser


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
    out = None if args.out is None else storage.check_writable(args.out)
    suffix = Path(args.out or "").suffix.lower()
    if out is not None and suffix not in _suffixes(args.command):
        raise DataError(
            f"--out must end in one of {', '.join(_suffixes(args.command))}; got {args.out}."
        )
    if out is not None and out.exists() and Path(args.data).exists() and out.samefile(args.data):
        raise DataError("--out is the input file, which would be lost. Choose another name.")
    data = _data(args)
    if (formula := args.formula or data.attrs.get("formula")) is None:
        raise DataError(
            f'Give --formula, such as "a ~ b". The data have: {", ".join(map(str, data))}.'
        )
    fixed = _given(args, ["range", "nugget"])
    if fixed and args.family == "independent":
        raise DataError("--family independent has no --range or --nugget.")
    options = _given(args, ["coords", "trials", "offset", "groups", "event", "level"])
    options["correlation"] = FAMILIES[args.family.capitalize()](**fixed)

    fits: list[Any] = []
    if args.command != "bayes":
        fits.append(qb.fit_ql(formula, data, method=args.method, **options))
    if args.command != "ql":
        progress = sys.stderr.isatty()
        fits.append(
            qb.fit_bayes(formula, data, progress=progress, **_given(args, _SAMPLING), **options)
        )
    result = qb.compare(*fits) if len(fits) == 2 else fits[0]
    print(_json(result, fits) if args.json else result)
    if out is not None:
        _write(result, fits, out, suffix)
        print(f"Wrote {args.out}", file=sys.stderr)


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


def _json(result: Any, fits: list[Any]) -> str:
    """Strict JSON: a value that is infinite or undefined is null."""

    def records(table: pd.DataFrame) -> Any:
        table = table.reset_index().astype(object)
        return table.map(
            lambda v: None if isinstance(v, float) and not np.isfinite(v) else v
        ).to_dict("records")

    design = fits[0].core.design
    about = {"formula": design.formula.text, "event": design.event, "level": fits[0].core.level}
    about |= {"n_obs": design.n_obs, "n_left_out": design.n_left_out, "data": describe(design)}
    about |= {"seed": getattr(fits[-1], "seed", None), "summary": records(result.summary())}
    about["correlation"] = {fit.core.kind: records(fit.correlation_summary()) for fit in fits}
    return json.dumps(about | {"checks": records(result.check())}, indent=2, allow_nan=False)


def _write(result: Any, fits: list[Any], path: Path, suffix: str) -> None:
    if suffix in (".html", ".nc"):
        (result.to_html if suffix == ".html" else result.save)(path)
    elif suffix == ".png":
        buffer = io.BytesIO()
        result.plot().savefig(buffer, format="png", dpi=150)
        storage.write_atomically(path, buffer.getbuffer())
    elif suffix == ".json":
        storage.write_atomically(path, _json(result, fits).encode())
    else:
        table = result.summary().reset_index().map(_inert)
        storage.write_atomically(path, table.to_csv(index=False).encode())


def _inert(cell: Any) -> Any:
    """A spreadsheet runs text that starts like a formula; a leading quote stops it."""
    if not isinstance(cell, str):
        return cell
    # A spreadsheet set to another delimiter starts a new cell after a semicolon or a tab too.
    return re.sub(r"(^|[;\t\r\n])(?=\s*[=+\-@])", r"\1'", cell)
