"""Writing and reading the model file.

The file is a zip archive of the manifest `model.json` and the arrays `arrays/<number>.npy`. Nothing
in it is pickled.
"""

import io
import json
import math
import os
import zipfile
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np

from geoaccessor._version import __version__
from geoaccessor.common.errors import GeostatError
from geoaccessor.common.files import replacing
from geoaccessor.common.memory import require_memory
from geoaccessor.common.typing import Array
from geoaccessor.data.formulas.parsing import parse
from geoaccessor.data.samples import Axis, Samples, Selection
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.estimation.report import Report
from geoaccessor.estimation.settings import Settings
from geoaccessor.observation.saved import saved_observation_model
from geoaccessor.plugin.structure import Structure
from geoaccessor.problem.problem import Problem
from geoaccessor.solvers.algebra import saved_algebra
from geoaccessor.storage.checks import (
    check_model,
    check_report,
    check_samples,
    try_out,
)
from geoaccessor.storage.codec import Encoder, decode
from geoaccessor.storage.declared_types import require_declared_types
from geoaccessor.storage.supports import loaded_supports, saved_supports

FORMAT, VERSION = "geoaccessor-model", 3
_MANIFEST = "model.json"

# These names are the file format. To change one, raise VERSION and migrate older files in `load`.
_FIELDS: dict[type, tuple[str, ...]] = {
    Selection: ("values", "covariates", "errors", "by", "time", "use_z", "of_family", "as_areas"),
    Samples: (
        *("sites", "values", "errors", "replicates", "replicate_labels", "clock"),
        *("dropped", "ignores_z", "of_family", "supports", "window", "axis", "blank_categories"),
        *("mapped_labels", "is_weighted"),
    ),
    Structure: ("covariance", "distance", "nugget", "ndim", "z_scale", "family", "of_areas"),
    Report: (
        "std_errors",
        "notes",
        "steps",
        "converged",
        "jitter",
        "loglik",
        "shortfall",
        "candidates",
    ),
}
# The attribute for each name in the file that differs from it.
_ATTRIBUTES = {"shortfall": "vecchia_kl"}
# `_SINCE` gives the format version that a field, transform or tag needs, if that is above 1. Such a
# field is written only if it differs from its default. A file can thus have the lowest version that
# holds its model, and a file that lacks the field is loaded with the default.
_IN_FORMAT_2 = (
    *("pooled", "shortfall", "z_scale", "logit", "normal_score", "replicate_scales"),
    *("site_scales", "candidates", "family", "of_family", "working"),
    *("as_areas", "of_areas", "window", "axis"),
)
_IN_FORMAT_3 = (
    "supports",
    "distribution",
    "parameter_uncertainty",
    "built_in",
    "blank_categories",
    "mapped_labels",
    "is_weighted",
    "ties",
    "bounds",
    "selective",
    "unrefined",
    "data_array",
    "dataset",
)
_SINCE: dict[str | None, int] = {**dict.fromkeys(_IN_FORMAT_2, 2), **dict.fromkeys(_IN_FORMAT_3, 3)}


