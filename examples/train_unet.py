"""Train the `unet` filter from nothing, or fine-tune it on your own scenes.

pip install ".[train]"
python examples/train_unet.py -o unet               # the shipped weights again, in about an hour
python examples/train_unet.py twin.toml -o tuned    # from the shipped weights, in a few minutes
specklesim despeckle image.tif filtered.tif --filter tuned.onnx

One core renders and another trains. specklesim/filters/unet.py describes the network, and runs it without PyTorch.
"""

import logging
import math
import time
import warnings
from collections import deque
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np
import torch
from torch import nn
from torch.nn import functional

import specklesim
from specklesim.filters import unet
from specklesim.speckle.quantities import to_intensity

#: The channels at full, half and quarter size. Most lie at quarter size, where they cost least.
WIDTHS = (16, 32, 64)
#: A step learns from so many crops of this side. They come from the latest renders, of which each step adds one.
BATCH = 6
CROP_SIDE = 80
POOL = 500
#: The looks of redrawn speckle, which lean to the few that most images have.
WHITE_LOOKS = (1, 1, 1, 1.5, 2, 3, 3, 4, 4, 5, 5, 7, 10, 14, 20)
#: This share of redrawn crops has a second truth laid over the first, as shading lies over fields.
OVERLAID_SHARE = 0.3
#: This share of steps has gaps cut into its crops.
GAP_SHARE = 0.15
#: Where the truth is over e³ times the estimate the loss grows only linearly, or one missed point would rule a step.
LINEAR_FROM = 3.0
#: A crop's loss counts as at least this, so that flat ground does not get all the weight.
LEAST_LOSS = 0.002
#: The learning rate rises for so many steps, and then falls evenly to zero.
WARM_UP = 200
WEIGHT_DECAY = 0.03
REPORT_EVERY = 500


class Recipe(NamedTuple):
    """`side` is that of a render, and `white_share` the share of crops whose speckle is redrawn as white."""

    steps: int
    rate: float
    side: int
    white_share: float


FROM_NOTHING = Recipe(steps=36_000, rate=1.3e-3, side=2 * CROP_SIDE, white_share=0.5)
FINE_TUNING = Recipe(steps=1500, rate=2e-4, side=CROP_SIDE, white_share=0)


# The network


class Convolution(nn.Module):
    """Its weight is a matrix, (outputs, rows × columns × inputs), as Muon wants. A side of 2 halves the image."""

    def __init__(self, inputs, outputs, side=3, gain=1.0):
        super().__init__()
        self.side = side
        count = side * side * inputs
        self.weight = nn.Parameter(torch.randn(outputs, count) * gain / math.sqrt(count))
        self.bias = nn.Parameter(torch.zeros(outputs))

    def forward(self, image):
        kernel = self.weight.view(len(self.weight), self.side, self.side, -1).permute(0, 3, 1, 2)
        if self.side == 2:
            return functional.conv2d(image, kernel, self.bias, stride=2)
        return functional.conv2d(image, kernel, self.bias, padding=1)


class Doubling(nn.Module):
    """Each pixel becomes 2 × 2. Its weight is (inputs, rows × columns × outputs)."""

    def __init__(self, inputs, outputs):
        super().__init__()
        self.weight = nn.Parameter(torch.randn(inputs, 4 * outputs) * 0.5 / math.sqrt(inputs))

    def forward(self, image):
        kernel = self.weight.view(len(self.weight), 2, 2, -1).permute(0, 3, 1, 2)
        return functional.conv_transpose2d(image, kernel, stride=2)


def cleared(layer, valid):
    """In a gap every layer is zero, as it is outside the image."""
    if valid is None:
        return layer
    return layer * valid.to(layer.dtype)


class Residual(nn.Module):
    """It starts as a small change to its input, so that the network trains well with no normalization."""

    def __init__(self, width):
        super().__init__()
        self.first = Convolution(width, width, gain=math.sqrt(2))
        self.second = Convolution(width, width, gain=0.3)

    def forward(self, layer, valid):
        hidden = cleared(self.first(layer).relu_(), valid)
        return cleared(layer + self.second(hidden), valid)


