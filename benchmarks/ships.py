"""Ships beside real ones: what they add to a render's time, how often a classifier spots them, and what a detector learns.

It also draws build/ships.png, with real chips above and simulated ones below. All but the speed needs the real files in
SPECKLESIM_TEST_DATA, and the detector needs PyTorch.
"""

import importlib.util
import itertools
import json
from functools import partial

import numpy as np
import ship_classifier
from measure import DATA, ROOT, SIDE, heading, in_turns, row
from PIL import Image

import specklesim

SHIPS = 1000
LAND_SHARE = 0.2
#: The sampling error of an average precision is taken from so many draws of the images.
RESAMPLINGS = 200


def speed():
    heading(
        "A 4096² render with a thousand ships, over one with none",
        "Case",
        "Threads",
        "Seconds with none",
        "Scattered",
        "Placed",
    )
    random = np.random.default_rng(0)
    placed = [
        {
            "position": random.uniform(0, SIDE, 2),
            "length": 50 * 6 ** random.random(),
            "heading": random.uniform(0, 360),
        }
        for _ in range(SHIPS)
    ]
    grd = specklesim.Scene(
        grid={"width": SIDE, "height": SIDE, "pixel_size": (10, 10)},
        speckle={"sensor": "sentinel1-iw-grdh"},
        regions={"sea": {"label": 0, "wind": {"speed": 7}}},
    )
    slc = grd.replace(grid={"pixel_size": (3.7, 13.9)}, speckle={"sensor": "sentinel1-iw2-slc"})
    land = {"type": "blobs", "label": 1, "share": LAND_SHARE, "scale": 600}
    coast = grd.replace(regions={"land": {"label": 1, "mean_db": -8}}, shapes=[land])
    to_files = partial(specklesim.write_render, folder=ROOT / "build" / "ships")
    cases = {
        "GRD": (grd, specklesim.render),
        "GRD of a coast": (coast, specklesim.render),
        "GRD to files": (grd, to_files),
        "A single look": (slc, specklesim.render),
    }
    for name, (sea, render) in cases.items():
        water = SIDE**2 * np.prod(sea.grid.pixel_size) / 1e6 * (1 - LAND_SHARE * bool(sea.shapes))
        scenes = [
            sea,
            sea.replace(regions={"sea": {"ships": {"density": SHIPS / water}}}),
            sea.replace(ships=placed),
        ]
        for threads in (1, 2):
            works = [partial(render, scene, threads=threads) for scene in scenes]
            plain, *with_ships = in_turns(
                *(lambda seed, work=work: work(seed=seed) for work in works), runs=20
            )
            row(name, threads, plain, *(each / plain for each in with_ships))


def real_chips():
    return np.abs(np.load(DATA / "ships" / "chips.npz")["chips"]) ** 2


def classifier():
    """The model was set by the even chips, so the odd ones are given too."""
    real = ship_classifier.table(real_chips())
    draws = [ship_classifier.table(ship_classifier.simulated_chips(len(real), seed)) for seed in range(5)]
    points = ship_classifier.table(ship_classifier.simulated_chips(len(real), 0, as_point=True))
    cases = {
        "The model, from all real chips": [(real, each) for each in draws],
        "The model, from the odd ones": [(real[1::2], each[1::2]) for each in draws],
        "A point, from all real chips": [(real, points)],
        "The model, from itself": list(itertools.pairwise(draws)),
    }
    heading("The forest's accuracy", "Distinguishing", "Mean", "Least", "Most")
    for name, pairs in cases.items():
        scores = [ship_classifier.accuracy(*pair) for pair in pairs]
        row(name, float(np.mean(scores)), min(scores), max(scores))


def detector():
    import ship_detector

    folder = DATA / "ships" / "hrsid"
    labels = json.loads((folder / "boxes.json").read_text())
    pictures = {
        each["id"]: np.array(Image.open(folder / each["file_name"]).convert("L")) for each in labels["images"]
    }
    ids = list(pictures)
    precision = partial(ship_detector.average_precision, labels)

    def found_by(detect):
        return {image_id: list(detect(picture)) for image_id, picture in pictures.items()}

    # The rival is given the level and the smoothing that do best on these very images.
    rivals = {
        f"A threshold of {level} over {side} × {side} pixels": found_by(
            partial(ship_detector.by_threshold, level, side)
        )
        for level, side in itertools.product(range(40, 161, 10), (3, 5, 7, 9))
    }
    name, rival = max(rivals.items(), key=lambda each: precision(each[1], ids))
    resamplings = np.random.default_rng(0).choice(ids, (RESAMPLINGS, len(ids))).tolist()
    of_rival = np.array([precision(rival, each) for each in resamplings])
    heading(
        "Ships in HRSID",
        "Found by",
        "AP at an IoU of 0.5",
        "Its standard error",
        "That of its lead over the threshold",
    )
    row(name, precision(rival, ids), float(of_rival.std()), "")
    row(
        f"The median of {len(rivals)} such thresholds",
        float(np.median([precision(each, ids) for each in rivals.values()])),
        "",
        "",
    )
    for seed in range(3):
        found = found_by(partial(ship_detector.by_network, ship_detector.train(seed)))
        own = np.array([precision(found, each) for each in resamplings])
        row(
            f"The network, seed {seed}",
            precision(found, ids),
            float(own.std()),
            float((own - of_rival).std()),
        )


def picture(across=12):
    chips = np.array(
        [*real_chips()[:: 421 // (3 * across)][: 3 * across], *ship_classifier.simulated_chips(3 * across, 0)]
    )
    over_median = 10 * np.log10(np.maximum(chips / np.median(chips, axis=(1, 2), keepdims=True), 1e-3))
    sheet = np.block([list(line) for line in over_median.reshape(-1, across, *chips.shape[1:])])
    (ROOT / "build").mkdir(exist_ok=True)
    Image.fromarray(np.interp(sheet, (-5, 40), (0, 255)).astype(np.uint8)).save(ROOT / "build" / "ships.png")


if __name__ == "__main__":
    speed()
    if (DATA / "ships").is_dir():
        picture()
        classifier()
        if importlib.util.find_spec("torch"):
            detector()