def save(fitted: Fitted, path: str | os.PathLike[str]) -> None:
    """Write a fitted model and its data to `path`, in the lowest format version that holds it."""
    encode, problem, settings = Encoder(), fitted.problem, fitted.settings
    content: dict[str, Any] = {
        "selection": _fields(problem.samples.selection),
        "samples": _fields(problem.samples),
        "trend": problem.trend.source if problem.trend else None,
        "mean": problem.mean,
        **problem.observation.saved(),
        "asked": _fields(fitted.specified),
        "structure": _fields(fitted.structure),
        "settings": {
            "method": settings.method,
            "validity": settings.validity,
            **settings.algebra.saved(),
        },
        "report": _fields(fitted.report),
    }
    if problem.samples.supports is not None:
        content["samples"]["supports"] = saved_supports(problem.samples.supports)
    # Older versions can ignore this, so it stands apart from the settings, and needs no new format.
    content["tiled"] = content["settings"].pop("tiled", False)
    if settings.parameter_uncertainty:
        content["settings"]["parameter_uncertainty"] = True
    has_routes = fitted.structure.routes() is not None
    if has_routes:
        content["maps_routes"] = fitted.settings.maps_routes
    records = [record for record in content.values() if isinstance(record, dict)]
    names = [
        content["transform"][0],
        *content["transform"][1],
        *content,
        *(name for record in records for name in record),
    ]
    encoded = {key: encode(value) for key, value in content.items()}
    version = max(_SINCE.get(name, 1) for name in [*names, *encode.tags])
    version = max(version, *(p._lowest_format() for p in fitted.structure.plugins.values()))
    if problem.trend and parse(problem.trend.source).has_offset:
        version = max(version, 3)
    if has_routes and fitted.settings.maps_routes:
        version = max(version, 2)
    manifest = {"format": FORMAT, "version": version, "written_by": f"geoaccessor {__version__}"}
    manifest["model"] = encoded

    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        archive.writestr(_MANIFEST, json.dumps(manifest, allow_nan=False))
        for number, array in enumerate(encode.arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def load(path: str | os.PathLike[str]) -> Fitted:
    """Read a model file and check it. A damaged file raises a `GeostatError`."""
    with Path(path).expanduser().open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                return _rebuild(_read(archive, path))
        except (GeostatError, Warning):
            raise
        except Exception as error:  # A damaged file can raise almost any kind of exception.
            raise GeostatError(
                f"{path} is not a geoaccessor model file, or it is cut short or damaged "
                f"({error!r}). Copy it again, or save the model anew."
            ) from error


def _read(archive: zipfile.ZipFile, path: str | os.PathLike[str]) -> dict[str, Any]:
    """Check the archive's size and format version, and return its decoded content by key."""
    size = sum(member.file_size for member in archive.infolist())
    require_memory(4.0 * size, f"Opening {path}", "Open it on a larger machine.")
    manifest = json.loads(archive.read(_MANIFEST))
    if manifest["format"] != FORMAT or manifest["version"] < 1:
        raise ValueError(f"format {manifest['format']!r}, version {manifest['version']!r}")
    if manifest["version"] > VERSION:
        raise GeostatError(
            f"{path} has format version {manifest['version']}, which is newer than the {VERSION} "
            f"that geoaccessor {__version__} reads. Upgrade geoaccessor."
        )

    @cache
    def read_array(number: int) -> Array:
        return _read_array(archive.read(f"arrays/{number}.npy"))

    content = {key: decode(item, read_array) for key, item in manifest["model"].items()}
    # If the file does not say whether to map a network's lines, its format decides: format 1 maps a
    # grid instead, unless the file was written by version 0.2.0.
    by_0_2_0 = manifest.get("written_by") == "geoaccessor 0.2.0"
    return {"maps_routes": manifest["version"] > 1 or by_0_2_0} | content


def _read_array(stored: bytes) -> Array:
    """Return the array in the bytes of a `.npy` file, after checking its header against its size.

    A damaged header may declare a huge shape, which NumPy would allocate before reading the data.
    """
    file, npy = io.BytesIO(stored), np.lib.format
    read_header = (
        npy.read_array_header_1_0 if npy.read_magic(file) == (1, 0) else npy.read_array_header_2_0
    )
    shape, _, dtype = read_header(file)
    if (
        math.prod(shape) * dtype.itemsize != len(stored) - file.tell()
        or max(shape, default=0) > 2**40
    ):
        raise ValueError(f"an array of shape {shape} has {len(stored):,} bytes")
    return npy.read_array(io.BytesIO(stored), allow_pickle=False)


def _rebuild(content: dict[str, Any]) -> Fitted:
    """Build the fitted model from a file's decoded content, and check each of its parts."""
    selection = Selection(**content["selection"])
    # `use_z` is saved as the user gave it, which need not be a bool.
    selection = replace(selection, use_z=bool(selection.use_z))
    supports = loaded_supports(content["samples"])
    samples = Samples(selection=selection, **content["samples"])
    samples = replace(samples, axis=samples.axis and Axis(*samples.axis))
    structure = Structure(**content["structure"])
    specified = Structure(**content["asked"])
    report = Report(**{_ATTRIBUTES.get(key, key): item for key, item in content["report"].items()})
    for record in (samples, structure, specified, report):
        require_declared_types(record)
    check_samples(samples)
    samples = replace(samples, supports=supports)
    check_model(samples, structure, specified, content["mean"])
    check_report(report := _with_current_names(report, structure))
    settings = _settings(
        samples, content["maps_routes"], **content["settings"], tiled=content.get("tiled", False)
    )
    if settings.proven_only and not structure.proven:
        raise GeostatError(
            f"The saved pair, {structure.covariance!r} with {structure.distance!r}, is not proven "
            "valid by the plugins installed here. Install the versions that made it, or refit."
        )
    observation = saved_observation_model(content, samples, structure.family)
    fitted = Fitted(
        problem=Problem.of(observation, structure, content["trend"], content["mean"]),
        specified=specified,
        structure=structure,
        settings=settings,
        report=report,
    )
    try_out(fitted)
    return fitted


def _settings(
    samples: Samples,
    maps_routes: Any,
    method: Any,
    validity: Any,
    parameter_uncertainty: Any = False,
    **of_algebra: Any,
) -> Settings:
    """Rebuild the settings of the fit. `of_algebra` holds the fields from `Algebra.saved`."""
    algebra = saved_algebra(samples.largest_replicate, len(samples.names), **of_algebra)
    settings = Settings(
        method=method,
        algebra=algebra,
        validity=validity,
        maps_routes=maps_routes,
        parameter_uncertainty=parameter_uncertainty,
    )
    require_declared_types(settings)
    return settings


def _with_current_names(report: Report, structure: Structure) -> Report:
    """Return the report with its standard errors under the structure's parameter names.

    In files written by version 0.2.0, these names lack the prefix of any field called `family`.
    """
    current = {name.replace("family.", ""): name for name in structure.parameters}
    current |= {name: name for name in structure.parameters}
    return replace(report, std_errors={current[k]: v for k, v in report.std_errors.items()})


def _fields(record: Any) -> dict[str, Any]:
    """Return the fields of a record to save, under their names in the file.

    A field that is listed in `_SINCE` is left out while it has its default value.
    """
    attributes = {name: _ATTRIBUTES.get(name, name) for name in _FIELDS[type(record)]}
    return {
        name: getattr(record, attribute)
        for name, attribute in attributes.items()
        if name not in _SINCE
        or not _is_same(getattr(record, attribute), getattr(type(record), attribute))
    }


def _is_same(value: Any, default: Any) -> bool:
    """Return whether a value equals its default, without comparing an array with None."""
    return value is None if default is None else value == default
