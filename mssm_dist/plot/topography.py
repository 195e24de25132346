"""Values at electrodes as a map of the scalp, seen from above with the nose up."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Polygon
from scipy.interpolate import RBFInterpolator
from scipy.spatial import ConvexHull

from mssm_dist.arrays import Bools, Floats
from mssm_dist.plot import canvas

_FEWEST_TO_INTERPOLATE = 8
_PIXELS, _MARGIN, _MOST_SHRINKING = 80, 0.1, 1.25
# Electrodes that surround this share of the outline's radius colour the whole head.
_NEARLY_WHOLE = 0.72
_TURN = np.linspace(0, 2 * np.pi, 121)
_CIRCLE = np.column_stack([np.cos(_TURN), np.sin(_TURN)])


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
    _draw_head(ax)
    reach = max(1.15, np.abs(places).max() + _MARGIN + 0.02)
    ax.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
    ax.set_axis_off()


def _draw_surface(ax: Axes, places: Floats, values: Floats, colours: ScalarMappable) -> None:
    """A thin plate spline through the values, out to just beyond the outermost electrodes."""
    distinct, owner = np.unique(places, axis=0, return_inverse=True)
    means = np.bincount(owner.ravel(), values) / np.bincount(owner.ravel())
    hull = ConvexHull(distinct)
    around = (distinct[hull.vertices, None] + _MARGIN * _CIRCLE).reshape(-1, 2)
    if -hull.equations[:, -1].max() > _NEARLY_WHOLE:
        is_inside = np.linalg.norm(distinct, axis=1).max() <= 1
        around = _CIRCLE if is_inside else np.vstack([around, _CIRCLE])
    rim = Polygon(around[ConvexHull(around).vertices], transform=ax.transData)
    reach = np.abs(around).max()
    centres = (np.arange(_PIXELS) + 0.5) * 2 * reach / _PIXELS - reach
    grid = np.dstack(np.meshgrid(centres, centres))
    heights = RBFInterpolator(distinct, means)(grid.reshape(-1, 2)).reshape(_PIXELS, _PIXELS)
    extent, cmap = (-reach, reach, -reach, reach), colours.get_cmap()
    image = ax.imshow(heights, extent=extent, origin="lower", cmap=cmap, interpolation="bilinear")
    image.set_clim(colours.get_clim())
    image.set_clip_path(rim)


def _draw_head(ax: Axes) -> None:
    nose = np.array([[-0.13, 0.992], [0, 1.13], [0.13, 0.992]])
    half = _CIRCLE[np.r_[90:120, 0:31]]
    ear = half * (0.09, 0.17) + (0.986, 0)
    for line in (_CIRCLE, nose, ear, ear * (-1, 1)):
        ax.plot(*line.T, color=canvas.INK, linewidth=0.9)
