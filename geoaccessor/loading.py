"""Opening a saved model or classifier."""

import os
from typing import Any

from geoaccessor.classifier import classifier_of
from geoaccessor.model import Model
from geoaccessor.storage import classifier_file, model_file


def load(path: str | os.PathLike[str]) -> Any:
    """Open a file that `save` wrote. Nothing is refitted, and no code in the file is run.

    Parameters
    ----------
    path
        A file that this version of the library wrote, or any earlier one.

    Returns
    -------
    Model or Classifier
        The model, with its data.
    """
    if classifier_file.is_classifier_file(path):
        categories, fits = classifier_file.load(path)
        return classifier_of(categories, [*map(Model, fits)])
    return Model(model_file.load(path))
