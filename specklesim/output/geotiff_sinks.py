"""The formats made of GeoTIFFs: a plain or a cloud-optimised file for each layer, or tiles under a VRT."""

from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import cached_property
from pathlib import Path
from typing import ClassVar

from specklesim.base.arrays import Array
from specklesim.base.blocks import Box, Progress
from specklesim.base.resources import allow_open_files
from specklesim.output.layouts import LayerFile, geotiff_layout, layer_files, stored_sizes
from specklesim.output.shared_files import whole_file
from specklesim.output.sink import Note, RenderSink
from specklesim.raster.cog import LEAST_TILE, Cog
from specklesim.raster.geotiff import TILE, Layout, geotiff_writer
from specklesim.raster.vrt import write_vrt
from specklesim.rendering.block import Block
from specklesim.rendering.declaration import Layer

#: Overviews, each a quarter of the last, add a third to a raster.
_WITH_OVERVIEWS = 4 / 3


class GeoTiffSink(RenderSink):
    suffix: ClassVar[str] = ".tif"

    @cached_property
    def layers(self) -> dict[str, Layer]:
        """Those that it writes."""
        return self.renderer.layers

    def files_of(self, name: str) -> list[LayerFile]:
        return layer_files(name, self.layers[name], self.renderer.scene.output.split)

    def names(self) -> list[str]:
        return [file.stem + self.suffix for name in self.layers for file in self.files_of(name)]

    def disk_needed(self) -> float:
        return sum(stored_sizes(self.renderer))

    def files_to_write(self, name: str, stack: ExitStack) -> list[tuple[LayerFile, Path]]:
        return [(file, self.folder / f"{file.stem}.tif") for file in self.files_of(name)]

    def _layout(self, name: str) -> Layout:
        return geotiff_layout(self.renderer, self.layers[name], self.chunk)

    def open_file(
        self, name: str, file: LayerFile, path: Path, stack: ExitStack
    ) -> Callable[[Box, Array], None]:
        """Give the function that writes (bands, rows, cols) to a box of one file."""
        return stack.enter_context(geotiff_writer(path, file.part_of(self._layout(name))))

    def open(self, stack: ExitStack) -> None:
        files = {name: self.files_to_write(name, stack) for name in self.layers}
        allow_open_files(sum(map(len, files.values())), 'remove split from [output], or use the format "vrt"')
        self._writers = [
            (name, file, self.open_file(name, file, path, stack))
            for name in self.layers
            for file, path in files[name]
        ]

    def write(self, block: Block) -> None:
        bands = {name: block[name].reshape(-1, *block.box.shape) for name in self.layers}
        for name, file, write in self._writers:
            write(block.box.relative_to(self.chunk), bands[name][file.bands])


class CogSink(GeoTiffSink):
    """A layer of floats is written in place. One that is compressed, or comes in blocks smaller than a tile, goes
    through a plain GeoTIFF first."""

    finishing_work = 0.3

    def _is_direct(self, name: str) -> bool:
        return not self.renderer.is_deep and not self._layout(name).compressed

    def _cog(self, name: str, file: LayerFile, path: Path) -> Cog:
        tile = TILE if self.renderer.scene.output.split else min(self.renderer.block_size)
        return Cog(path, file.part_of(self._layout(name)), max(tile, LEAST_TILE))

    def disk_needed(self) -> float:
        # For a while, a COG that is not written in place stands beside its source and its waiting tiles.
        sizes = dict(zip(self.layers, stored_sizes(self.renderer), strict=True))
        largest_copied = max((size for name, size in sizes.items() if not self._is_direct(name)), default=0)
        return _WITH_OVERVIEWS * (sum(sizes.values()) + largest_copied)

    def open_file(
        self, name: str, file: LayerFile, path: Path, stack: ExitStack
    ) -> Callable[[Box, Array], None]:
        if self._is_direct(name):
            return stack.enter_context(self._cog(name, file, path)).write
        return super().open_file(name, file, path, stack)

    def finish(self, notes: Iterable[tuple[Box, Note]], progress: Progress) -> None:
        files = [(name, file) for name in self.layers for file in self.files_of(name)]
        for done, (name, file) in enumerate(files, 1):
            path = self.folder / f"{file.stem}.tif"
            plain = None
            if not self._is_direct(name):
                plain = path.rename(path.with_suffix(".plain"))
            with self._cog(name, file, path) as cog:
                if plain:
                    cog.copy(plain, self.job.threads)
                    plain.unlink()
                cog.finish(self.layers[name].overviews, self.job.threads)
            progress(done, len(files))


class VrtSink(GeoTiffSink):
    """A GeoTIFF for each layer and chunk, and VRTs that show a layer's tiles as one raster."""

    suffix = ".vrt"
    in_chunks = True

    def names(self) -> list[str]:
        names = []
        for name in self.layers:
            names += [file.stem + self.suffix for file in self.files_of(name)]
            names.append(f"{name}-tiles")
        return names

    def first_files(self) -> list[str]:
        vrts = [name for name in self.names() if name.endswith(self.suffix)]
        return vrts + [self._tile(name, next(self.job.chunks())) for name in self.layers]

    def _tile(self, name: str, chunk: Box) -> str:
        return f"{name}-tiles/{self.job.chunk_name(chunk)}.tif"

    def prepare(self) -> None:
        for name in self.layers:
            (self.folder / f"{name}-tiles").mkdir(exist_ok=True)

    def files_to_write(self, name: str, stack: ExitStack) -> list[tuple[LayerFile, Path]]:
        (all_bands,) = layer_files(name, self.layers[name], split=False)
        return [(all_bands, stack.enter_context(whole_file(self.folder / self._tile(name, self.chunk))))]

    def finish(self, notes: Iterable[tuple[Box, Note]], progress: Progress) -> None:
        window = self.renderer.window
        for name, layer in self.layers.items():
            layout = geotiff_layout(self.renderer, layer)
            for file in self.files_of(name):
                tiles = ((chunk.relative_to(window), self._tile(name, chunk)) for chunk in self.job.chunks())
                write_vrt(self.folder / f"{file.stem}.vrt", file.part_of(layout), tiles, file.bands.start)
