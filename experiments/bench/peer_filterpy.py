"""filterpy's Kalman filter, one `predict` and one `update` a row."""

from time import perf_counter
from typing import Any

import numpy as np

from experiments.bench.serve import Run


def kalman(data: str, **matrices: Any) -> Run:
    from filterpy.kalman import KalmanFilter

    rows = list(np.load(data))

    def run(seed: int) -> tuple[list[float], float]:
        peer = KalmanFilter(dim_x=4, dim_z=2)
        peer.F, peer.Q, peer.H, peer.R = (np.array(matrices[key]) for key in "AQCR")
        moments = []
        start = perf_counter()
        for y in rows:
            peer.predict()
            peer.update(y)
            moments.append((peer.x, peer.P))
        seconds = perf_counter() - start
        return np.mean([(x[0, 0], P[0, 0]) for x, P in moments], axis=0).tolist(), seconds

    return run
