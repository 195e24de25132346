"""Values at electrodes as a map of the scalp, seen from above with the nose up."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Circle
from scipy.interpolate import RBFInterpolator
from scipy.spatial import KDTree

from mssm_dist.arrays import Bools, Floats
from mssm_dist.errors import InputError, listing
from mssm_dist.plot import canvas

_FEWEST_TO_INTERPOLATE = 8
_PIXELS, _MARGIN, _MOST_SHRINKING = 80, 0.1, 1.25
_TURN = np.linspace(0, 2 * np.pi, 121)
_CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN)])


def positions_of(channels: Sequence[str], positions: Any, values: Any) -> Floats:
    """Those that were given, or else those that an effect's `values` carry."""
    if positions is None and {*"xyz"} <= set(getattr(values, "coords", ())):
        positions = np.column_stack([values[axis] for axis in "xyz"])
    if positions is None:
        raise InputError(
            "There are no positions. Import the study with them, or pass a DataFrame of x, y and z."
        )
    if isinstance(positions, pd.DataFrame):
        if not {"x", "y"} <= set(positions.columns):
            raise InputError(f"positions needs x and y, but has {listing(positions.columns)}.")
        by_name = positions.filter(["x", "y", "z"]).rename(index=lambda name: str(name).casefold())
        by_name = by_name[~by_name.index.duplicated()]
        positions = by_name.reindex([channel.casefold() for channel in channels])
    found = np.asarray(positions)
    if found.dtype.kind not in "fiu" or found.shape not in [(len(channels), n) for n in (2, 3)]:
        raise InputError(
            f"positions must have 2 or 3 numbers for each of the {len(channels)} channels, and has "
            f"the shape {found.shape}. For some of the channels, pass a DataFrame indexed by name."
        )
    if not np.isfinite(found).all(axis=1).any():
        raise InputError(f"positions has none of the channels {listing(channels)}.")
    return found.astype(float)


def flattened(positions: Floats) -> Floats:
    """The azimuthal equidistant projection about the top of the head, whose outline is at 1.

    A cap that reaches a little below the equator is shrunk to fit into the outline. Positions
    that are flat already are only centred and scaled. Unknown ones stay NaN.
    """
    known = positions[np.isfinite(positions).all(axis=1)]
    if positions.shape[1] == 2:
        centre = (known.min(axis=0) + known.max(axis=0)) / 2
        return (positions - centre) / (np.linalg.norm(known - centre, axis=1).max() or 1)
    x, y, z = (positions - _centre(known)).T
    radius, azimuth = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    radius /= np.clip(np.nanmax(radius) / 0.97, 1, _MOST_SHRINKING)
    return np.column_stack([radius * np.cos(azimuth), radius * np.sin(azimuth)])


def _centre(points: Floats) -> Floats:
    """That of the best sphere. A few points, or points near one plane, do not fix a sphere."""
    if not _spans(points):
        return np.zeros(3)
    # |p|² = 2p·c + r² − |c|² is linear in the centre c and one more number.
    system = np.column_stack([2 * points, np.ones(len(points))])
    return np.linalg.lstsq(system, np.sum(points**2, axis=1))[0][:3]


def _spans(points: Floats) -> bool:
    if len(np.unique(points, axis=0)) < _FEWEST_TO_INTERPOLATE:
        return False
    sizes = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    return bool(sizes[-1] > 0.15 * sizes[0])


def draw_scalp(
    ax: Axes, places: Floats, values: Floats, marked: Bools, colours: ScalarMappable
) -> None:
    """Few electrodes are discs, since a surface through them would be mostly invention."""
    has_value = np.isfinite(values)
    if _spans(places[has_value]):
        _draw_surface(ax, places[has_value], values[has_value], colours)
        size = 2.0 if len(places) < 100 else 1.0
        ax.plot(*places[has_value].T, "o", color=canvas.INK, markersize=size, markeredgewidth=0)
    else:
        faces = colours.to_rgba(values[has_value])
        x, y = places[has_value].T
        ax.scatter(x, y, s=150, c=faces, edgecolors=canvas.INK, linewidths=0.5)
    ax.plot(*places[~has_value].T, "x", color=canvas.INK, markersize=3, markeredgewidth=0.7)
    size = 4 if len(places) < 100 else 2.5
    ax.plot(*places[marked].T, "ko", markersize=size, markerfacecolor="white", markeredgewidth=0.7)
    draw_head(ax)
    reach = max(1.15, np.linalg.norm(places, axis=1).max() + _MARGIN)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()


def _draw_surface(ax: Axes, places: Floats, values: Floats, colours: ScalarMappable) -> None:
    """A thin plate spline through the values, over the whole head and any electrodes beyond it."""
    distinct, owner = np.unique(places, axis=0, return_inverse=True)
    means = np.bincount(owner.ravel(), values) / np.bincount(owner.ravel())
    farthest = float(np.linalg.norm(distinct, axis=1).max())
    reach = 1.0 if farthest <= 1 else farthest + _MARGIN / 2
    # A spline runs on in straight lines, and would put the strongest colours where nothing was
    # measured. A ring of points outside the head holds it to the nearest electrodes' values.
    ring = (reach + 2 * _MARGIN) * _CIRCLE[:-1:5]
    distances, nearest = KDTree(distinct).query(ring, k=3)
    held = np.average(means[nearest], axis=1, weights=np.power(distances, -2))
    spline = RBFInterpolator(np.vstack([distinct, ring]), np.r_[means, held])
    centres = (np.arange(_PIXELS) + 0.5) * 2 * reach / _PIXELS - reach
    grid = np.dstack(np.meshgrid(centres, centres))
    heights = spline(grid.reshape(-1, 2)).reshape(_PIXELS, _PIXELS)
    extent, cmap = (-reach, reach, -reach, reach), colours.get_cmap()
    image = ax.imshow(heights, extent=extent, origin="lower", cmap=cmap, interpolation="bilinear")
    image.set_clim(colours.get_clim())
    image.set_clip_path(Circle((0, 0), reach, transform=ax.transData))


def draw_head(ax: Axes, colour: str = canvas.INK) -> None:
    nose = np.array([[-0.13, 0.992], [0, 1.13], [0.13, 0.992]])
    half = _CIRCLE[np.r_[90:120, 0:31]]
    ear = half * (0.09, 0.17) + (0.986, 0)
    for line in (_CIRCLE, nose, ear, ear * (-1, 1)):
        ax.plot(*line.T, color=colour, linewidth=0.9)
