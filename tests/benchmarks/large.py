"""Large data."""

import functools
import operator

import numpy as np
import pandas as pd
import xarray as xr

import geoaccessor as ga
from tests import designs
from tests.benchmarks import gstat
from tests.benchmarks.harness import agree, measure, need, target
from tests.support import coordinates, field, points, shared

MODIS = "data/modis_temperature.csv.gz"


def warm_up():
    """Load the compiled kernels, which the first run after an installation also builds."""
    field(300).geostat.krige(
        "z", covariance="exponential", neighbors=16, bounds=(0, 0, 4e3, 4e3), resolution=200
    )
    field(1_900).geostat.krige("z", covariance="exponential", trend="x", resolution=200)


def modis_cells():
    """Longitude and latitude count as planar, as they do for the peers."""
    table = pd.read_csv(shared(need(MODIS))).rename(columns={"lon": "x", "lat": "y"})
    return table[table.observed.notna()], table[table.observed.isna() & table.truth.notna()]


def modis_points():
    parts = zip(modis_cells(), ("observed", "truth"), strict=True)
    return [points(part[["x", "y"]], None, z=part[column].to_numpy()) for part, column in parts]


def score(truth, prediction, variance):
    columns = {"observed": truth, "prediction": prediction, "variance": variance}
    table = pd.DataFrame({name: np.asarray(column) for name, column in columns.items()})
    return ga.scores(table)[["rmse", "crps", "coverage"]]


def record(run, hidden, prediction, variance):
    run.answers |= score(hidden.z, prediction, variance).to_dict()


def modis():
    """fit 105,569 MODIS cells (exponential, linear trend) and predict 42,740"""
    if not (ours := measure(geoaccessor_modis, "euclidean")):
        return
    target("RMSE on the globe", measure(geoaccessor_modis, "chordal").answers["rmse"], most=1.58)
    anisotropic = measure(geoaccessor_modis, "anisotropic")
    target("RMSE with anisotropy", anisotropic.answers["rmse"], most=1.45)
    target("coverage", ours.answers["coverage"], least=0.93, most=0.97)
    for name, contender, rows, factor in (
        ("GPBoost", gpboost_modis, 10_000, 10),
        ("MuyGPyS", muygpys_modis, 5_000, 2),
    ):
        quick = measure(geoaccessor_quick, rows)
        if peer := measure(contender):
            print(f"  -> {name}'s time over the default's: {peer.seconds / ours.seconds:.2g}")
            target("and over the quick setting's", peer.seconds / quick.seconds, least=factor)
            target("RMSE of that setting", quick.answers["rmse"], most=peer.answers["rmse"])


def geoaccessor_modis(run, distance):
    known, hidden = (
        part.set_crs(4326) if distance == "chordal" else part for part in modis_points()
    )
    warm_up()
    for _ in range(2):
        with run.timed():
            found = known.geostat.krige(
                "z", hidden, distance=distance, covariance="exponential", trend="x + y"
            )
    record(run, hidden, found.prediction, found.variance)


def geoaccessor_quick(run, rows):
    """The manual's setting for speed: estimate on a sample, then krige from all the rows."""
    known, hidden = modis_points()
    warm_up()
    for _ in range(3):
        with run.timed():
            pilot = known.sample(rows, random_state=0).geostat.fit(
                "z", distance="anisotropic", covariance="exponential", neighbors=10
            )
            held = {"distance": pilot.distance, "covariance": pilot.covariance}
            found = known.geostat.krige(
                "z", hidden, nugget=pilot.params["nugget"], neighbors=20, **held
            )
    record(run, hidden, found.prediction, found.variance)


def gpboost_modis(run):
    """With the settings that its documentation advises for speed."""
    import gpboost

    known, hidden = modis_points()
    xy, new = coordinates(known), coordinates(hidden)
    trend, new_trend = (np.column_stack([np.ones(len(p)), p - xy.mean(axis=0)]) for p in (xy, new))
    for _ in range(2):
        with run.timed():
            model = gpboost.GPModel(
                gp_coords=xy, cov_function="exponential", gp_approx="vecchia", num_neighbors=10
            )
            model.fit(y=known.z.to_numpy(), X=trend, params={"delta_rel_conv": 1e-3})
            model.set_prediction_data(num_neighbors_pred=30)
            found = model.predict(gp_coords_pred=new, X_pred=new_trend, predict_var=True)
    record(run, hidden, found["mu"], found["var"])


