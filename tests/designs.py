"""Large sets of sites as surveys lay them out, and exact kriging on them by plain SciPy."""

import numpy as np
import scipy

ROWS = 4_000


def uniform(rng):
    return rng.uniform(0, 100, (ROWS, 2))


def clustered(rng):
    return np.repeat(rng.uniform(0, 100, (40, 2)), ROWS // 40, axis=0) + rng.normal(
        0, 1.5, (ROWS, 2)
    )


def repeated(rng):
    return np.repeat(rng.uniform(0, 100, (100, 2)), ROWS // 100, axis=0)


def partly_repeated(rng):
    """Too many distinct sites for algebra of low rank."""
    return np.vstack([rng.uniform(0, 100, (2_200, 2)), repeated(rng)[:1_800]])


def straight_lines(rng):
    along = np.tile(np.linspace(0, 100, ROWS // 8), 8)
    return np.column_stack([np.repeat(np.linspace(5, 95, 8), ROWS // 8), along])


def curved_lines(rng):
    turns = np.sqrt(np.linspace(0, 1, ROWS))
    return 50 + 50 * turns[:, None] * np.column_stack([np.cos(30 * turns), np.sin(30 * turns)])


def boreholes(rng):
    collars = np.repeat(rng.uniform(0, 100, (50, 2)), ROWS // 50, axis=0)
    return np.column_stack([collars, np.tile(np.linspace(0, 20, ROWS // 50), 50)])


def holed(rng):
    sites = rng.uniform(0, 100, (2 * ROWS, 2))
    return sites[np.hypot(*(sites - 50).T) > 28][:ROWS]


class Exact:
    """Universal kriging with the covariance `matrix` of the data, and draws of such data."""

    def __init__(self, matrix, design):
        self.lower = scipy.linalg.cholesky(matrix, lower=True, check_finite=False)
        self.design = self._white(design)
        self.normal = np.linalg.inv(self.design.T @ self.design)

    def draw(self, rng, count):
        return self.lower @ rng.standard_normal((len(self.lower), count))

    def krige(self, values, cross, own, new_design):
        """Predictions `(targets, columns of values)`, and the variances."""
        cross, values = self._white(cross), self._white(values)
        lack = new_design - cross.T @ self.design
        coefficients = self.normal @ self.design.T @ values
        variances = own - np.square(cross).sum(axis=0) + (lack @ self.normal * lack).sum(axis=1)
        return cross.T @ values + lack @ coefficients, variances

    def _white(self, columns):
        return scipy.linalg.solve_triangular(self.lower, columns, lower=True, check_finite=False)


def excess_error(found, exact, variances):
    """The mean squared difference from exact kriging, over the mean exact variance."""
    return np.mean(np.square(found - exact)) / np.mean(variances)


def error_of_standard_errors(found, exact):
    return np.quantile(np.abs(np.sqrt(found / exact) - 1), 0.99)
