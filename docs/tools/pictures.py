"""Draw the pictures of the tutorial, the guides and the gallery: `make pictures`. A page's come from running it."""

import subprocess
import sys
import tempfile
from contextlib import chdir

import numpy as np
from blocks import run_blocks
from matplotlib import colormaps
from PIL import Image
from update import DOCS, GALLERY, ROOT, gallery_picture

import specklesim
from tests.images.products import download_for

#: By page: the file that it leaves, and the picture that this becomes.
LEFT_BY_PAGES = {
    "tutorial.md": {
        "pond/preview.png": "tutorial-pond",
        "pond-s1/preview.png": "tutorial-sensor",
        "filters.png": "tutorial-filters",
    },
    "land.md": {"valley/preview.png": "land-valley"},
    "sea.md": {"windy/preview.png": "sea-windy"},
    "ships.md": {"strait.png": "ships-strait", "for-coco/contact-sheet.png": "ships-samples"},
    "guides/segmenter.md": {"look/contact-sheet.png": "guide-segmenter"},
    "guides/my-area.md": {"area/preview.png": "guide-area"},
    "guides/which-filter.md": {"twin-fit.png": "guide-twin"},
    "guides/paper.md": {"ranking.png": "guide-paper"},
    "guides/training-set.md": {"pairs/contact-sheet.png": "guide-training"},
    "guides/series.md": {"flood.png": "guide-flood", "subsidence.png": "guide-subsidence"},
    "guides/interferometry.md": {"earthquake.png": "guide-earthquake", "pairs.png": "guide-unwrapping"},
    "guides/clutter.md": {"alarms.png": "guide-clutter", "detections.png": "guide-detection"},
    "guides/processing-chain.md": {"chain.png": "guide-chain"},
    "guides/surface.md": {"rough.png": "guide-surface"},
}
WIDEST = 1100
GALLERY_SIDE = 512
DENOISED_BLACK = 10**-2.4


def save(picture, path, widest=WIDEST):
    picture = picture.convert("RGB")
    picture.thumbnail((widest, 2 * widest))
    picture.save(path, quality=72, optimize=True)


def run(*arguments):
    print("$ specklesim", *arguments, flush=True)
    subprocess.run([sys.executable, "-m", "specklesim", *arguments], check=True)


def draw_page(page):
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        text = (DOCS / page).read_text(encoding="utf-8")
        download_for(text)
        run_blocks(text, run)
        for left, name in LEFT_BY_PAGES[page].items():
            save(Image.open(left), DOCS / "images" / f"{name}.jpg")


def stretched(intensity):
    decibels = 10 * np.log10(intensity)
    return np.nan_to_num(np.interp(decibels, np.nanpercentile(decibels, [1, 99.7]), (0, 255))).astype(
        np.uint8
    )


def draw_scene(name):
    """In dB. Channels become colours, and of several dates the middle one is shown.

    A scene with interferograms shows the phase of its last date against the first.
    """
    scene = specklesim.load_scene(ROOT / "scenes" / f"{name}.toml")
    is_endless = (scene.grid.width or 0) > 10**4
    image = specklesim.render(scene, (0, 0, GALLERY_SIDE, GALLERY_SIDE * 3 // 4) if is_endless else None)
    if image.interferograms:
        phase = np.angle(image.observed[-1] * image.observed[0].conj())
        colours = colormaps["twilight"](phase / (2 * np.pi) + 0.5, bytes=True)
        save(Image.fromarray(colours), DOCS / gallery_picture(name), GALLERY_SIDE)
        return
    values = image.observed
    if len(image.dates) > 1:
        values = values[len(values) // 2]
    if values.ndim == 4:
        values = np.einsum("iiyx->iyx", values).real
    elif np.iscomplexobj(values):
        values = np.abs(values) ** 2
    if scene.speckle.denoise:  # its few darkest pixels would take up most of the range
        values = np.maximum(values, DENOISED_BLACK)
    planes = [stretched(each) for each in values.reshape(-1, *values.shape[-2:])]
    colours = np.dstack([planes[n % len(planes)] for n in range(3)])
    save(Image.fromarray(colours), DOCS / gallery_picture(name), GALLERY_SIDE)


def draw_landscapes():
    """VV, VH and their ratio, all at one stretch."""
    samples = specklesim.Patches(ROOT / "scenes" / "landscape.toml", 256, 12)
    images = [
        np.pad(10 * np.log10(each["observed"]), [(0, 0), (2, 2), (2, 2)], constant_values=np.nan)
        for each in samples
    ]
    vv, vh = np.block([images[:4], images[4:8], images[8:]])
    planes = [
        np.interp(vv, (-25, 0), (0, 255)),
        np.interp(vh, (-30, -5), (0, 255)),
        np.interp(vv - vh, (0, 15), (0, 255)),
    ]
    save(
        Image.fromarray(np.nan_to_num(np.dstack(planes), nan=255).astype(np.uint8)),
        DOCS / "images" / "land-samples.jpg",
    )


if __name__ == "__main__":
    for chosen in sys.argv[1:] or [*LEFT_BY_PAGES, "gallery.md"]:
        if chosen == "gallery.md":
            for names in GALLERY.values():
                for each in names:
                    draw_scene(each)
        else:
            draw_page(chosen)
        if chosen == "land.md":
            draw_landscapes()
