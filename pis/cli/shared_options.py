"""In a sweep, one option often serves several samplers. It is idle only if no job that has it uses it."""

from collections.abc import Collection
from typing import Any

from pis.config.build import build_job
from pis.config.idle import idle_keys
from pis.core.errors import PisError
from pis.runner.job import Job
from pis.runner.store import flatten

Config = dict[str, Any]


def _value(config: Config, key: str) -> Any:
    flat = flatten(config)
    return flat.get(key, flat.get(f"{key}.name"))


def _method(config: Config) -> str:
    """Jobs that agree in this use the same options, so one of them is asked for all."""
    chosen = [config.get(group) for group in ("sampler", "resampler")]
    return repr([_value(config, "model"), config.get("particles") == "auto", *chosen])


def _uses(config: Config, key: str) -> bool:
    try:
        return key not in idle_keys(build_job(config))
    except PisError:  # that job reports it
        return False


def excuse_shared_options(job: Job, config: Config, all_configs: Collection[Config]) -> None:
    for key, finding in idle_keys(job).items():
        sharing = {
            _method(other): other for other in all_configs if _value(other, key) == _value(config, key)
        }
        del sharing[_method(config)]
        if any(_uses(other, key) for other in sharing.values()):
            job.warnings.discard(finding.kind)
