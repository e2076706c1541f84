import dataclasses
import doctest
import importlib
import math
import pkgutil
import subprocess
import sys

import pytest
import xarray as xr

import geoaccessor as ga
from geoaccessor.__main__ import main


def test_the_summary_tells_what_a_user_needs(samples):
    model = samples.geostat.fit("z", covariance="exponential", trend="depth")
    practical = f"practical range  {math.log(20) * model.params['range']:.4g} m"
    for part in ("80 rows", "Proven", "converged", "95% interval", "z²", "depth", practical):
        assert part in model.summary()
    assert "exponential(sill=" in repr(model)


def test_users_text_stays_text_in_html(samples, given):
    attack = "<script>alert(1)</script>"
    frame = samples.rename(columns={"z": attack, "depth": "<b>"}).assign(run="<img src=x>")
    page = frame.geostat.fit(attack, trend=["<b>"], by="run", **given)._repr_html_()
    assert not any(tag in page for tag in ("<script", "<b>", "<img"))
    assert "&lt;script&gt;" in page


def test_a_model_is_immutable_and_apart_from_the_callers_data(samples, targets, given):
    model = samples.geostat.fit("z", trend="depth", neighbors=20, **given)
    expected = samples.copy(deep=True).geostat.krige(
        "z", targets, trend="depth", neighbors=20, **given
    )
    samples.loc[:, ["z", "depth"]] = 0.0
    assert model.predict(targets).equals(expected)
    with pytest.raises(TypeError):
        model.params["sill"] = 3
    with pytest.raises(dataclasses.FrozenInstanceError):
        model.loglik = 0


def test_progress_bars_are_quiet_unless_asked_for(samples, capsys):
    samples.geostat.krige("z", resolution=100)
    assert capsys.readouterr() == ("", "")
    samples.geostat.krige("z", resolution=100, progress=True)
    assert "Mapping" in capsys.readouterr().err


def test_a_missing_extra_is_named(samples, given, monkeypatch):
    model = samples.geostat.fit("z", **given)
    for module, extra, call in [
        ("matplotlib.pyplot", "plot", model.plot),
        ("dask.array", "dask", lambda: model.predict(chunks=9)),
        ("emcee", "bayes", model.posterior),
    ]:
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(ImportError, match=rf"geoaccessor\[{extra}\]"):
            call()


@pytest.mark.slow
def test_the_examples_in_docstrings():
    names = [module.name for module in pkgutil.walk_packages(ga.__path__, "geoaccessor.")]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 10
    assert not sum(result.failed for result in results)


@pytest.mark.slow
def test_the_demo(tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "geoaccessor", "demo"], cwd=tmp_path, capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    assert all(part in done.stdout for part in ("alpha_norm", "367 held-out", "simulated estuary"))
    for name in ("swiss_rainfall", "simulated_estuary"):
        assert (tmp_path / "geoaccessor-demo" / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (
            xr.load_dataset(tmp_path / "geoaccessor-demo" / f"{name}.nc").prediction.count() > 1000
        )


def test_the_list_of_plugins(capsys):
    main(["plugins"])
    printed = capsys.readouterr().out
    assert all(part in printed for part in ("water", "geoaccessor-example", "smoothness ≤ 0.5"))


@pytest.mark.slow
def test_a_summary_writes_lengths_in_metres_without_an_exponent():
    rain = ga.datasets.swiss_rainfall().query("train")
    rain = rain.set_geometry(rain.scale(1000, 1000, origin=(0, 0)))
    summary = rain.geostat.fit("rainfall", covariance="exponential", transform="sqrt").summary()
    assert "practical range  152" in summary and "e+" not in summary
