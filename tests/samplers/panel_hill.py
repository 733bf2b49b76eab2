"""A unit's log-likelihood in one shared key and one of its own, whose crests are known."""

import numpy as np

WIDE = ["normal", 0, 3]
PRIORS = {"shared": WIDE, "own": WIDE}
IS_OWN = np.array([False, True])


def hill(shared, own):
    return -2 * (own - shared / 2) ** 2 - shared**2 / 2