def muygpys_modis(run):
    """Its own workflow, on the residuals of a linear trend, with 30 neighbours."""
    from MuyGPyS.examples.regress import do_regress
    from MuyGPyS.gp.deformation import Isotropy, l2
    from MuyGPyS.gp.hyperparameter import AnalyticScale, Parameter
    from MuyGPyS.gp.kernels import Matern
    from MuyGPyS.gp.noise import HomoscedasticNoise
    from MuyGPyS.optimize import L_BFGS_B_optimize

    known, hidden = modis_points()
    xy, new = coordinates(known), coordinates(hidden)
    trend, new_trend = (np.column_stack([np.ones(len(p)), p]) for p in (xy, new))
    for _ in range(3):
        np.random.seed(0)  # noqa: NPY002 (it draws its batch from the global generator)
        length = Parameter(0.1, (0.01, 5.0))
        kernel = Matern(smoothness=Parameter(0.5), deformation=Isotropy(l2, length_scale=length))
        options = {"kernel": kernel, "noise": HomoscedasticNoise(1e-3), "scale": AnalyticScale()}
        with run.timed():
            coefficients = np.linalg.lstsq(trend, known.z.to_numpy())[0]
            *_, means, variances = do_regress(
                new,
                xy,
                known.z.to_numpy() - trend @ coefficients,
                nn_count=30,
                batch_count=500,
                opt_fn=L_BFGS_B_optimize,
                k_kwargs=options,
                nn_kwargs={"nn_method": "exact", "algorithm": "kd_tree"},
            )
    record(run, hidden, np.ravel(means) + new_trend @ coefficients, np.ravel(variances))


def fill():
    """fill the clouds of the MODIS raster, with no options"""
    if run := measure(geoaccessor_fill):
        target("seconds", run.seconds, most=15)
        target("RMSE", run.answers["rmse"], most=1.70)


def geoaccessor_fill(run):
    cells = pd.read_csv(shared(need(MODIS))).set_index(["lat", "lon"]).to_xarray()
    warm_up()
    with run.timed():
        filled = cells.observed.geostat.fill()
    errors = (filled - cells.truth).where(cells.observed.isnull())
    run.answers["rmse"] = float(np.sqrt(np.square(errors).mean()))


def nested():
    """MODIS with two and three nested, anisotropic terms"""
    measure(geoaccessor_nested, 2.5)
    if run := measure(geoaccessor_nested, 2.5, 1.5):
        target("seconds for three terms", run.seconds, most=60)


def geoaccessor_nested(run, *smoothnesses):
    known, hidden = modis_points()
    terms = [ga.covariance("matern", smoothness=smoothness) for smoothness in smoothnesses]
    covariance = functools.reduce(operator.add, [*terms, ga.covariance("exponential")])
    warm_up()
    with run.timed():
        model = known.geostat.fit("z", distance="anisotropic", covariance=covariance, trend="x + y")
    run.answers["aic"], found = model.aic, model.predict(hidden)
    record(run, hidden, found.prediction, found.variance)


def local_job():
    known, _ = modis_cells()
    # Slightly shaken, or ties on the lattice would let the two choose different neighbours.
    dx, dy = np.random.default_rng(0).uniform(-1e-3, 1e-3, (2, len(known)))
    known = known.assign(x=known.x + dx, y=known.y + dy)
    x, y = (np.linspace(known[axis].min(), known[axis].max(), 500) for axis in "xy")
    return known[["x", "y", "observed"]], x, y


def local():
    """105,569 MODIS cells to 500 x 500 cells, from 30 neighbours and by default"""
    if not (ours := measure(geoaccessor_local, 30)):
        return
    default = measure(geoaccessor_local, None)
    target("the default's cost over that of 30", default.seconds / ours.seconds, most=2)
    for name, contender, factor in (("KrigeKit", krigekit_local, 2), ("gstat", gstat_local, 5)):
        if peer := measure(contender):
            outside = ours.answers["outside_gaps"]
            differences = np.abs(peer.answers["map"] - ours.answers["map"])[:, outside]
            difference = np.quantile(differences, 0.999)  # near ties for the last neighbour remain
            agree(f"the maps outside large gaps ({outside.mean():.0%} of cells)", difference, 1e-5)
            target(f"times faster than {name}", peer.seconds / ours.seconds, least=factor)


def geoaccessor_local(run, neighbors):
    import scipy
    import xarray as xr

    known, x, y = local_job()
    frame = points(known[["x", "y"]], None, z=known.observed.to_numpy())
    options = {"covariance": ga.covariance("exponential", sill=6, range=0.12), "nugget": 0.05}
    for _ in range(3):
        with run.timed():
            grid = frame.geostat.krige(
                "z", xr.Dataset(coords={"y": y, "x": x}), neighbors=neighbors, **options
            )
    run.answers["map"] = np.reshape([grid.prediction, grid.variance], (2, -1))
    cells = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    gaps = scipy.spatial.KDTree(known[["x", "y"]]).query(cells, [1, 30])[0]
    run.answers["outside_gaps"] = gaps[:, 0] < 0.57 * gaps[:, 1]


def krigekit_local(run):
    import krigekit

    known, x, y = local_job()
    xy, cells = known[["x", "y"]].to_numpy(), np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    model = {"vtype": "exp", "nugget": 0.05, "sill": 6, "a_major": 3 * 0.12}
    for cache in (None, 0, 0):
        with run.timed():
            found = krigekit.ordinary_kriging(
                xy, known.observed.to_numpy(), cells, model, nmax=30, ncache=cache
            )
    run.answers["map"] = np.array(found)


