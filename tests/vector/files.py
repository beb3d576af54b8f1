"""Small vector files, and scenes over them."""

import json
from pathlib import Path

import numpy as np
import pyogrio
import shapely

from specklesim import Scene, render

WEST = 500_000
NORTH = 4_000_000
UTM = "EPSG:32633"


def on_map(geometry, size=10):
    """From pixels, counted right and down from the grid's corner."""
    return shapely.transform(geometry, lambda points: points * (size, -size) + (WEST, NORTH))


def square(col, row, side):
    return on_map(shapely.box(col, row, col + side, row + side))


def write(path, geometries, crs=UTM, options=None, **fields):
    columns = [
        np.array(each, object if isinstance(each[0], str | None) else None) for each in fields.values()
    ]
    kind = "Polygon" if str(path).endswith(".shp") else "Unknown"
    wkb = shapely.to_wkb(np.array(geometries, object))
    pyogrio.raw.write(str(path), wkb, columns, list(fields), geometry_type=kind, crs=crs, **options or {})
    return Path(path)


def geojson(geometries, classes, crs=UTM, encoding="utf-8"):
    """Written out as they are given, however wrong."""
    features = [
        {"type": "Feature", "properties": {"kind": kind}, "geometry": geometry}
        for geometry, kind in zip(geometries, classes, strict=True)
    ]
    collection = {"type": "FeatureCollection", "features": features}
    if isinstance(crs, str):
        crs = {"type": "name", "properties": {"name": crs}}
    if crs:
        collection["crs"] = crs
    Path("a.geojson").write_text(json.dumps(collection, ensure_ascii=False), encoding=encoding)
    return Path("a.geojson")


def scene_over(path, regions=None, side=40, **grid):
    """With no `side`, the grid is what the features span."""
    keys = {"labels": path, "field": "kind", "pixel_size": 10}
    if side:
        keys |= {"origin": [WEST, NORTH], "width": side, "height": side}
    keys = {key: value for key, value in (keys | grid).items() if value is not None}
    return Scene(grid=keys, regions=regions or {"all": {"label": "rest", "mean": 1}})


def labels_of(path, **keys):
    return render(scene_over(path, **keys)).labels
