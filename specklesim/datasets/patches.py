"""An endless, reproducible supply of training pairs."""

import operator
import sys
from collections.abc import Iterator
from typing import Any, NotRequired, TypedDict, cast

import numpy as np

from specklesim.base.blocks import Array
from specklesim.base.input_checks import MAX_SEED, integer
from specklesim.base.settings import report
from specklesim.datasets.sampler import Sampler, stackable
from specklesim.datasets.splits import CYCLE, SPLITS
from specklesim.errors import choose
from specklesim.ground.baselines import baselines_of
from specklesim.rendering.interferograms import form_interferograms
from specklesim.rendering.objects import ObjectTable
from specklesim.scene.loading import SceneLike, as_scene, variants
from specklesim.scene.schema import Scene, has_baselines, source_name

_OF_INTERFEROGRAMS = ("wrapped", "unwrapped", "true_phase", "sample_coherence")


class Sample(TypedDict):
    """A sample is the plain dict that `Patches` gives."""

    observed: Array
    sigma: Array
    expected: NotRequired[Array]
    labels: Array
    covariance: NotRequired[Array]
    phase: NotRequired[Array]
    displacement: NotRequired[Array]
    coherence: NotRequired[Array]
    height: NotRequired[Array]
    dem_error: NotRequired[Array]
    baselines: NotRequired[Array]
    wrapped: NotRequired[Array]
    unwrapped: NotRequired[Array]
    true_phase: NotRequired[Array]
    sample_coherence: NotRequired[Array]
    change: NotRequired[Array]
    differs: NotRequired[Array]
    incidence: NotRequired[Array]
    mask: NotRequired[Array]
    instances: NotRequired[Array]
    slicks: NotRequired[Array]
    wind: NotRequired[Array]
    objects: NotRequired[Array]
    observed2: NotRequired[Array]
    params: dict[str, Any]


def check_count(count: int) -> int:
    """Check a count of samples. Even the last one of a single split must have a number that a seed can hold."""
    return integer(count, 0, MAX_SEED // CYCLE, "count")


def _as_list(tables: list[Array], **_: object) -> list[Array]:
    return list(tables)


def _have_torch_list_tables() -> None:
    """Tell PyTorch, if it is in use, to make a list of a batch's tables of objects, which differ in length."""
    collation = sys.modules.get("torch.utils.data._utils.collate")
    if collation:
        collation.default_collate_fn_map[ObjectTable] = _as_list


class Patches:
    """An indexable, picklable dataset in which sample i depends only on the scene, the seed and i.

    Each sample has its own texture, speckle and mosaic, and its own draw of the scene's ranges. It
    is a dict of "observed", "sigma", "labels" and "params", the values drawn by their keys; with
    "expected" if in any sample that is not σ, and "covariance", "phase", "change", "differs",
    "incidence", "mask", "slicks", "wind", "displacement", "coherence", "height" and "dem_error" where a render has them.
    With baselines it has "baselines". If `[output]` asks for interferograms, it has their "wrapped", "unwrapped",
    "true_phase" and "sample_coherence". With ships it has "instances", and the
    table "objects". It suits a PyTorch DataLoader as it is, whose batches hold a list of those tables.

    Parameters
    ----------
    scene
        A scene, or the path of a scene file.
    size
        The side of a patch in pixels.
    count
        The dataset's length. It changes no sample.
    seed
        In place of the scene's.
    split
        "train", "validation" or "test" takes that split's samples alone. By default they
        alternate, eight to one to one, as in `specklesim dataset`. Splits share no noise, and no
        pixel of a label image, and no picture of a folder.
    second_draw
        Add "observed2": other speckle over the same truth.

    Examples
    --------
    >>> import specklesim
    >>> regions = {"a": {"mean": 1}, "b": {"mean": 3}}
    >>> scene = specklesim.Scene(mosaic={}, speckle={"looks": {"choice": [1, 4]}}, regions=regions)
    >>> sample = specklesim.Patches(scene, size=64, count=10)[3]
    >>> sample["observed"].shape, list(sample["params"])
    ((64, 64), ['speckle.looks'])
    """

    def __init__(
        self,
        scene: SceneLike,
        size: int = 256,
        count: int = 1000,
        seed: int | None = None,
        *,
        split: str | None = None,
        second_draw: bool = False,
    ) -> None:
        scene = as_scene(scene)
        self._count = check_count(count)
        #: Of every ten samples of the whole sequence, the ones that are taken.
        self._positions = range(CYCLE)
        if split is not None:
            name = "validation" if split == "val" else split
            self._positions = SPLITS[choose(name, SPLITS, "split")]
        self._sampler = Sampler(scene, size, seed, second_draw)
        self._has_baselines = any(map(has_baselines, variants(scene)))
        network = scene.output.interferograms
        if network and max(network.looks) > self._sampler.size:
            text = (
                f"a patch of {self._sampler.size} holds no cell of them; take fewer looks, or larger patches"
            )
            raise report(source_name(scene), [(("output", "interferograms", "looks"), text)])

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Sample]:
        return map(self.__getitem__, range(self._count))

    def __getitem__(self, index: int) -> Sample:
        sample = self._sampler.render(self._in_sequence(index))
        truth: dict[str, Any] = dict(sample.arrays)
        scene = sample.renderer.scene
        if self._has_baselines:
            truth["baselines"] = np.array(baselines_of(scene), np.float32)
        if scene.output.interferograms:
            network = form_interferograms(truth["observed"], truth.get("phase"), scene.output.interferograms)
            truth |= {name: getattr(network, name) for name in _OF_INTERFEROGRAMS}
        if self._sampler.kinds:
            truth["objects"] = sample.objects.table()
            _have_torch_list_tables()
        return cast(Sample, {**truth, "params": stackable(sample.params, self._sampler.scene)})

    def _in_sequence(self, index: int) -> int:
        """Return a sample's number in the sequence of all splits."""
        if not -self._count <= operator.index(index) < self._count:
            raise IndexError(f"sample {index} of {self._count}")
        cycle, position = divmod(int(index) % self._count, len(self._positions))
        return CYCLE * cycle + self._positions[position]

    def scene(self, index: int) -> Scene:
        """Return the scene that `render` turns into a sample.

        Parameters
        ----------
        index
            The sample's index in this dataset.

        Returns
        -------
        Scene
            With the sample's seeds, window and drawn values.

        Examples
        --------
        >>> import specklesim
        >>> patches = specklesim.Patches(specklesim.Scene(mosaic={}, regions={"a": {"mean": 1}}), size=8)
        >>> bool((specklesim.render(patches.scene(5)).observed == patches[5]["observed"]).all())
        True
        """
        return self._sampler.plan(self._in_sequence(index)).scene

    def close(self) -> None:
        """Free the scene's label image. The next sample opens it again.

        Examples
        --------
        >>> import specklesim
        >>> specklesim.Patches(specklesim.Scene(mosaic={}, regions={"a": {"mean": 1}})).close()
        """
        self._sampler.close()