def gstat_local(run):
    known, x, y = local_job()
    cells = pd.DataFrame({"x": np.tile(x, len(y)), "y": np.repeat(y, len(x))})
    job = "krige(observed ~ 1, known, cells, vgm(6, 'Exp', 0.12, 0.05), nmax=30, debug.level=0)"
    found = gstat.call(run, job, known=known, cells=cells)
    run.answers["map"] = found[["var1.pred", "var1.var"]].to_numpy().T


def million():
    """fit one million points and map one million cells, against a tenth of both"""
    tenth, whole = measure(geoaccessor_scaling, 100_000), measure(geoaccessor_scaling, 1_000_000)
    target("peak MB", whole.megabytes, most=6000)
    target("cost over that of a tenth", whole.seconds / tenth.seconds, most=13)


def geoaccessor_scaling(run, count):
    rng, side = np.random.default_rng(0), np.sqrt(count)
    # Random waves from the spectrum of an exponential covariance of range 20.
    waves = rng.normal(size=(400, 2)) / np.abs(rng.normal(size=(400, 1))) / 20
    xy = rng.uniform(0, side, (count, 2))
    z = sum(np.cos(xy @ wave + rng.uniform(0, 7)) for wave in waves) / np.sqrt(200)
    frame = points(xy, z=z + rng.normal(0, 0.3, count))
    warm_up()
    with run.timed():
        model = frame.geostat.fit("z", covariance="exponential")
        model.predict(resolution=1, bounds=(0, 0, side, side))
    run.answers |= model.params
    for name, neighbors in (("default map", None), ("map of 30", 30)):
        with (mapping := type(run)()).timed():
            model.predict(resolution=1, bounds=(0, 0, side, side), neighbors=neighbors)
        run.answers[name] = mapping.seconds


def cliff():
    """1,200 to 4,000 rows on survey lines to 500 x 500 cells"""
    for rows in (1_200, 3_000, 3_001, 4_000):
        measure(geoaccessor_lines, rows, {})
    measure(geoaccessor_lines, 4_000, {"neighbors": 30})
    exact = measure(geoaccessor_lines, 3_000, {"neighbors": "all"})
    alone = measure(geoaccessor_lines, 3_000, {"neighbors": "all", "variance": False})
    target("times faster without the variance", exact.seconds / alone.seconds, least=3)


def geoaccessor_lines(run, rows, options):
    rng = np.random.default_rng(0)
    frame = points(rng.permutation(designs.straight_lines(rng))[:rows], z=rng.normal(size=rows))
    covariance = ga.covariance("matern", sill=1, range=12, smoothness=1.5)
    model = frame.geostat.fit("z", covariance=covariance, nugget=0.01)
    warm_up()
    with run.timed():
        model.predict(resolution=0.2, bounds=(0, 0, 100, 100), **options)


def fill_in_windows():
    """fill 25,000,000 cells of a Dask array, on two workers"""
    run = measure(geoaccessor_windows, 5_000)
    target("GB for the largest worker", run.answers["worker GB"], most=4)
    in_memory, lazy = (measure(geoaccessor_corner, chunks) for chunks in (None, 500))
    target("RMSE over that in memory", lazy.answers["rmse"] / in_memory.answers["rmse"], most=1.02)


def cloudy_raster(side):
    """A lazy field of sums of waves, and the same under clouds of many sizes."""
    import dask.array

    rng, axis = np.random.default_rng(0), dask.array.arange(side, chunks=1_000) * 1.0

    def field(reach, smoothness, waves=300):
        spread = np.sqrt(rng.chisquare(2 * smoothness, waves)) * reach
        rows, columns = (axis[:, None] * rng.normal(size=waves) / spread for _ in "yx")
        rows = rows + rng.uniform(0, 2 * np.pi, waves)
        total = np.cos(rows) @ np.cos(columns).T - np.sin(rows) @ np.sin(columns).T
        return xr.DataArray(total * np.sqrt(2 / waves), dict.fromkeys("yx", np.arange(side) + 1e3))

    truth = field(200, 0.5) + dask.array.random.default_rng(0).normal(0, 0.05, (side, side), 1_000)
    return truth, truth.where(field(60, 1.0) < 1.4)


def geoaccessor_windows(run, side):
    import resource

    from distributed import Client

    truth, raster = cloudy_raster(side)
    with Client(n_workers=2, threads_per_worker=1, dashboard_address=None) as client, run.timed():
        errors = (raster.geostat.fill(chunks=1_000) - truth).where(raster.isnull())
        run.answers["rmse"] = float(np.sqrt(np.square(errors).mean()))
        peaks = client.run(lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
    run.answers["worker GB"] = max(peaks.values()) * 1.024e-6


def geoaccessor_corner(run, chunks):
    truth, raster = (part.compute() for part in cloudy_raster(1_000))
    with run.timed():
        filled = raster.geostat.fill(chunks=chunks).compute()
    run.answers["rmse"] = float(np.sqrt(np.square(filled - truth).where(raster.isnull()).mean()))
