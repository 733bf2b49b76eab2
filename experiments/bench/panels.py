"""Times pis-run as a whole on Gompertz panels, and checks its answers against an independent Kalman filter.

python -m experiments.bench.panels
"""

import shutil
import tempfile
from pathlib import Path

import pis
from experiments.bench.compare import ROOT, machine
from experiments.bench.resources import Commands
from experiments.gompertz_panel import FOLDER, log_likelihoods_at, top, usual_panel, write_panel
from pis.report.tables import Rows, as_markdown, as_terminal

_UNITS = 50
_ROWS = 100
_PRIORS = {"K": "", "tau": "model.priors.K=null +model.priors.tau=[lognormal,-2,1]"}


class _Panel:
    def __init__(self, commands: Commands, units: int, own: str) -> None:
        self.commands = commands
        self.own = own
        self.values = usual_panel(units, _ROWS, own)
        self.file = write_panel(Path(commands.folder, f"{own}{units}.csv"), self.values)
        self.out = Path(commands.folder, "out")

    def seconds(self, model: str, sampler: str) -> float:
        shutil.rmtree(self.out, ignore_errors=True)
        problem = f"model={model} {_PRIORS[self.own]} data.path={self.file.name} data.group=unit"
        return self.commands.measure(f"{problem} per_group=[{self.own}] sampler={sampler} out=out")[0]

    def shortfall_and_error(self) -> tuple[float, float]:
        """Of the last run: how far its estimates' exact log-likelihood is below the top, and its own is off that."""
        results = pis.load(self.out)
        estimates = results.table("parameters")["mean"].to_numpy()
        reached = log_likelihoods_at(self.values, self.own, estimates).sum()
        reported = results.table("replications")["log_likelihood"].iloc[0]
        return top(self.values, self.own)[0] - reached, abs(reported - reached)


def _rows(commands: Commands, own: str) -> Rows:
    panel = _Panel(commands, _UNITS, own)
    panel.seconds("gompertz", "mle")  # compiles
    exact = sorted(panel.seconds("gompertz", "mle") for _ in range(3))[1]
    shortfall, _ = panel.shortfall_and_error()
    rows = [[f"mle, own {own}", f"{exact:.1f} s; {abs(shortfall):.0e} from the top", "under 10 s; 0.01"]]

    larger = _Panel(commands, 10 * _UNITS, own).seconds("gompertz", "mle")
    rows.append(
        [f"mle, own {own}, ten times the units", f"{larger:.0f} s: {larger / exact:.1f} times", "12 times"]
    )

    simulated = panel.seconds("gompertz_simulator", "mle")
    shortfall, error = panel.shortfall_and_error()
    measured = f"{simulated:.0f} s; {shortfall:.2f} from the top; log-likelihood off by {error:.2f}"
    rows.append([f"mle, own {own}, simulator only", measured, "3; 1"])

    seconds = panel.seconds("gompertz", "learn")
    ess = pis.load(panel.out).table("parameters")["ess"].min()
    return [*rows, [f"learn, own {own}", f"{seconds:.0f} s; least ESS {ess:.0f}", ""]]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        shutil.copytree(FOLDER, scratch, dirs_exist_ok=True)
        runner = Commands(scratch)
        title = f"{_UNITS} units of {_ROWS} rows"
        table = [[title, "Measured", "Target"], *_rows(runner, "K"), *_rows(runner, "tau")]
    print(as_terminal(table))
    (ROOT / "outputs/tables/panels.md").write_text(f"{as_markdown(table)}\nOn {machine()}.\n")
