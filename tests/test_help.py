"""`help()`, editors and type checkers tell the user what each call takes and returns."""

import inspect
import re
import subprocess
import sys
import textwrap
from typing import get_args

import pytest

import geoaccessor as ga
from geoaccessor.observation.transform_names import TRANSFORMS, TransformName
from tests.support import ROOT

MAIN_CALLS = {
    ga.FrameAccessor: "fit krige variogram covariogram variogram_map distances intensity",
    ga.DataArrayAccessor: "fill",
    ga.Model: "predict total gradient simulate cross_validate profile",
    ga: "simulate compare scores check distance covariance family transform",
    ga.plot: "prediction variogram",
}


@pytest.mark.parametrize(
    "call",
    [getattr(owner, name) for owner, names in MAIN_CALLS.items() for name in names.split()],
    ids=lambda call: call.__qualname__,
)
def test_a_main_call_explains_itself(call):
    text, signature = inspect.getdoc(call), inspect.signature(call)
    assert re.findall(r"^(\w+)\n-+$", text, re.MULTILINE) == ["Parameters", "Returns", "Examples"]
    assert not re.search(r"geoaccessor\.|geopandas\.|collections\.abc|numpy\.", str(signature))
    parameters = text.partition("Parameters\n")[2].partition("Returns\n")[0]
    documented = re.findall(r"\w+", "\n".join(re.findall(r"^[\w*].*", parameters, re.MULTILINE)))
    assert sorted(documented) == sorted(set(signature.parameters) - {"self"})


@pytest.mark.parametrize("kind", ["distance", "covariance", "family"])
def test_help_names_the_built_in_plugins(kind):
    built_in = ga.plugins().query("kind == @kind and package == 'geoaccessor'").name
    assert set(re.findall(r'`"(\w+)"`', getattr(ga, kind).__doc__)) == set(built_in)


def test_the_typed_names_of_transforms_are_those_that_exist():
    assert set(get_args(TransformName)) == {name or "none" for name in TRANSFORMS}


def test_a_typed_accessor_is_the_accessor(samples, raster):
    assert type(samples.geostat) is ga.FrameAccessor
    assert type(raster.geostat) is ga.DataArrayAccessor
    assert type(raster.to_dataset().geostat) is ga.DatasetAccessor


@pytest.mark.slow
def test_mypy_checks_a_users_script(tmp_path):
    pytest.importorskip("mypy")
    script = """\
        import geoaccessor as ga
        rain = ga.FrameAccessor(ga.datasets.swiss_rainfall())
        model = rain.fit("rainfall", covariance=ga.covariance("matern") + ga.covariance("wave"))
        reveal_type(model)
        model.predict(kind="signal", quantiles=[0.1, 0.9], neighbors="all")
        model.predict(kind="signall")
        rain.fit("rainfall", transform="lgo")
        rain.fit("rainfall", method="rml")
        rain.variogram("rainfall", estimator="cresie")
        ga.covarience("matern")
    """
    (tmp_path / "script.py").write_text(textwrap.dedent(script))
    command = ["-m", "mypy", "--follow-imports=silent", str(tmp_path / "script.py")]
    printed = subprocess.run([sys.executable, *command], cwd=ROOT, capture_output=True, text=True)
    assert 'Revealed type is "geoaccessor.model.Model"' in printed.stdout
    assert re.findall(r"script.py:(\d+): error", printed.stdout) == ["6", "7", "8", "9", "10"]
