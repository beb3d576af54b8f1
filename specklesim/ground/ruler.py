"""Converting the lengths of natural shapes and of a region's factors to pixels."""

from collections.abc import Iterator
from contextlib import contextmanager

from specklesim.base.settings import report
from specklesim.errors import InputError
from specklesim.fields.correlation_settings import MAX_LENGTH, in_metres
from specklesim.scene.schema import Scene, source_name

#: A grid that gives no size for its pixels is taken to have these, in metres, which are those of Sentinel-1's IW GRD.
USUAL_PIXEL = (10.0, 10.0)


@contextmanager
def of_region(scene: Scene, name: str, *keys: str) -> Iterator[None]:
    """Report a mistake that is found inside under these keys of a region."""
    try:
        yield
    except InputError as error:
        raise report(source_name(scene), [(("regions", name, *keys), str(error))]) from None


def require_pixel_size(scene: Scene, pixel_metres: tuple[float, float] | None, what: str) -> None:
    if pixel_metres is None:
        text = f"missing; the size of {what} is in metres, so give the pixels' size on the ground, as in pixel_size = 10"
        raise report(source_name(scene), [(("grid", "pixel_size"), text)])


def _rounded(value: float) -> float:
    """Round to six digits, so that a recipe, whose pixel size was computed otherwise, gives the same."""
    return float(f"{value:.6g}")


class Ruler:
    """A ruler measures lengths in widths of a pixel. A pixel is `aspect` times as high as it is wide."""

    def __init__(self, pixel_metres: tuple[float, float] | None) -> None:
        self._knows_size = pixel_metres is not None
        self._width, height = pixel_metres or USUAL_PIXEL
        self.aspect = _rounded(height / self._width)

    def pixels(
        self, length: float | str | None, default_metres: float = 0, most: float = MAX_LENGTH
    ) -> float:
        """Convert a length in pixels, or as text on the ground. One that is not given has the default."""
        if length is None:
            return min(_rounded(default_metres / self._width), most)
        if isinstance(length, str):
            if not self._knows_size:
                raise InputError(
                    "a length on the ground needs a grid with a known pixel size; "
                    "set grid.pixel_size, or give the length in pixels"
                )
            length = _rounded(in_metres(length) / self._width)
        if length > most:
            raise InputError(f"{length:,.0f} pixels is past the limit of {most:,.0f}; shorten it")
        return length
