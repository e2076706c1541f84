"""The file of a classifier: a zip archive of `classifier.json`, and a model file for each model."""

import json
import os
import tempfile
import zipfile
from collections.abc import Hashable, Sequence
from pathlib import Path

from geoaccessor.common.errors import GeostatError
from geoaccessor.common.files import replacing
from geoaccessor.common.memory import require_memory
from geoaccessor.estimation.fitted import Fitted
from geoaccessor.storage import model_file

_MANIFEST = "classifier.json"


def save(
    categories: Sequence[Hashable], fits: Sequence[Fitted], path: str | os.PathLike[str]
) -> None:
    with (
        replacing(path) as draft,
        zipfile.ZipFile(draft, "w") as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        archive.writestr(_MANIFEST, json.dumps({"categories": categories}))
        for number, fitted in enumerate(fits):
            model_file.save(fitted, member := Path(folder) / "model")
            archive.write(member, f"models/{number}")


def is_classifier_file(path: str | os.PathLike[str]) -> bool:
    """Return whether a file is that of a classifier."""
    try:
        with zipfile.ZipFile(Path(path).expanduser()) as archive:
            return _MANIFEST in archive.namelist()
    except Exception:  # Opening it as a model file will say what is wrong with it.
        return False


def load(path: str | os.PathLike[str]) -> tuple[tuple[Hashable, ...], list[Fitted]]:
    """Return the categories and the fits in a classifier's file."""
    with (
        zipfile.ZipFile(Path(path).expanduser()) as archive,
        tempfile.TemporaryDirectory() as folder,
    ):
        require_memory(
            sum(m.file_size for m in archive.infolist()),
            f"Opening {path}",
            "Open it on a larger machine.",
        )
        try:
            categories = tuple(dict.fromkeys(json.loads(archive.read(_MANIFEST))["categories"]))
            if len(categories) < 2:
                raise ValueError("fewer than two categories")
            members = [
                archive.read(f"models/{n}")
                for n in range(len(categories) if len(categories) > 2 else 1)
            ]
        except Exception as error:  # A damaged file can raise almost any kind of exception.
            raise GeostatError(
                f"The classifier in {path} is damaged ({error!r}). Copy it again, or save it anew."
            ) from error
        fits, file = [], Path(folder) / Path(path).name
        for member in members:
            file.write_bytes(member)
            fits.append(model_file.load(file))
    return categories, fits
