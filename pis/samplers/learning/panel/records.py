"""What a panel's learner is given, and what it gives back."""

from dataclasses import dataclass
from typing import NamedTuple

from pis.contract.model import Model
from pis.core.types import Dataset, Estimate
from pis.samplers.learning.learner import LikelihoodLearner
from pis.samplers.learning.panel.informed import Informed


class Unit(NamedTuple):
    name: str
    model: Model  # already given its data
    data: Dataset
    learner: LikelihoodLearner  # all learn the same names, and give a shared key the same prior


@dataclass
class PanelFit:
    estimate: Estimate  # of the parameters, without states; a unit's own are named KEY[unit]
    informed: dict[str, Informed]  # by unit
    failures: dict[str, str]  # the units that were left out, each with its reason
