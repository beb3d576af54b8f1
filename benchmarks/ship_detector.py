"""A small ship detector that learns from the example `ships` alone, its rival, and their average precision on real images.

The network is the U-Net of examples/train_water.py. It marks each pixel of a ship, and each connected group becomes a box.
"""

import contextlib
import io
import runpy

import numpy as np
import torch
from measure import ROOT
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval
from scipy import ndimage
from torch import nn

import specklesim

UNet = runpy.run_path(str(ROOT / "examples" / "train_water.py"))["UNet"]

SAMPLES = 2000
SAMPLE_SIDE = 192
STEPS = 1200
BATCH = 12
CROP_SIDE = 96
LEARNING_RATE = 3e-3
#: Few pixels are ships, so this share of the crops is taken about one.
ON_A_SHIP = 0.5
#: Public sets hold amplitude in 8 bits, at no known gain. So a sample's dark ground is put at a random level in this range.
DARK_LEVELS = (4, 20)
WHITE = 255
#: A group of fewer pixels than this is no ship, for either detector.
LEAST_PIXELS = 30


def in_8_bits(intensity, random):
    amplitude = np.sqrt(intensity)
    return np.minimum(amplitude * random.uniform(*DARK_LEVELS) / np.quantile(amplitude, 0.25), WHITE).astype(
        np.uint8
    )


def as_input(pictures):
    return torch.log((torch.as_tensor(np.array(pictures)).float() + 4) / 30)[:, None]


def simulate(seed):
    """Return pictures of VV, and their masks of ships."""
    random = np.random.default_rng(seed)
    samples = specklesim.Patches(ROOT / "scenes" / "ships.toml", SAMPLE_SIDE, SAMPLES, seed, split="train")
    pictures, masks = zip(
        *((in_8_bits(each["observed"][0], random), each["instances"] > 0) for each in samples), strict=True
    )
    return np.array(pictures), np.array(masks)


def random_crop(masks, random):
    sample = random.integers(len(masks))
    corner = random.integers(SAMPLE_SIDE - CROP_SIDE + 1, size=2)
    on_ships = np.argwhere(masks[sample])
    if len(on_ships) and random.random() < ON_A_SHIP:
        corner = np.clip(
            random.choice(on_ships) - random.integers(CROP_SIDE, size=2), 0, SAMPLE_SIDE - CROP_SIDE
        )
    return sample, *(slice(start, start + CROP_SIDE) for start in corner)


def train(seed):
    pictures, masks = simulate(seed)
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    torch.set_flush_denormal(True)  # a sure network's gradients are tiny, and would be slow
    network = UNet(channels=1).to(memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, total_steps=STEPS)
    for _ in range(STEPS):
        crops = [random_crop(masks, random) for _ in range(BATCH)]
        truth = torch.as_tensor(np.array([masks[crop] for crop in crops])).float()[:, None]
        log_odds = network(as_input([pictures[crop] for crop in crops]))
        found = log_odds.sigmoid()
        overlap = (2 * (found * truth).sum() + 1) / (found.sum() + truth.sum() + 1)
        loss = nn.functional.binary_cross_entropy_with_logits(log_odds, truth) + 0.2 * (1 - overlap)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return network.eval()


def boxes_of(mask, strength):
    """Yield the box and the score of each connected group of a mask. The score is the mean of its `strength`."""
    groups, _ = ndimage.label(mask, np.ones((3, 3)))
    for number, (rows, cols) in enumerate(ndimage.find_objects(groups), 1):
        own = strength[rows, cols][groups[rows, cols] == number]
        if own.size >= LEAST_PIXELS:
            yield [cols.start, rows.start, cols.stop - cols.start, rows.stop - rows.start], float(own.mean())


def by_network(network, picture):
    """Find boxes in the mean of the network's answers for a picture and its mirror images."""
    image = as_input([picture])
    with torch.no_grad():
        answers = [network(image.flip(axes)).flip(axes) for axes in ([], [2], [3], [2, 3])]
    log_odds = torch.cat(answers).mean(dim=0)[0].numpy()
    return boxes_of(log_odds > 0, log_odds)


def by_threshold(level, side, picture):
    """The rival: the picture's mean over `side` pixels each way, where it passes one level."""
    smooth = ndimage.uniform_filter(picture.astype(float), side)
    return boxes_of(smooth > level, smooth)


def average_precision(labels, found, image_ids):
    """Return pycocotools' AP at an IoU of 0.5. `found` has each image's boxes by its id, and an id may be given twice."""
    truth = COCO()
    truth.dataset = {"info": {}, "categories": labels["categories"], "images": [], "annotations": []}
    results = []
    for number, image_id in enumerate(image_ids):
        truth.dataset["images"].append({"id": number})
        for each in labels["annotations"]:
            if each["image_id"] == image_id:
                truth.dataset["annotations"].append(
                    each | {"image_id": number, "id": 1 + len(truth.dataset["annotations"])}
                )
        results += [
            {"image_id": number, "category_id": 1, "bbox": box, "score": score}
            for box, score in found[image_id]
        ]
    if not results:
        return 0.0
    with contextlib.redirect_stdout(io.StringIO()):
        truth.createIndex()
        scoring = COCOeval(truth, truth.loadRes(results), "bbox")
        scoring.params.iouThrs = np.array([0.5])
        scoring.evaluate()
        scoring.accumulate()
    return float(scoring.eval["precision"][0, :, 0, 0, -1].mean())
