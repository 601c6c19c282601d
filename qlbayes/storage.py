"""The file format of saved results, and writes that never leave half a file.

A result is a NetCDF tree. Its root has the attributes ``qlbayes_format``, ``kind``,
``versions`` and ``seed``. Names are percent-encoded, text is stored as codes, and every other
attribute is JSON, so that anything from a user's file survives and nothing is executable.
"""

import io
import json
import os
import platform
import shutil
import uuid
from importlib import metadata
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes._version import __version__
from qlbayes.errors import DataError

FORMAT = 2
PathLike = str | os.PathLike[str]
Groups = dict[str, xr.Dataset]  # by path in the tree

_LIBRARIES = "numpy scipy pandas xarray formulaic pymc pytensor nutpie arviz-stats preliz"


def check_writable(path: PathLike) -> Path:
    """The real path, if a file can be put there."""
    target = Path(path).expanduser().resolve()
    if target.is_dir():
        raise DataError(f"Cannot write {path}: it is a folder. Add a file name.")
    if not target.parent.is_dir():
        raise DataError(f"Cannot write {path}: its folder does not exist. Create it first.")
    if not os.access(target.parent, os.W_OK) or (target.exists() and not target.is_file()):
        raise DataError(f"Cannot write {path}: no file can be put there. Choose another path.")
    return target


def write_atomically(path: PathLike, content: bytes | memoryview) -> None:
    """Write beside `path`, then rename over it."""
    target = check_writable(path)
    draft = target.with_name(f".qlbayes-{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target)
    finally:
        draft.unlink(missing_ok=True)


def versions() -> dict[str, str]:
    found = {name: metadata.version(name) for name in _LIBRARIES.split()}
    return {"qlbayes": __version__, "python": platform.python_version(), **found}


def write(path: PathLike, kind: str, seed: int | None, groups: Groups) -> None:
    check_writable(path)
    attrs = {"qlbayes_format": FORMAT, "kind": kind, "seed": json.dumps(seed)}
    root = xr.Dataset(attrs=attrs | {"versions": json.dumps(versions())})
    # Siblings under one root, since a DataTree makes children inherit their parents' dimensions.
    packed = {name.replace("/", "."): _pack(group) for name, group in groups.items()}
    buffer = io.BytesIO()  # HDF5 itself does not survive a full disk
    xr.DataTree.from_dict({"/": root, **packed}).to_netcdf(buffer, engine="h5netcdf")
    write_atomically(path, buffer.getbuffer())


def read(path: PathLike) -> tuple[str, Groups]:
    """The kind of result, and its groups."""
    try:
        content = Path(path).expanduser().read_bytes()
    except OSError as error:
        raise DataError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    foreign = DataError(f"{path} is not a result saved by qlbayes. For data, use qb.read.")
    if not content.startswith(b"\x89HDF"):
        raise foreign
    try:
        with xr.open_datatree(io.BytesIO(content), engine="h5netcdf") as tree:
            if "qlbayes_format" not in tree.attrs:
                raise foreign
            if (version := int(tree.attrs["qlbayes_format"])) > FORMAT:
                raise DataError(
                    f"{path} was saved by a newer qlbayes, in format {version}; this one reads "
                    f"up to format {FORMAT}. Upgrade qlbayes."
                )
            groups = {
                name.replace(".", "/"): _unpack(node.to_dataset().load())
                for name, node in tree.children.items()
            }
            return str(tree.attrs["kind"]), groups
    except DataError:
        raise
    except Exception as error:  # HDF5 reports damage in many ways
        raise damaged(path, error) from error


def damaged(path: PathLike, error: Exception) -> DataError:
    return DataError(f"{path} is truncated or damaged ({error}). Copy it again, or refit.")


def under(prefix: str, groups: Groups) -> Groups:
    """The groups below `prefix`, with it taken off."""
    start = f"{prefix}/"
    return {name[len(start) :]: group for name, group in groups.items() if name.startswith(start)}


def to_json(value: Any) -> str:
    def plain(item: Any) -> Any:
        return item.tolist() if isinstance(item, np.ndarray | np.generic) else str(item)

    return json.dumps(value, default=plain)


def _pack(data: xr.Dataset) -> xr.Dataset:
    variables = {}
    for name, variable in data.variables.items():
        values = np.asarray(variable.values)
        about: dict[str, Any] = {"attrs": dict(variable.attrs)}
        if isinstance(variable.dtype, pd.CategoricalDtype):
            about["attrs"]["levels"] = list(variable.dtype.categories)
            about["attrs"]["ordered"] = int(bool(variable.dtype.ordered))
        if values.dtype.kind in "OUST":
            flat = (values.astype(str) if values.dtype.kind == "S" else values).astype(object)
            codes, labels = pd.factorize(flat.ravel())
            values, about = codes.reshape(values.shape), about | {"labels": list(labels)}
        values = values.astype(np.float32) if values.dtype == np.float16 else values
        encoding = {"fletcher32": True, "zlib": True, "complevel": 1} if values.size > 100 else {}
        dims = [_escaped(dim) for dim in variable.dims]
        variables[_escaped(name)] = xr.Variable(dims, values, {"json": to_json(about)}, encoding)
    about = {"attrs": data.attrs, "coords": list(data.coords), "order": list(data.variables)}
    return xr.Dataset(variables, attrs={"json": to_json(about)})


def _unpack(data: xr.Dataset) -> xr.Dataset:
    group, variables = json.loads(data.attrs["json"]), {}
    for name in group["order"]:
        variable = data.variables[_escaped(name)]
        values, about = variable.values, json.loads(variable.attrs["json"])
        if "labels" in about:
            values = np.array([*about["labels"], np.nan], dtype=object)[values]
        dims = [unquote(str(dim)) for dim in variable.dims]
        variables[name] = xr.Variable(dims, values, about["attrs"])
    return xr.Dataset(variables, attrs=group["attrs"]).set_coords(group["coords"])


def _escaped(name: object) -> str:
    return quote(str(name), safe="").replace(".", "%2E")
