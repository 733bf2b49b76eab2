"""Generated scenes: a target among moving clutter, and optionally its twin."""

import numpy as np

from pis.core.types import Array, Rng

WIDTH, HEIGHT = 200, 140
DEFAULT_BOX = (20.0, 60.0, 16.0, 16.0)
_TARGET = ((220, 40, 40), (240, 200, 50))  # its upper and lower halves
_CLUTTER = ((40, 90, 200), (40, 160, 90), (150, 70, 170), (230, 230, 230), (30, 30, 30), (220, 40, 40))


def _paint(frame: Array, centre: Array, size: Array, colours: tuple[tuple[int, ...], ...]) -> None:
    rows, columns = np.ogrid[:HEIGHT, :WIDTH]
    inside = ((columns + 0.5 - centre[0]) / size[0]) ** 2 + ((rows + 0.5 - centre[1]) / size[1]) ** 2 < 0.25
    frame[inside & (rows < centre[1])], frame[inside & (rows >= centre[1])] = colours[0], colours[-1]


def generate(
    box: tuple[float, ...], steps: int, clutter: int, twin: bool, rng: Rng
) -> tuple[list[Array], Array]:
    """The frames, and the target's centre in each. A twin converges on it, meets it halfway, and parts again."""
    size, time = np.array(box[2:]), np.arange(steps)[:, None]
    room = np.array([WIDTH, HEIGHT]) - size
    drift = np.array(box[:2]) + time * [2.4, 0] + np.sin(time / rng.uniform(7, 12)) * [0, rng.uniform(8, 20)]
    path = size / 2 + room - np.abs(drift % (2 * room) - room)  # it bounces off the edges
    starts, speeds = rng.random((clutter, 2)) * [WIDTH, HEIGHT], rng.normal(0, 2, (clutter, 2))
    sizes = rng.uniform(8, 24, (clutter, 2))
    background = rng.uniform(90, 150, (HEIGHT // 20, WIDTH // 20, 3)).repeat(20, 0).repeat(20, 1)
    frames = []
    for t in range(steps):
        frame = background.copy()
        for k in range(clutter):
            _paint(
                frame, (starts[k] + t * speeds[k]) % [WIDTH, HEIGHT], sizes[k], (_CLUTTER[k % len(_CLUTTER)],)
            )
        if twin:
            _paint(frame, path[t] + [0, 2.0 * abs(t - steps // 2)], size, _TARGET)
        _paint(frame, path[t], size, _TARGET)
        frames.append(np.clip(frame + rng.normal(0, 6, frame.shape), 0, 255).astype(np.uint8))
    return frames, path
