"""`predictors=` and `classify`, against a random forest and GPBoost, on real data."""

import time

import numpy as np
import pandas as pd
import xarray as xr

import geoaccessor as ga
from tests.benchmarks.harness import measure, need, target
from tests.support import points, shared

# The covariance was designed on the first sets, and has not been changed for the others.
DESIGNED_ON = ("bef_biomass", "eberg_sand", "lucas_price", "lake_cond", "ne_temp")
HELD_OUT = ("berne_ph", "camg_ca", "bcef_height", "splot_richness")
OF_CATEGORIES = ("eberg_soil", "berne_drain")
# The blocks along each side of the map, of which a third are hidden. With 0, the split is random.
BLOCKS = (0, 6, 3)


def splits(names, useless=0):
    """Yield 250 rows to fit and up to 500 to test, with the value `z`, and the predictors."""
    for name in names:
        table = pd.read_csv(shared(need(f"data/covariates/{name}.csv.gz")))
        table = table.rename(columns={table.columns[2]: "z"})
        noise = np.random.default_rng(0).normal(size=(useless, len(table)))
        table = table.assign(**{f"noise_{i}": column for i, column in enumerate(noise)})
        frame = points(table[["x", "y"]].to_numpy(), None, **table.drop(columns=["x", "y"]))
        for blocks, seed in ((b, s) for b in BLOCKS for s in (100, 101)):
            rng = np.random.default_rng(seed)
            strips = (table[["x", "y"]].rank(method="first") - 1) * blocks // len(table)
            groups = (blocks * strips.x + strips.y).to_numpy() if blocks else np.arange(len(table))
            hidden = np.isin(groups, rng.permutation(np.unique(groups))[: len({*groups}) // 3])
            known, tested = (
                frame[rows].sample(frac=1, random_state=seed) for rows in (~hidden, hidden)
            )
            yield (name, blocks, seed), known[:250], tested[:500], list(table.columns[3:])


def as_arrays(known, tested, columns):
    both = pd.concat([known, tested])
    features = pd.get_dummies(both[columns]).join(both.get_coordinates()).to_numpy(float)
    return features[: len(known)], features[len(known) :]


def ours(known, tested, columns):
    result = known.geostat.krige("z", tested, predictors=columns)
    return result.prediction, result.variance


def forest(known, tested, columns):
    """A random forest of the predictors and coordinates, with its out-of-bag residuals kriged."""
    from sklearn.ensemble import RandomForestRegressor

    at_known, at_tested = as_arrays(known, tested, columns)
    trees = RandomForestRegressor(300, oob_score=True, random_state=0).fit(at_known, known.z)
    residuals = known.assign(z=known.z - trees.oob_prediction_)
    kriged = residuals.geostat.krige("z", tested, covariance="exponential")
    return trees.predict(at_tested) + kriged.prediction, kriged.variance


def gpboost(known, tested, columns):
    """Boosted trees with an exponential process, stopped early on a fifth of the rows."""
    import gpboost as gpb

    at_known, at_tested = as_arrays(known, tested, columns)
    centre, spread, cut = known.z.mean(), known.z.std(), len(known) // 5
    values = ((known.z - centre) / spread).to_numpy()
    settings = {"learning_rate": 0.05, "max_depth": 3, "min_data_in_leaf": 10, "verbose": -1}

    def trained(rows, rounds, **options):
        process = gpb.GPModel(gp_coords=at_known[rows, -2:], cov_function="exponential")
        process.set_prediction_data(gp_coords_pred=at_known[:cut, -2:])
        return gpb.train(
            settings, gpb.Dataset(at_known[rows], values[rows]), rounds, process, **options
        )

    check = {"valid_sets": gpb.Dataset(at_known[:cut], values[:cut]), "verbose_eval": False}
    rounds = trained(slice(cut, None), 200, early_stopping_rounds=10, **check).best_iteration
    result = trained(slice(None), max(rounds, 1)).predict(
        at_tested, gp_coords_pred=at_tested[:, -2:], predict_var=True, pred_latent=False
    )
    return centre + spread * result["response_mean"], spread**2 * result["response_var"]


def scored(run, method, names, useless=0):
    rows = {}
    with run.timed():
        for key, known, tested, columns in splits(names, useless):
            mean, variance = map(np.asarray, globals()[method](known, tested, columns))
            table = {"observed": tested.z.to_numpy(), "prediction": mean, "variance": variance}
            rows[key] = ga.scores(pd.DataFrame(table))
    run.answers["scores"] = pd.DataFrame(rows).T


def over(scores, baseline):
    """Return the geometric means of the ratios of the RMSE and of the CRPS."""
    return np.exp(np.log(scores / baseline)[["rmse", "crps"]].mean())


def accuracy():
    """predictors= on random and blocked splits of real data, against a forest and GPBoost"""
    for names in (HELD_OUT, DESIGNED_ON):
        runs = {method: measure(scored, method, names) for method in ("forest", "ours", "gpboost")}
        if not (baseline := runs.pop("forest")):
            return
        baseline = baseline.answers["scores"]
        for method, scores in ((m, run.answers["scores"]) for m, run in runs.items() if run):
            ratios = (scores.rmse / baseline.rmse).sort_values()
            print(f"  {method}: worst {ratios[-3:].round(2).to_dict()}")
            for blocks, part in scores.groupby(level=1):
                print(f"    {blocks} blocks:", *over(part, baseline.loc[part.index]).round(3))
            target("RMSE over the forest's", over(scores, baseline).rmse, most=0.96)
            target("CRPS over the forest's", over(scores, baseline).crps, most=0.93)
            target("worst RMSE over the forest's", ratios.max(), most=1.15)
            target("coverage", scores.coverage.mean(), least=0.92, most=0.97)


def useless_predictors():
    """the cost of twenty predictors of pure noise"""
    if all(runs := [measure(scored, "ours", HELD_OUT, count) for count in (20, 0)]):
        target("RMSE over that without", over(*(r.answers["scores"] for r in runs)).rmse, most=1.03)


def categories():
    """classify on soil types and drainage classes, against a random forest"""
    if all(runs := [measure(log_score, is_ours) for is_ours in (True, False)]):
        target(
            "log score over the forest's",
            runs[0].answers["score"] / runs[1].answers["score"],
            most=1.03,
        )


def log_score(run, is_ours):
    from sklearn.ensemble import RandomForestClassifier

    scores, start = [], time.perf_counter()
    for (_, blocks, seed), known, tested, columns in splits(OF_CATEGORIES):
        if seed % 2 or blocks == 3:
            continue
        tested = tested[tested.z.isin(known.z)]
        if is_ours:
            result = known.geostat.classify("z", predictors=columns).predict(tested)
            chances = result[[f"probability_{name}" for name in sorted({*known.z})]].to_numpy()
        else:
            at_known, at_tested = as_arrays(known, tested, columns)
            trees = RandomForestClassifier(500, random_state=0).fit(at_known, known.z)
            # A forest gives some categories no chance at all, which would be an infinite score.
            chances = 0.98 * trees.predict_proba(at_tested) + 0.02 / len(trees.classes_)
        observed = np.searchsorted(sorted({*known.z}), tested.z.to_numpy())
        scores.append(-np.log(chances[range(len(tested)), observed]).mean())
    print("   ", np.round(scores, 3))
    run.seconds = time.perf_counter() - start
    run.answers["score"] = float(np.exp(np.log(scores).mean()))


def speed():
    """predictors=: fit 500 rows with 30 predictors and 20,000 with 10, and map 1,000,000 cells"""
    for rows, count, most in ((500, 30, 10), (20_000, 10, 120)):
        run = measure(fit_and_map, rows, count)
        target("seconds to fit", run.answers["fit"], most=most)
        target("seconds to map", run.seconds, most=60)


def landscape(rows, count, side):
    """Samples of a value that depends on four of `count` rasters, the rasters, and the truth."""
    rng, axis = np.random.default_rng(0), np.linspace(0, 1e4, side)
    cells = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2)

    def layer(reach):
        east, north = (np.outer(axis, rng.normal(size=40) / reach) for _ in "xy")
        east += rng.uniform(0, 2 * np.pi, 40)
        total = np.cos(north) @ np.cos(east).T - np.sin(north) @ np.sin(east).T
        return xr.DataArray(total / np.sqrt(20), {"y": axis, "x": axis})

    layers = xr.Dataset({f"layer_{i}": layer(300) for i in range(count)})
    a, b, c, d = (layers[f"layer_{i}"] for i in range(4))
    truth = a + np.sin(2 * b) + 0.5 * c * d + 0.7 * layer(1_500)
    picked = rng.choice(side**2, rows, replace=False)
    values = truth.values.flat[picked] + rng.normal(0, 0.3, rows)
    return points(cells[picked], None, z=values), layers, truth


def fit_and_map(run, rows, count, side=1_000):
    samples, layers, truth = landscape(rows, count, side)
    with run.timed():
        model = samples.geostat.fit("z", predictors=True, covariates=layers)
    run.answers["fit"], run.seconds = run.seconds, np.inf
    with run.timed():
        errors = model.predict(layers).prediction - truth
    run.answers["rmse"] = float(np.sqrt(np.square(errors).mean()))
