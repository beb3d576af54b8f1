"""The objects' table and masks, their GeoJSON, and the datasets that detectors read."""

import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import shapely
import yaml
from PIL import Image
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from pyproj import Transformer
from scipy import ndimage

from specklesim import Patches, Scene, benchmark, load_scene, render, write_render
from specklesim.evaluation.simulated.trials import SceneTrial
from specklesim.rendering.objects import TURNED_BOX, UPRIGHT_BOX
from specklesim.scene.loading import resolved
from tests.support import DUAL, ROOT, read, run, same, tree

EXAMPLE = ROOT / "scenes" / "ships.toml"
HARBOUR = """
grid = { width = 100000, height = 100000, pixel_size = [6, 9] }
speckle = { looks = 2, polarizations = ["VV", "VH"] }
[regions.sea]
wind = { speed = { uniform = [4, 12] } }
ships = { density = 5, kind = { choice = ["tanker", "a: \\"b\\" #c"] } }
"""


def sea(pixel=(5, 8), speckle=None, **keys):
    grid = {
        "width": 400,
        "height": 300,
        "pixel_size": pixel,
        "crs": "EPSG:32633",
        "origin": [500_000, 4_000_000],
    }
    return Scene(
        grid=grid, speckle=speckle or {}, regions={"sea": {"mean_db": -20, "ships": {"density": 6}}}, **keys
    )


def corners_of(row):
    return np.reshape(row[list(TURNED_BOX)].tolist(), (4, 2))


def assert_boxes_bound_the_masks(objects, instances):
    assert set(objects["id"]) == set(np.unique(instances)) - {0}
    for row in objects:
        rows, cols = np.nonzero(instances == row["id"])
        assert row[list(UPRIGHT_BOX)].tolist() == (cols.min(), rows.min(), cols.max() + 1, rows.max() + 1)
        assert row["pixels"] == len(rows)
        corners = corners_of(row)
        across, along = corners[1] - corners[0], corners[0] - corners[3]
        assert across @ along == pytest.approx(0, abs=1e-6)
        for side in (across, along):
            unit = side / np.hypot(*side)
            centres = np.column_stack([cols + 0.5, rows + 0.5]) @ unit
            assert [min(corners @ unit), max(corners @ unit)] == pytest.approx(
                [centres.min() - 0.5, centres.max() + 0.5]
            )


@pytest.mark.parametrize("terrain", [None, {"geometry": "slant"}, {"geometry": "geocoded"}])
def test_boxes_bound_the_masks_and_are_cut_at_a_windows_edge(terrain):
    whole = render(sea(terrain=terrain))
    assert_boxes_bound_the_masks(whole.objects, whole.instances)
    by_id = {row["id"]: row for row in whole.objects}
    cut = 0
    for col, row in np.random.default_rng(0).integers(0, 180, (8, 2)).tolist():
        part = render(sea(terrain=terrain), (col, row, 100, 90))
        assert_boxes_bound_the_masks(part.objects, part.instances)
        for each in part.objects:
            same_ship = by_id[each["id"]]
            assert each["visible"] == pytest.approx(
                same_ship["visible"] * each["pixels"] / same_ship["pixels"]
            )
            assert [each["col"] + col, each["row"] + row] == pytest.approx(
                [same_ship["col"], same_ship["row"]]
            )
        cut += np.sum(part.objects["visible"] < 1)
    assert cut > 5


def test_a_turned_box_starts_at_the_bow_and_runs_clockwise():
    for row in render(sea()).objects:
        corners = corners_of(row)
        east, south = (corners[0] - corners[3]) * (5, 8)
        assert np.degrees(np.arctan2(east, -south)) % 360 == pytest.approx(row["heading"])
        assert shapely.LinearRing(corners).is_ccw  # with y running down


def test_a_target_with_a_kind_is_the_simplest_object():
    targets = [
        {"position": [20.5, 30.5], "power_db": 20, "kind": "buoy"},
        {"position": [50, 50], "power_db": 20},
    ]
    keys = {
        "grid": {"width": 64, "height": 64},
        "speckle": {"sensor": "sentinel1-iw-grd"},
        "regions": {"sea": {"mean": 0.01}},
    }
    image = render(Scene(**keys, targets=targets))
    assert image.objects[["id", "kind", "length", *UPRIGHT_BOX]].tolist() == [(1, "buoy", 0, 20, 29, 22, 32)]
    plain = render(Scene(**keys, targets=[targets[0] | {"kind": None}, targets[1]]))
    assert same(image.observed, plain.observed)
    assert not len(plain.objects)
    assert not plain.instances.any()