def window_sums(image):
    triangle = torch.tensor(unet.MEAN_WEIGHTS, dtype=torch.float32)
    reach = len(triangle) // 2
    with torch.autocast("cpu", enabled=False):  # logs need all their digits
        image = functional.conv2d(image, triangle.view(1, 1, -1, 1), padding=(reach, 0))
        return functional.conv2d(image, triangle.view(1, 1, 1, -1), padding=(0, reach))


def level_and_contrast(intensity, valid):
    """The local mean of the logs, and each pixel's log less that. The more zeros there are, the less deep each lies."""
    positive = intensity > 0
    logs = torch.where(positive, intensity, 1).log()
    counts = window_sums(positive.float())
    level = window_sums(logs) / counts.clamp(min=1)
    zero_counts = window_sums(cleared((intensity == 0).float(), valid))
    share = zero_counts / (counts + zero_counts).clamp(min=1)
    depth = share.clamp(min=math.exp(unet.DARKEST)).log() - 1
    logs = torch.where(positive, logs, level + depth)
    level = level + share * depth
    return level, (logs - level).clamp(unet.DARKEST, unet.BRIGHTEST)


def window_maximum(image):
    side = unet.RANGE_WINDOW
    image = functional.max_pool2d(image, (side, 1), stride=1, padding=(side // 2, 0))
    return functional.max_pool2d(image, (1, side), stride=1, padding=(0, side // 2))


class UNet(nn.Module):
    def __init__(self):
        super().__init__()
        fine, middle, coarse = WIDTHS
        self.head = Convolution(4, fine)
        self.halve = Convolution(fine, middle, side=2, gain=math.sqrt(2))
        self.descend = Residual(middle)
        self.quarter = Convolution(middle, coarse, side=2)
        self.deep = nn.ModuleList(Residual(coarse) for _ in range(unet.DEEP_BLOCKS))
        self.to_middle = Doubling(coarse, middle)
        self.ascend = Residual(middle)
        self.to_fine = Doubling(middle, fine)
        self.finish = Residual(fine)
        self.tail = Convolution(fine, 2, gain=0.1)

    def layers(self, features, valid):
        valid_middle = valid_coarse = None
        if valid is not None:
            valid_middle = functional.max_pool2d(valid, 2)
            valid_coarse = functional.max_pool2d(valid, 4)
        fine = cleared(self.head(features).relu_(), valid)
        middle = cleared(self.halve(fine), valid_middle)
        middle = self.descend(middle, valid_middle)
        coarse = cleared(self.quarter(middle), valid_coarse)
        for block in self.deep:
            coarse = block(coarse, valid_coarse)
        middle = cleared(middle + self.to_middle(coarse), valid_middle)
        middle = self.ascend(middle, valid_middle)
        fine = cleared(fine + self.to_fine(middle), valid)
        return self.tail(self.finish(fine, valid))

    def forward(self, intensity, looks, valid=None):
        """Images are (batch, 1, rows, cols). In a gap, both `intensity` and `valid` are 0."""
        level, contrast = level_and_contrast(intensity, valid)
        deviation = looks.clamp(unet.MIN_LOOKS, unet.MAX_LOOKS).view(-1, 1, 1, 1).rsqrt()
        brightness = functional.softplus(contrast) - math.log(2)
        ones = torch.ones_like(contrast)
        features = torch.cat([contrast / (2 * deviation), brightness / deviation, deviation * ones, ones], 1)
        if self.training:  # it is faster so
            features = features.contiguous(memory_format=torch.channels_last)
        correction, trust = self.layers(cleared(features, valid), valid).float().split(1, 1)
        smooth = torch.exp(level + deviation * correction + deviation**2 / 2)
        trust = trust - unet.DISTRUST
        if not self.training:
            trust = trust.maximum(unet.POINT_SLOPE * (contrast - unet.POINT_CONTRAST))
        estimate = torch.sigmoid(trust) * intensity + torch.sigmoid(-trust) * smooth
        if self.training:
            return estimate
        return estimate.clamp(-window_maximum(-intensity), window_maximum(intensity))


# The data


class Renders(torch.utils.data.Dataset):
    """The scenes in turn. An item is an observed intensity, its truth and its looks."""

    def __init__(self, scenes, recipe):
        self.count = recipe.steps
        self.patches = [
            specklesim.Patches(scene, recipe.side, self.count, seed) for seed, scene in enumerate(scenes)
        ]

    def __len__(self):
        return self.count

    def __getitem__(self, index):
        patches = self.patches[index % len(self.patches)]
        sample = patches[index]
        scene = patches.scene(index)
        truth = sample.get("expected", sample["sigma"])
        first_date = sample["observed"].reshape(-1, *truth.shape)[0]
        return to_intensity(first_date, scene.output.quantity, "a render"), truth, scene.speckle.looks


def cropped(images, rng):
    """The same window of each image, flipped at random."""
    row, col = rng.integers(len(images[0]) - CROP_SIDE + 1, size=2)
    window = np.array([image[row : row + CROP_SIDE, col : col + CROP_SIDE] for image in images])
    return np.flip(window, [axis for axis in (1, 2) if rng.random() < 0.5])


def some_truth(pool, rng):
    """Half are whole renders at half size, whose edges then fall between pixels, as real ones do."""
    _, truth, _ = pool[rng.integers(len(pool))]
    if rng.random() < 0.5:
        return cropped([truth], rng)[0]
    return truth.reshape(CROP_SIDE, 2, CROP_SIDE, 2).mean(axis=(1, 3))


def example(pool, white_share, rng):
    """A crop's observed intensity and truth in one array, and its looks."""
    if rng.random() >= white_share:
        observed, truth, looks = pool[rng.integers(len(pool))]
        return cropped([observed, truth], rng), looks
    # White speckle over soft edges is what averaging pixels into looks gives.
    truth = some_truth(pool, rng)
    if rng.random() < OVERLAID_SHARE:
        truth = truth * some_truth(pool, rng) ** rng.uniform(0, 0.5)
    looks = rng.choice(WHITE_LOOKS)
    observed = truth * rng.gamma(looks, 1 / looks, truth.shape)
    return np.array([observed, truth], np.float32), looks


def some_gaps(rng):
    """A disc, and perhaps scattered pixels."""
    rows, cols = np.indices((CROP_SIDE, CROP_SIDE)) - rng.uniform(0, CROP_SIDE, (2, 1, 1))
    disc = np.hypot(rows, cols) < rng.uniform(0, CROP_SIDE / 2)
    return disc | (rng.random(disc.shape) < rng.choice([0, 0.01, 0.1, 0.4]))


def batch(pool, white_share, rng):
    examples = [example(pool, white_share, rng) for _ in range(BATCH)]
    pairs = np.array([pair for pair, _ in examples])
    if rng.random() < GAP_SHARE:
        for pair in pairs:
            pair[:, some_gaps(rng)] = np.nan
    observed, truth = torch.from_numpy(pairs).split(1, 1)
    return observed, truth, torch.tensor([looks for _, looks in examples], dtype=torch.float32)


# Training


def loss_of(estimate, truth):
    """The benchmark's divergence, which the mean minimises. Its root over each crop lets easy crops count too."""
    scored = truth > 0
    error = torch.where(scored, truth, 1).log() - torch.where(scored, estimate, 1).clamp(min=1e-30).log()
    ratio = error.clamp(max=LINEAR_FROM).exp() * (1 + (error - LINEAR_FROM).clamp(min=0))
    per_crop = (ratio - error - 1).sum((1, 2, 3)) / scored.sum((1, 2, 3)).clamp(min=1)
    return (per_crop + LEAST_LOSS).sqrt().mean()


def optimizers_for(network):
    """Muon for the inner layers' matrices, and AdamW for the rest."""
    inner = []
    others = []
    for name, values in network.named_parameters():
        if values.ndim == 2 and not name.startswith(("head", "tail")):
            inner.append(values)
        else:
            others.append(values)
    muon = torch.optim.Muon(inner, weight_decay=WEIGHT_DECAY, adjust_lr_fn="match_rms_adamw")
    return muon, torch.optim.AdamW(others, weight_decay=0)


def train(network, scenes, recipe):
    loader = torch.utils.data.DataLoader(Renders(scenes, recipe), None, num_workers=1, prefetch_factor=8)
    optimizers = optimizers_for(network)
    # Half precision doubles the speed on a processor that has it, and is far slower on any other.
    in_half = any(has for name, has in torch.cpu.get_capabilities().items() if name.endswith("bf16"))
    rng = np.random.default_rng(0)
    pool = deque(maxlen=POOL)
    losses = []
    start = time.monotonic()
    for step, (observed, truth, looks) in enumerate(loader, 1):
        # They are copied out of the loader's shared memory, of which there may be little.
        pool.append((observed.numpy().copy(), truth.numpy().copy(), looks))
        observed, truth, looks = batch(pool, recipe.white_share, rng)
        valid = None
        if observed.isnan().any():
            valid = observed.isfinite().float()
        with torch.autocast("cpu", torch.bfloat16, enabled=in_half):
            estimate = network(observed.nan_to_num(), looks, valid)
        loss = loss_of(estimate, truth)
        network.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        for optimizer in optimizers:
            optimizer.param_groups[0]["lr"] = recipe.rate * min(step / WARM_UP, 1 - (step - 1) / recipe.steps)
            optimizer.step()
        losses.append(loss.item())
        if step % REPORT_EVERY == 0 or step == recipe.steps:
            minutes = (time.monotonic() - start) / 60
            click.echo(f"step {step:,} of {recipe.steps:,}: loss {np.mean(losses):.4f}, {minutes:.1f} min")
            losses.clear()


def save(network, weights_path, onnx_path):
    np.savez(weights_path, **{name: values.numpy() for name, values in network.state_dict().items()})
    sides = {axis: unet.STRIDE * torch.export.Dim(name, min=2) for axis, name in ((2, "rows"), (3, "cols"))}
    # The exporter talks of its own internals, and of packages that this network does not use.
    logging.getLogger("torch.onnx").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        torch.onnx.export(
            network.eval(),
            (torch.ones(1, 1, CROP_SIDE, CROP_SIDE), torch.ones(1)),
            onnx_path,
            input_names=["intensity", "looks"],
            dynamic_shapes=(sides, None),
            external_data=False,
            verbose=False,
        )


@click.command(help=__doc__.splitlines()[0])
@click.argument("scenes", nargs=-1, type=click.Path(exists=True, dir_okay=False))
@click.option("-o", "--output", required=True, help="The name of the .onnx and the .npz file to write.")
@click.option(
    "--steps", type=click.IntRange(1), help="[default: 36,000 from nothing, and 1,500 to fine-tune]"
)
def main(scenes, output, steps):
    torch.set_num_threads(1)
    torch.manual_seed(0)
    network = UNet()
    if scenes:
        recipe = FINE_TUNING
        network.load_state_dict({name: torch.tensor(each) for name, each in unet.shipped_weights().items()})
    else:
        recipe = FROM_NOTHING
        scenes = sorted((Path(__file__).parents[1] / "scenes" / "unet").glob("*.toml"))
    name = output.removesuffix(".onnx")
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    try:
        train(network, scenes, recipe._replace(steps=steps or recipe.steps))
    except specklesim.InputError as error:
        raise click.ClickException(str(error)) from None
    save(network, f"{name}.npz", f"{name}.onnx")
    click.echo(f"Wrote {name}.onnx and {name}.npz")


if __name__ == "__main__":
    main()
