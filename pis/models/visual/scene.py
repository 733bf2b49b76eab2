"""Generated scenes: a target among moving clutter, and optionally its twin."""

import numpy as np

from pis.core.types import Array, Rng

# Lengths are in pixels, times in frames, and colours are (red, green, blue) out of 255.
WIDTH, HEIGHT = 200, 140
MOST_FRAMES = 10_000  # all are held in memory
DEFAULT_BOX = (20.0, 60.0, 16.0, 16.0)

_TARGET = ((220, 40, 40), (240, 200, 50))  # its upper and lower halves
_TARGET_SPEED = 2.4  # to the right
_WAVE_FRAMES_A_RADIAN = (7, 12)  # it also waves up and down; such pairs are the ends of a uniform draw
_WAVE_HEIGHT = (8, 20)
_TWIN_SPEED = 2.0  # towards the target and away

_CLUTTER = ((40, 90, 200), (40, 160, 90), (150, 70, 170), (230, 230, 230), (30, 30, 30), (220, 40, 40))
_CLUTTER_SIZE = (8, 24)
_CLUTTER_SPEED_SD = 2

_TILE = 20  # the background is squares of greyish colours
_TILE_LEVEL = (90, 150)
_PIXEL_NOISE_SD = 6


def _paint(frame: Array, centre: Array, size: Array, colours: tuple[tuple[int, ...], ...]) -> None:
    """An ellipse, with the first colour above its centre and the last below."""
    rows, columns = np.ogrid[:HEIGHT, :WIDTH]
    across = (columns + 0.5 - centre[0]) / size[0]
    down = (rows + 0.5 - centre[1]) / size[1]
    inside = across**2 + down**2 < 0.5**2
    is_upper = rows < centre[1]
    frame[inside & is_upper] = colours[0]
    frame[inside & ~is_upper] = colours[-1]


def _target_path(corner: Array, size: Array, steps: int, rng: Rng) -> Array:
    """Its centre in each frame."""
    time = np.arange(steps)
    wave = np.sin(time / rng.uniform(*_WAVE_FRAMES_A_RADIAN)) * rng.uniform(*_WAVE_HEIGHT)
    unbounded = corner + np.column_stack([_TARGET_SPEED * time, wave])
    room = np.array([WIDTH, HEIGHT]) - size
    return size / 2 + room - np.abs(unbounded % (2 * room) - room)  # it bounces off the edges


def generate(
    box: tuple[float, ...], steps: int, clutter: int, twin: bool, rng: Rng
) -> tuple[list[Array], Array]:
    """The frames, and the target's centre in each. A twin converges on it, meets it halfway, and parts again."""
    size = np.array(box[2:])
    path = _target_path(np.array(box[:2]), size, steps, rng)
    clutter_starts = rng.random((clutter, 2)) * [WIDTH, HEIGHT]
    clutter_speeds = rng.normal(0, _CLUTTER_SPEED_SD, (clutter, 2))
    clutter_sizes = rng.uniform(*_CLUTTER_SIZE, (clutter, 2))
    tiles = rng.uniform(*_TILE_LEVEL, (HEIGHT // _TILE, WIDTH // _TILE, 3))
    background = tiles.repeat(_TILE, axis=0).repeat(_TILE, axis=1)
    frames = []
    for t in range(steps):
        frame = background.copy()
        clutter_centres = (clutter_starts + t * clutter_speeds) % [WIDTH, HEIGHT]
        for k in range(clutter):
            colour = _CLUTTER[k % len(_CLUTTER)]
            _paint(frame, clutter_centres[k], clutter_sizes[k], (colour,))
        if twin:
            gap = _TWIN_SPEED * abs(t - steps // 2)
            _paint(frame, path[t] + [0, gap], size, _TARGET)
        _paint(frame, path[t], size, _TARGET)
        noisy = frame + rng.normal(0, _PIXEL_NOISE_SD, frame.shape)
        frames.append(np.clip(noisy, 0, 255).astype(np.uint8))
    return frames, path