def test_a_render_with_ships_pickles():
    image = render(sea())
    assert same(pickle.loads(pickle.dumps(image)).instances, image.instances)


def features_in(folder):
    return json.loads(Path(folder, "objects.geojson").read_text(), parse_constant=pytest.fail)["features"]


@pytest.mark.parametrize("kind", ["geotiff", "vrt"])
def test_the_geojson_lists_each_object_once_where_it_lies_on_earth(kind):
    window = (30, 20, 300, 250)
    write_render(sea(), "out", window, format=kind, chunk_size=64)
    image = render(sea(), window)
    features = sorted(features_in("out"), key=lambda each: each["properties"]["id"])
    to_utm = Transformer.from_crs(4326, 32633, always_xy=True)
    for feature, row in zip(features, image.objects, strict=True):
        assert feature["properties"] == dict(zip(row.dtype.names, row.tolist(), strict=True)) | {
            "region": "sea"
        }
        polygon = shapely.geometry.shape(feature["geometry"])
        assert polygon.exterior.is_ccw
        on_map = shapely.Polygon(np.transpose(to_utm.transform(*polygon.exterior.xy)))
        assert (
            on_map.hausdorff_distance(shapely.Polygon([image.transform * each for each in corners_of(row)]))
            < 0.01
        )


def test_in_radar_geometry_the_geojson_has_each_true_position():
    write_render(sea(terrain={"geometry": "slant"}), "out")
    to_utm = Transformer.from_crs(4326, 32633, always_xy=True)
    assert features_in("out")
    for feature in features_in("out"):
        wanted = (500_000 + 5 * feature["properties"]["x"], 4_000_000 - 8 * feature["properties"]["y"])
        assert to_utm.transform(*feature["geometry"]["coordinates"]) == pytest.approx(wanted, abs=0.01)


@pytest.fixture
def harbour():
    Path("harbour.toml").write_text(HARBOUR)
    return Patches("harbour.toml", 96, 20)


def dataset(kind, *more, count=20, folder="set", status=0):
    return run(
        "dataset",
        "harbour.toml",
        "--format",
        kind,
        "--size",
        96,
        "--count",
        count,
        "-o",
        folder,
        *more,
        status=status,
    )


def test_patches_and_datasets_have_the_truth_of_a_render(harbour):
    dataset("geotiff")
    features = features_in("set")
    for index, sample in enumerate(harbour):
        assert_boxes_bound_the_masks(sample["objects"], sample["instances"])
        assert sample["objects"].tolist() == render(harbour.scene(index)).objects.tolist()
        (path,) = Path("set").glob(f"*/{index:08d}-instances.tif")
        assert same(read(path), sample["instances"])
        listed = [each["properties"] for each in features if each["properties"]["index"] == index]
        assert [(each["id"], each["left"], each["kind"]) for each in listed] == sample["objects"][
            ["id", "left", "kind"]
        ].tolist()


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_pycocotools_loads_our_coco_and_scores_the_truth_as_1(harbour):
    dataset("coco", "--stretch", -30, 5)
    seen = []
    for split in ("train", "validation", "test"):
        coco = COCO(f"set/{split}.json")
        assert "from -30 to 5" in coco.dataset["info"]["description"]
        assert [each["name"] for each in coco.cats.values()] == ['a: "b" #c', "tanker"]
        results = []
        for index, image in coco.imgs.items():
            seen.append(index)
            sample = harbour[index]
            vv, vh = 10 * np.log10(sample["observed"])
            wanted = np.clip((np.dstack([vv, vh, (vv + vh) / 2]) + 30) / 35, 0, 1) * 255
            assert np.abs(np.array(Image.open(f"set/{split}/{image['file_name']}")) - wanted).max() < 0.501
            for annotation, row in zip(coco.imgToAnns[index], sample["objects"], strict=True):
                mask = sample["instances"] == annotation["object_id"]
                assert same(coco.annToMask(annotation) > 0, mask)
                assert annotation["area"] == mask.sum()
                assert coco.cats[annotation["category_id"]]["name"] == row["kind"]
                ((rows, cols),) = ndimage.find_objects(mask.astype(int))
                box = [cols.start, rows.start, cols.stop - cols.start, rows.stop - rows.start]
                results.append(
                    {"image_id": index, "category_id": annotation["category_id"], "bbox": box, "score": 1}
                )
        scoring = COCOeval(coco, coco.loadRes(results), "bbox")
        scoring.evaluate()
        scoring.accumulate()
        scoring.summarize()
        assert scoring.stats[0] == pytest.approx(1)
    assert sorted(seen) == list(range(20))


