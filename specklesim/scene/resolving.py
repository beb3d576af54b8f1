"""From a scene as it was written to a resolved one, in which nothing is left to draw or to choose."""

from functools import partial
from typing import Any

from specklesim.base.checked_numbers import MAX_SEED, whole
from specklesim.raster.reader import WindowLike, as_box
from specklesim.scene.ranges import Range
from specklesim.scene.schema import Scene, drawn, ranges_of


def with_keys(scene: Scene, table: str, **keys: object) -> Scene:
    """A copy of the scene with other values in one of its tables. They are not checked."""
    changed = getattr(scene, table).model_copy(update=keys)
    return scene.model_copy(update={table: changed})


def resolved(
    scene: Scene, window: WindowLike | None = None, seed: int | None = None, speckle_seed: int | None = None
) -> Scene:
    """The scene with these choices made in it, its ranges drawn, and its speckle seed filled in."""
    if seed is None:
        seed = scene.seed
    seed = whole(seed, 0, MAX_SEED, "seed")
    scene = drawn(scene, partial(Range.drawn, seed=seed))
    if speckle_seed is None:
        speckle_seed = scene.speckle.seed
    if speckle_seed is None:
        speckle_seed = seed
    scene = with_keys(scene, "speckle", seed=whole(speckle_seed, 0, MAX_SEED, "speckle_seed"))
    if window is not None:
        scene = with_keys(scene, "output", window=as_box(window))
    return scene.model_copy(update={"seed": seed})


def drawn_at(scene: Scene, share: float) -> Scene:
    """The scene with every range at the value that this share of its draws lies below."""
    return drawn(scene, partial(Range.at, share=share))


def variants(scene: Scene) -> list[Scene]:
    """The scene, and draws of it among which every option of every choice appears."""
    counts = [len(each.values) for each in ranges_of(scene) if each.kind == "choice"]
    most = max(counts, default=0)
    return [scene, *(drawn_at(scene, (index + 0.5) / most) for index in range(most))]


def on_its_first_date(scene: Scene) -> Scene:
    """A scene of one date, with the ground that the first has in this one."""

    def first(offsets: Any) -> Any:
        if isinstance(offsets, dict):
            return {name: each[:1] for name, each in offsets.items()}
        return offsets and offsets[:1]

    speckle = scene.speckle
    regions = {
        name: each.model_copy(update={"offsets_db": first(each.offsets_db)})
        for name, each in scene.regions.items()
    }
    scene = scene.model_copy(update={"regions": regions})
    return with_keys(scene, "speckle", dates=1 if isinstance(speckle.dates, int) else speckle.dates[:1])
