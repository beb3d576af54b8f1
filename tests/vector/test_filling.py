"""Which pixels a feature covers. GEOS, through shapely, says which centres lie in it."""

import numpy as np
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st
from rasterio.warp import transform_geom

from specklesim import InputError, SpecklesimWarning, render
from tests.support import same
from tests.vector.files import NORTH, UTM, WEST, geojson, labels_of, on_map, scene_over, square, write

NODATA = 255
X, Y = np.meshgrid(np.arange(40) + 0.5, np.arange(40) + 0.5)


def blobs(seed, count=12):
    """Overlapping polygons with holes, some in several parts and some past the grid."""
    random = np.random.default_rng(seed)

    def hull(reach):
        return shapely.MultiPoint(random.uniform(0, 40, 2) + random.normal(0, reach, (6, 2))).convex_hull

    def blob():
        outer = hull(8)
        return (outer - outer.centroid.buffer(random.uniform(1, 4))) | hull(3)

    return [blob() for _ in range(count)]


def painted(shapes):
    labels = np.full(X.shape, NODATA)
    for number, shape in enumerate(shapes, 1):
        labels[shapely.contains_xy(shape, X, Y)] = number
    return labels


@given(st.integers(0, 10_000))
def test_holes_parts_and_overlaps_cover_the_centres_that_they_hold(seed):
    shapes = blobs(seed)
    path = write(f"{seed}.gpkg", on_map(shapes), kind=range(1, 13))
    assert same(labels_of(path), painted(shapes))


def test_more_features_than_one_group_keep_their_order():
    random = np.random.default_rng(1)
    corners = random.uniform(-2, 40, (3000, 2))
    shapes = shapely.box(*corners.T, *(corners + random.uniform(0.3, 2, (3000, 2))).T)
    expected = np.full(X.shape, NODATA)
    for number, shape in enumerate(shapes):
        expected[shapely.contains_xy(shape, X, Y)] = number % 200
    assert same(labels_of(write("a.gpkg", on_map(shapes), kind=np.arange(3000) % 200)), expected)


@given(st.tuples(*[st.integers(0, 19)] * 2, *[st.integers(1, 20)] * 2))
def test_a_window_of_a_file_in_degrees_has_the_pixels_of_the_whole(window):
    shapes = [transform_geom(UTM, "EPSG:4326", each) for each in on_map(blobs(3))]
    scene = scene_over(geojson(shapes, range(1, 13), crs=None))
    col, row, width, height = window
    assert same(render(scene, window=window).labels, painted(blobs(3))[row : row + height, col : col + width])


def test_neighbours_whose_border_runs_through_centres_leave_no_gap_and_do_not_overlap():
    corners = [(0.5, 0.5), (30.5, 0.5), (30.5, 30.5), (0.5, 30.5)]
    halves = on_map([shapely.Polygon(corners[:3]), shapely.Polygon([corners[0], *corners[2:]])])
    one_way = labels_of(write("a.gpkg", halves, kind=[1, 2]))
    assert (one_way != NODATA).sum() == 30 * 30
    assert same(one_way, labels_of(write("b.gpkg", halves[::-1], kind=[2, 1])))


def ring(*points):
    return [[WEST + 10 * x, NORTH - 10 * y] for x, y in points]


def test_rings_that_cross_themselves_or_are_left_open_cover_what_they_enclose():
    bow_tie = [(0, 0), (20, 20.2), (20, 0), (0, 20.2), (0, 0)]
    left_open = [(25, 25), (35, 25), (35, 35), (25, 35)]
    path = geojson(
        [{"type": "Polygon", "coordinates": [ring(*each)]} for each in (bow_tie, left_open)], [1, 2]
    )
    mended = [shapely.make_valid(shapely.Polygon(bow_tie)), shapely.Polygon(left_open)]
    assert same(labels_of(path), painted(mended))


def test_collections_heights_and_empty_geometries_are_read():
    shapes = [shapely.box(0, 0, 5, 5), shapely.box(10, 10, 15, 15)]
    nested = shapely.GeometryCollection([shapely.GeometryCollection([on_map(shapes[0])])])
    geometries = [nested, shapely.force_3d(on_map(shapes[1]), 7), shapely.Polygon()]
    assert same(labels_of(write("a.gpkg", geometries, kind=[1, 2, 3])), painted(shapes))