def test_yolo_has_a_line_for_each_box(harbour):
    dataset("yolo")
    data = yaml.safe_load(Path("set/data.yaml").read_text())
    assert data["names"] == ['a: "b" #c', "tanker"]
    assert [len(list(Path("set", data[key]).glob("*.png"))) for key in ("train", "val", "test")] == [16, 2, 2]
    for index, sample in enumerate(harbour):
        (path,) = Path("set/labels").glob(f"*/{index:08d}.txt")
        for line, row in zip(path.read_text().splitlines(), sample["objects"], strict=True):
            kind, x, y, width, height = map(float, line.split())
            assert data["names"][int(kind)] == row["kind"]
            edges = 96 * np.array([x - width / 2, y - height / 2, x + width / 2, y + height / 2])
            assert edges == pytest.approx(row[list(UPRIGHT_BOX)].tolist(), abs=1e-4)


@pytest.mark.usefixtures("harbour")
@pytest.mark.parametrize("kind", ["coco", "yolo"])
def test_a_detectors_dataset_resumes_and_grows_to_the_same_files(kind):
    dataset(kind, count=12, folder="whole")
    dataset(kind, count=5)
    for path in [
        *Path("set").rglob("00000002.png"),
        *Path("set").rglob("00000003.txt"),
        Path("set/manifest.csv"),
    ]:
        path.unlink()
    dataset(kind, count=12)
    ours, wanted = (
        {name: data for name, data in tree(each).items() if name[0] != "."} for each in ("set", "whole")
    )
    assert ours == wanted
    assert (
        "another scene, size, seed, format or stretch" in dataset(kind, "--stretch", -20, 0, status=2).output
    )


@pytest.mark.parametrize(
    ("arguments", "change", "words"),
    [
        (["coco"], ("ships =", "# ships ="), "no objects to label"),
        (["yolo"], ("looks = 2", "dates = 2"), "a picture has one date"),
        (["coco", "--second-draw"], ("", ""), "leave out --second-draw"),
        (["coco", "--stretch", 5, -30], ("", ""), "the dB of black and then that of white"),
        (["geotiff", "--stretch", -30, 5], ("", ""), "--stretch is for the pictures"),
    ],
)
def test_what_a_detectors_dataset_cannot_hold_is_refused(arguments, change, words):
    Path("harbour.toml").write_text(HARBOUR.replace(*change))
    assert words in " ".join(dataset(*arguments, status=2).output.split())
    assert not Path("set").exists()


@pytest.mark.parametrize("quantity", ["amplitude", "db", "complex", "covariance"])
def test_a_picture_is_the_same_whatever_the_quantity(quantity):
    text = HARBOUR.replace("looks = 2", "response.x.bandwidth = 0.8")
    for name, folder in (("intensity", "wanted"), (quantity, "set")):
        Path("harbour.toml").write_text(f'output.quantity = "{name}"\n{text}')
        dataset("coco", count=1, folder=folder)
    ours, wanted = (np.array(Image.open(f"{each}/train/00000000.png"), int) for each in ("set", "wanted"))
    assert np.abs(ours - wanted).max() <= 1


def test_the_example_has_ships_and_what_fools_a_detector():
    assert "--window" in run("new", "--example", "ships").stdout
    samples = list(Patches("scene.toml", 160, 30))
    regions = load_scene("scene.toml").regions
    assert set(np.unique([each["labels"] for each in samples])) == {
        region.label for region in regions.values()
    }
    assert {"islets", "piers", "shore"} <= regions.keys()
    assert np.mean([len(each["objects"]) > 0 for each in samples]) > 0.5
    for sample in samples:
        assert not sample["labels"][sample["instances"] > 0].any()


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 2])
def test_ships_go_into_a_data_loader_as_they_are(workers):
    data = pytest.importorskip("torch.utils.data")
    patches = Patches(EXAMPLE, 96, 12)
    (batch,) = data.DataLoader(
        patches, batch_size=12, num_workers=workers, multiprocessing_context="spawn" if workers else None
    )
    assert batch["instances"].shape == (12, 96, 96)
    assert [each.tolist() for each in batch["objects"]] == [each["objects"].tolist() for each in patches]


def test_a_benchmark_takes_ships_for_points_and_not_for_flat_ground():
    scene = sea(speckle=DUAL | {"looks": 4})
    case = SceneTrial(resolved(scene), 0, None).case
    on_ships = render(scene).instances > 0
    assert case.zones["points"][on_ships].all()
    assert not case.core("sea")[on_ships].any()
    assert benchmark(scene, "lee", runs=1).summary
