"""Learning from a panel: independent units, with some keys that all share and some that each has to itself."""

from pis.samplers.learning.panel.fitting import check_panel, fit_panel
from pis.samplers.learning.panel.informed import Informed
from pis.samplers.learning.panel.records import PanelFit, Unit

__all__ = ["Informed", "PanelFit", "Unit", "check_panel", "fit_panel"]
