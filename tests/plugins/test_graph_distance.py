"""A plugin that gives a graph: travel time on streets, against SciPy's shortest paths."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytest
import scipy
import shapely

import geoaccessor as ga
from geoaccessor_plugins import Graph, GraphDistance
from tests.support import UTM, points

CORNERS = 1_000.0 * np.indices((5, 4)).reshape(2, -1).T + (500_000, 5_700_000)
STREETS = scipy.spatial.KDTree(CORNERS).query_pairs(1_001, output_type="ndarray")
MINUTES = np.random.default_rng(0).choice([1.0, 2.0, 3.0], len(STREETS))
TOWN = Graph(CORNERS, STREETS, MINUTES, UTM)


@dataclass(frozen=True, kw_only=True)
class Driving(GraphDistance):
    name = "driving in a test"
    town: Any = TOWN

    def graph(self):
        return Graph(*self.town)

    def attach(self, sites, graph):
        lines, at = (
            shapely.linestrings(graph.places[graph.edges]),
            shapely.points(sites.coordinates),
        )
        edge = shapely.STRtree(lines).nearest(at)
        share = shapely.line_locate_point(lines[edge], at, normalized=True)
        share[shapely.distance(lines[edge], at) > 100] = np.nan
        return graph.edges[edge], graph.lengths[edge, None] * np.column_stack([share, 1 - share])


@pytest.fixture(scope="module")
def stops():
    """A site on each street, and the shortest times between them."""
    shares = np.random.default_rng(1).uniform(size=len(STREETS))
    xy = CORNERS[STREETS[:, 0]] + shares[:, None] * np.diff(CORNERS[STREETS], axis=1)[:, 0]
    own = len(CORNERS) + np.arange(len(xy))
    times = np.append(shares, 1 - shares) * np.tile(MINUTES, 2)
    graph = scipy.sparse.coo_array(
        (times, (STREETS.T.ravel(), np.tile(own, 2))), (own[-1] + 1,) * 2
    )
    return points(xy, z=np.sin(xy[:, 0] / 900)), scipy.sparse.csgraph.dijkstra(graph, False, own)[
        :, own
    ]


@pytest.fixture(scope="module")
def driving():
    return Driving()


@pytest.mark.parametrize("crs", [UTM, 4326])
def test_unembedded_it_gives_the_shortest_paths(stops, crs):
    sites, times = stops
    np.testing.assert_allclose(sites.to_crs(crs).geostat.distances(Driving(embed=False)), times)
    close = points(CORNERS[0] + [(0, 101), (0, 101.5)]).geostat.distances(Driving(embed=False))
    assert float(close[0, 1]) == pytest.approx(MINUTES[(STREETS == (0, 1)).all(axis=1)] / 2_000)


@pytest.mark.slow
def test_embedded_it_is_valid_and_reports_its_error(stops, driving):
    sites, times = stops
    errors = sites.geostat.distances(driving).values[times > 0] / times[times > 0] - 1
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(driving.stress, rel=0.25)
    assert driving.stress < 0.15
    assert ga.check(driving, "gaussian").valid
    ga.testing.check_distance(driving, sites=sites)


@pytest.mark.slow
def test_a_saved_model_keeps_its_graph(stops, driving, tmp_path, monkeypatch):
    model = stops[0].geostat.fit("z", distance=driving, covariance="exponential")
    model.save(tmp_path / "model")
    monkeypatch.delattr(Driving, "graph")
    targets = points(np.vstack([CORNERS, CORNERS[0] + 500]))
    with pytest.warns(ga.GeostatWarning, match="NaN at 1 target"):
        assert ga.load(tmp_path / "model").predict(targets).equals(model.predict(targets))


def test_the_pieces_know_their_edges_and_the_test_kit_asks_for_sites():
    class Tolled(Driving):
        def attach(self, sites, graph):
            np.testing.assert_allclose(np.bincount(graph.cut_from, graph.lengths), MINUTES)
            return super().attach(sites, graph)

    assert points(CORNERS).geostat.distances(Tolled(embed=False)).max() > 7
    with pytest.raises(AssertionError, match="pass them as sites="):
        ga.testing.check_distance(Driving())


def test_a_sample_off_the_graph_is_refused():
    sites = points(CORNERS[0] + [(0, 0), (50, 300), (500, 500)])
    with pytest.raises(ga.DataError, match="1 sample is not on the graph.*rows 2"):
        sites.geostat.distances(Driving(embed=False))
    with pytest.raises(ga.DataError, match="1 sample is too far.*rows 1"):
        sites[:2].geostat.distances(Driving(embed=False, snap=20))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"places": CORNERS.T}, "finite x and y"),
        ({"edges": STREETS + 1}, "from 0 to 19"),
        ({"edges": STREETS / 1}, "whole numbers"),
        ({"lengths": MINUTES[1:]}, "one number for each"),
        ({"lengths": MINUTES - 2}, "not negative"),
    ],
)
def test_a_faulty_graph_is_refused(change, message):
    with pytest.raises(ga.DataError, match=message):
        points(CORNERS).geostat.distances(replace(Driving(), town=TOWN._replace(**change)))


def test_the_built_in_distances_stand_on_it():
    line = shapely.LineString([(0, 0), (1, 1)])
    options = {
        "water": {"domain": line.envelope},
        "barrier": {"lines": line},
        "network": {"lines": line},
    }
    assert all(
        isinstance(ga.distance(name, **given), GraphDistance) for name, given in options.items()
    )


@pytest.mark.slow
def test_the_path_between_sites_that_share_their_only_node_goes_through_it():
    class Walking(Driving):
        name = "walking in a test"

        def attach(self, sites, graph):
            metres, corners = scipy.spatial.KDTree(CORNERS).query(sites.coordinates)
            return corners, metres / 100

    sites = points(CORNERS[6] + [(0, 300), (0, -300)])
    np.testing.assert_allclose(sites.geostat.distances(Walking(embed=False)), [[0, 6], [6, 0]])