@pytest.mark.parametrize("first", [None, "500000", np.nan])
def test_a_feature_with_a_mistake_in_it_is_not_left_out_silently(first):
    good = {"type": "Polygon", "coordinates": [ring((0, 0), (5, 0), (5, 5), (0, 5), (0, 0))]}
    bad = {"type": "Polygon", "coordinates": [[[first, NORTH], *ring((9, 9), (20, 9), (20, 20))]]}
    with pytest.warns(SpecklesimWarning, match="2 of its features are left out"):
        assert (labels_of(geojson([good, bad, None], [1, 1, 1])) == 1).sum() == 25


def test_points_are_left_out_with_a_warning():
    path = write("a.gpkg", [square(0, 0, 5), on_map(shapely.Point(20.5, 20.5))], kind=[1, 2])
    with pytest.warns(SpecklesimWarning, match="1 of its features are points"):
        assert set(labels_of(path).ravel()) == {1, NODATA}


ROAD = shapely.LineString([(3.2, 5.1), (20.3, 8.3), (30.1, 33.7)])


@pytest.mark.parametrize(
    ("line_width", "pixels"), [(None, 1), (3, 3), ("50 m", 5), ("lanes", 7), ({"field": "text"}, 2.5)]
)
def test_a_line_covers_what_lies_within_half_its_width(line_width, pixels):
    path = write("a.gpkg", [on_map(ROAD)], kind=[1], lanes=[70], text=["25 m"])
    distances = shapely.distance(ROAD, shapely.points(X, Y)) / (pixels / 2)
    covered = labels_of(path, line_width=line_width) == 1
    # Round ends are polygons, whose sides cut under 1% off the radius.
    assert covered[distances < 0.99].all()
    assert not covered[distances > 1].any()


def test_a_line_lies_over_earlier_polygons_and_under_later_ones():
    path = write("a.gpkg", [square(0, 0, 40), on_map(ROAD), square(0, 0, 10)], kind=[1, 2, 3])
    labels = labels_of(path, line_width=3)
    assert (labels[5, 4], labels[8, 20], labels[30, 5]) == (3, 2, 1)


def test_the_grid_holds_all_the_features_on_whole_pixels():
    image = render(
        scene_over(write("a.gpkg", [square(0.7, 0.7, 5), square(20, 10, 3)], kind=[1, 2]), side=None)
    )
    assert image.labels.shape == (13, 23)
    assert image.transform[:6] == (10, 0, WEST, 0, -10, NORTH)
    assert ((image.labels == 1).sum(), (image.labels == 2).sum()) == (25, 9)


def test_degrees_go_to_their_utm_zone_even_across_the_antimeridian():
    halves = [shapely.box(179.99, -17, 180, -16.99), shapely.box(-180, -17, -179.99, -16.99)]
    image = render(scene_over(write("a.gpkg", halves, "EPSG:4326", kind=[1, 2]), side=None))
    assert image.crs.to_epsg() in (32760, 32701)
    # Each half is 1,065 m by 1,107 m.
    assert [(image.labels == each).sum() for each in (1, 2)] == pytest.approx([106.5 * 110.7] * 2, rel=0.01)


def test_uncovered_ground_is_nodata_or_the_background():
    path = write("a.gpkg", [square(0, 0, 10), square(10, 0, 10)], kind=["town", "cloud"])
    regions = {"town": {"label": "town", "mean": 2}, "sea": {"label": "Sea", "mean": 3}}
    sigma = render(scene_over(path, regions, background="Sea", nodata="cloud")).sigma
    assert same(sigma[5, [5, 15, 25]], np.array([2, np.nan, 3]))
    assert np.isnan(render(scene_over(path)).sigma[5, 25])


@pytest.mark.parametrize(
    ("grid", "message"),
    [
        ({"origin": [0, 0]}, r"grid.origin: the grid misses all the features .* \[500000, 4000000\]"),
        ({"pixel_size": None, "side": None}, "grid.pixel_size: missing"),
        ({"crs": "EPSG:4326", "side": None}, 'grid.pixel_size: .*degrees.*"10 m"'),
        ({"pixel_size": 1e-9, "side": None}, "past the limit"),
    ],
)
def test_a_grid_that_cannot_show_the_features_is_refused(grid, message):
    with pytest.raises(InputError, match=message):
        labels_of(write("a.gpkg", [square(0, 0, 10)], kind=[1]), **grid)
