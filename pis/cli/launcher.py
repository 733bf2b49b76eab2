"""Handing a sweep's jobs to a Hydra launcher, such as submitit's for Slurm."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra._internal.callbacks import Callbacks
from hydra.core.global_hydra import GlobalHydra
from hydra.core.plugins import Plugins
from hydra.types import HydraContext

from pis.cli.composition import compose_config, first_line
from pis.core.errors import PisError

_QUIET = ["hydra.output_subdir=null", "hydra/job_logging=disabled", "hydra/hydra_logging=disabled"]


def launcher_config(overrides: list[str]) -> Any:
    if not any(line.startswith("hydra/launcher=") for line in overrides):
        raise PisError(
            f"{overrides[0]}: of Hydra's other keys, pis takes only a launcher's, with hydra/launcher=."
        )
    return compose_config([*_QUIET, *overrides], with_hydra=True)


def launch(task: Callable[[int], str], numbers: list[int], overrides: list[str], folder: Path) -> list[str]:
    """Each job's error, or an empty text. The launcher keeps its logs under the sweep's folder."""
    config = launcher_config([*overrides, f"hydra.sweep.dir='{folder.resolve() / 'launcher'}'"])
    context = HydraContext(config_loader=GlobalHydra.instance().config_loader(), callbacks=Callbacks())
    try:
        launcher = Plugins.instance().instantiate_launcher(context, lambda job: task(job.job), config)
        outcomes = launcher.launch([[f"+job={number}"] for number in numbers], initial_job_idx=0)
        return [outcome.return_value for outcome in outcomes]
    except Exception as error:  # a plugin may raise anything
        raise PisError(
            f"The launcher failed: {first_line(error)}\nIts logs are in {folder / 'launcher'}. "
            f"Add out={folder} resume=true to finish."
        ) from None
