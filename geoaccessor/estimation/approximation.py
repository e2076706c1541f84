"""Detecting a poor approximation of the likelihood, and refitting or warning when there is one."""

from dataclasses import replace

from geoaccessor.common.errors import ApproximationWarning, Note
from geoaccessor.estimation.estimate import SearchResult, estimate_in_turns
from geoaccessor.estimation.settings import Settings

# The log-likelihood per observation that the approximation may lose. With 30 neighbours, noise
# alone loses up to 1 / 60, which hardly moves the estimates. Sums of covariances on different
# distances lose 0.04 to 0.15, and their estimates are biased.
_TOLERABLE_LOSS = 0.02


def is_poor(search: SearchResult) -> bool:
    """Return whether the approximation loses enough log-likelihood to bias the estimates."""
    value_count = sum(batch.values.size for batch in search.problem.informative_batches)
    return (search.vecchia_kl or 0.0) > _TOLERABLE_LOSS * value_count


def improved(search: SearchResult, settings: Settings) -> tuple[SearchResult, Settings]:
    """While the approximation is poor, refit with each more accurate algebra that is affordable.

    Return the most accurate search with its settings, which are unchanged if there was no refit.
    """
    problem, specified = search.problem, search.space.structure
    for algebra in settings.algebra.improvements(problem.largest_batch, specified):
        if is_poor(search):
            with algebra.blas_threads(problem.largest_batch):
                tried = replace(settings, algebra=algebra)
                refit = estimate_in_turns(search.problem, specified, tried, search.structure)
            if (refit.vecchia_kl or 0.0) < (search.vecchia_kl or 0.0):
                search, settings = refit, tried
    return search, settings


def approximation_notes(search: SearchResult) -> list[Note]:
    """Return a warning if the approximate likelihood is poor, or else an empty list."""
    if not is_poor(search):
        return []
    text = (
        "With so few neighbours the likelihood is a poor approximation for this model, about "
        f"{search.vecchia_kl:.0f} under the exact one, so the estimates may be biased. Pass more "
        "neighbors, or neighbors='all' on fewer rows."
    )
    return [Note(text, ApproximationWarning)]
