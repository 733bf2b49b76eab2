"""A series as components that add up (Harvey 1989; Durbin and Koopman 2012, chapters 3 and 9).

- components: what a component is, and the trend
- seasons, autoregression, regression: the others
- families: the laws of an observation given their sum
- scales: the start and the priors that suit a file
- model: the keys, and the state-space model that they make
"""

from pis.models.structural.model import Structural

__all__ = ["Structural"]
