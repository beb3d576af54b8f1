"""Train a small U-Net to find water in Sentinel-1's VV and VH, on simulated landscapes alone.

    specklesim new --example landscape -o landscape.toml
    python train_water.py landscape.toml [FOLDER]

It needs PyTorch, and takes a few minutes on two cores. It saves water.pt. FOLDER may hold real chips to score it on, named as
Sen1Floods11's are: NAME_S1Hand.tif with VV and VH in dB, and NAME_LabelHand.tif with 1 for water, 0 for land and -1 for neither.
"""

import argparse
from pathlib import Path

import numpy as np
import rasterio
import torch
from scipy import ndimage
from torch import nn

import specklesim

#: Each sample has its own levels and sensor. Many small ones teach more than a few large ones do.
SAMPLES = 2000
SAMPLE_SIDE = 128
STEPS = 1000
BATCH = 16
CROP_SIDE = 64
LEARNING_RATE = 3e-3
SHORE_WEIGHT = 3.0
#: The channels at each level of the network, whose images halve from one to the next.
WIDTHS = (12, 24, 32, 48)
#: Batches differ widely in their levels, so batch normalization averages over about a hundred of them, and not the usual ten.
NORM_MOMENTUM = 0.01
#: A pixel is water where the network is this sure. Water is commoner in the landscape than in most real images.
LEAST_PROBABILITY = 0.7
#: Products floor dark pixels in different ways, and no water is as bright as a town. So the network sees only this range.
FLOOR_DB = -29
CEILING_DB = -7
#: The rival: VH under this, once it is averaged over so many pixels each way.
THRESHOLD_DB = -23
SMOOTHING = 9


def as_input(decibels):
    """Bring VV and VH in dB to about ±2. Gaps get the floor."""
    return torch.from_numpy((np.fmax(decibels, FLOOR_DB).clip(max=CEILING_DB) + 16).astype(np.float32) / 6)


def simulate(scene_file, count, seed):
    """Return inputs as (samples, 2, rows, cols), and their masks of water as (samples, 1, rows, cols)."""
    scene = specklesim.load_scene(scene_file)
    water_labels = [region.label for name, region in scene.regions.items() if "water" in name]
    images, masks = [], []
    for sample in specklesim.Patches(scene, SAMPLE_SIDE, count, seed, split="train"):
        images.append(as_input(10 * np.log10(sample["observed"])))
        masks.append(torch.from_numpy(np.isin(sample["labels"], water_labels)[None]))
    return torch.stack(images), torch.stack(masks)


def two_convolutions(inputs, outputs):
    layers = []
    for channels in (inputs, outputs):
        layers += [
            nn.Conv2d(channels, outputs, 3, padding=1, padding_mode="replicate"),
            nn.BatchNorm2d(outputs, momentum=NORM_MOMENTUM),
            nn.ReLU(),
        ]
    return nn.Sequential(*layers)


class UNet(nn.Module):
    """It gives the log-odds of water at each pixel."""

    def __init__(self, channels=2):
        super().__init__()
        self.down = nn.ModuleList(map(two_convolutions, (channels, *WIDTHS), WIDTHS))
        self.up = nn.ModuleList(map(two_convolutions, np.add(WIDTHS[1:], WIDTHS[:-1]).tolist(), WIDTHS))
        self.head = nn.Conv2d(WIDTHS[0], 1, 1)

    def forward(self, image):
        levels = [self.down[0](image)]
        for layer in self.down[1:]:
            levels.append(layer(nn.functional.avg_pool2d(levels[-1], 2)))
        features = levels.pop()
        for layer in reversed(self.up):
            finer = levels.pop()
            features = layer(torch.cat([nn.functional.interpolate(features, finer.shape[2:]), finer], 1))
        return self.head(features)


def random_crops(images, masks, random):
    crops = []
    for sample in random.integers(len(images), size=BATCH):
        top, left = random.integers(SAMPLE_SIDE - CROP_SIDE + 1, size=2)
        crops.append((sample, slice(None), slice(top, top + CROP_SIDE), slice(left, left + CROP_SIDE)))
    return torch.stack([images[crop] for crop in crops]), torch.stack([masks[crop] for crop in crops]).float()


def shore_weights(mask):
    """Weigh the pixels beside a shore more, or the network would pass over narrow streams."""
    share = nn.functional.avg_pool2d(mask, 5, stride=1, padding=2, count_include_pad=False)
    return torch.where((share > 0) & (share < 1), SHORE_WEIGHT, 1.0)


def train(scene_file, samples=SAMPLES, steps=STEPS, seed=0):
    images, masks = simulate(scene_file, samples, seed)
    random = np.random.default_rng(seed)
    torch.manual_seed(seed)
    network = UNet().to(memory_format=torch.channels_last)
    optimizer = torch.optim.AdamW(network.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, total_steps=steps)
    for _ in range(steps):
        image, mask = random_crops(images, masks, random)
        loss = nn.functional.binary_cross_entropy_with_logits(network(image), mask, shore_weights(mask))
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
    return network.eval()


def water_by_network(network, decibels):
    """Return the mask of water, from the mean of the network's answers for an image and its mirror images."""
    image = as_input(decibels)[None]
    with torch.no_grad():
        log_odds = torch.cat([network(image.flip(axes)).flip(axes) for axes in ([], [2], [3], [2, 3])])
    return log_odds.mean(dim=0)[0].sigmoid().numpy() > LEAST_PROBABILITY


def water_by_threshold(decibels):
    return ndimage.uniform_filter(np.nan_to_num(decibels[1]), SMOOTHING) < THRESHOLD_DB


def real_chips(folder):
    """Yield each chip's VV and VH in dB, and its labels."""
    for path in sorted(Path(folder).glob("*_S1Hand.tif")):
        with (
            rasterio.open(path) as image,
            rasterio.open(str(path).replace("_S1Hand", "_LabelHand")) as labels,
        ):
            yield image.read(), labels.read(1)


def pooled_iou(find_water, chips):
    """Return the intersection over the union of the water that is found and the true water, over all labelled pixels."""
    both = either = 0
    for decibels, labels in chips:
        found = find_water(decibels) & (labels >= 0)
        both += np.sum(found & (labels == 1))
        either += np.sum(found | (labels == 1))
    return float(both / either)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("scene")
    parser.add_argument("folder", nargs="?")
    parser.add_argument("--samples", type=int, default=SAMPLES)
    parser.add_argument("--steps", type=int, default=STEPS)
    arguments = parser.parse_args()
    chips = list(real_chips(arguments.folder)) if arguments.folder else []
    if arguments.folder and not chips:
        parser.error(f"{arguments.folder} holds no file that is named like NAME_S1Hand.tif")

    trained = train(arguments.scene, arguments.samples, arguments.steps)
    torch.save(trained.state_dict(), "water.pt")
    print("Saved water.pt")
    if chips:
        print(f"Pooled IoU on {len(chips)} real chips")
        print(f"  the network: {pooled_iou(lambda decibels: water_by_network(trained, decibels), chips):.3f}")
        print(f"  VH under {THRESHOLD_DB} dB: {pooled_iou(water_by_threshold, chips):.3f}")
