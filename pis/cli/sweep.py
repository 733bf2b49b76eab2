"""Running a sweep: every job in a folder of its own, then the comparison."""

from functools import partial
from pathlib import Path
from typing import Any

from tqdm import tqdm

from pis.cli.composition import key_of, resolve
from pis.cli.console import complain, show_warnings
from pis.cli.plan import Plan, PlannedJob
from pis.cli.shared_options import excuse_shared_options
from pis.config.build import build_job
from pis.config.earlier_run import check_out
from pis.core.errors import PisError
from pis.report.run_page import write_report
from pis.report.sweep_page import terminal_comparison, write_sweep_report
from pis.runner.execution import execute, locked
from pis.runner.job import NAMES_THE_PROBLEM
from pis.runner.resuming import FREE_KEYS, check_same_run
from pis.runner.store import FORMAT_VERSION, flat_name, new_folder, read_json, write_json
from pis.runner.sweeps import Sweep

_MOST_DIFFERENCES = 5  # named in a message


def _run_job(
    configs: dict[int, dict[str, Any]], plots: bool, is_ranked: bool, progress: bool, number: int
) -> str:
    """The job's error, or an empty text. Whatever goes wrong, the other jobs go on."""
    try:
        job = build_job(configs[number])
        job.is_ranked = is_ranked
        excuse_shared_options(job, configs[number], configs.values())
        write_report(execute(job, progress), plots and job.settings.plots)
    except PisError as error:
        return str(error)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return ""


def _compares_models(plan: Plan) -> bool:
    """Whether its jobs differ in the model or the data, and not only in how those are sampled."""
    return len({frozenset(filter(NAMES_THE_PROBLEM.match, job.arguments)) for job in plan.jobs}) > 1


def _describe_job(job: PlannedJob, number: str) -> dict[str, Any]:
    label = ",".join(f"{key}={value}" for key, value in job.values.items())
    return {
        "folder": flat_name(f"{number}_{label}"),
        "values": job.values,
        "arguments": sorted(line for line in job.arguments if key_of(line) not in FREE_KEYS),
        "error": "",
    }


def _describe(plan: Plan) -> dict[str, Any]:
    """The content of sweep.json."""
    digits = len(str(len(plan.jobs)))
    jobs = [_describe_job(job, f"{number:0{digits}}") for number, job in enumerate(plan.jobs, start=1)]
    shown = plan.experiment.model_dump(include={"about", "x", "metrics", "job_plots"})
    return {
        "format_version": FORMAT_VERSION,
        "status": "running",
        "name": plan.name,
        "keys": plan.keys,
        **shown,
        "jobs": jobs,
    }


def _defining(info: dict[str, Any]) -> list[tuple[dict[str, str], list[str]]]:
    """Each job's swept values and overrides. The launcher may change between two sittings."""
    return [
        (job["values"], [line for line in job["arguments"] if not key_of(line).startswith("hydra")])
        for job in info["jobs"]
    ]


def _check_same_sweep(info: dict[str, Any], configs: dict[int, dict[str, Any]], folder: Path) -> None:
    """Before any job runs, so that a sweep never mixes two configs or two versions of a file."""
    before = _defining(read_json(folder / "sweep.json"))
    now = _defining(info)
    if before != now:
        lines_before = {line for _, lines in before for line in lines}
        lines_now = {line for _, lines in now for line in lines}
        changed = sorted(lines_before ^ lines_now)[:_MOST_DIFFERENCES]
        raise PisError(
            f"{folder} holds another sweep; it differs in {', '.join(changed) or 'the order of its jobs'}. "
            "Repeat its command, or choose another out."
        )
    for config in configs.values():
        if Path(config["out"], "run.json").exists():
            check_same_run(build_job(config), Path(config["out"]))


def _compose_jobs(plan: Plan, info: dict[str, Any], config_folder: str) -> dict[int, dict[str, Any]]:
    """By the job's number. A job whose config is at fault gets its error in `info` instead."""
    configs = {}
    for number, (job, entry) in enumerate(zip(plan.jobs, info["jobs"], strict=True)):
        try:
            configs[number] = resolve(job.arguments, config_folder)
        except PisError as error:
            entry["error"] = str(error)
    if not configs:
        raise PisError("\n".join(dict.fromkeys(entry["error"] for entry in info["jobs"])))
    return configs


def run_sweep(plan: Plan, config_folder: str = ".", progress: bool = True) -> Sweep:
    info = _describe(plan)
    configs = _compose_jobs(plan, info, config_folder)
    if plan.launcher:
        from pis.cli.launcher import launch, launcher_config

        launcher_config(plan.launcher)  # refuses bad keys before a folder is made
    for earlier in {config.get("start_from") for config in configs.values()} - {None}:
        check_out(earlier, plan.out)
    folder, resuming = new_folder(plan.out, plan.name, plan.resume, "sweep.json")
    for number, config in configs.items():
        config |= {"out": str(folder / info["jobs"][number]["folder"]), "resume": resuming}
    task = partial(_run_job, configs, plan.experiment.job_plots, _compares_models(plan), progress)
    try:
        with locked(folder):
            if resuming:
                _check_same_sweep(info, configs, folder)
            write_json(folder / "sweep.json", info)
            if plan.launcher:
                errors = launch(task, list(configs), plan.launcher, folder)
            else:
                hidden = None if progress else True  # None hides the bar only where there is no terminal
                errors = [task(number) for number in tqdm(configs, unit="job", leave=False, disable=hidden)]
            for number, error in zip(configs, errors, strict=True):
                info["jobs"][number]["error"] = error
            write_json(folder / "sweep.json", info | {"status": "complete"})
    except KeyboardInterrupt:
        raise KeyboardInterrupt(f"Repeat the command with out={folder} resume=true to finish.") from None
    sweep = Sweep(folder)
    write_sweep_report(sweep, plots=any(config["plots"] for config in configs.values()))
    return sweep


def show_sweep(sweep: Sweep) -> int:
    """Print the comparison and every failure; returns the exit status."""
    print(terminal_comparison(sweep), end="\n\n")
    show_warnings(sweep.warnings)
    for line in sweep.failures:
        complain("Error", line)
    print(f"Results: {sweep.folder}")
    strict = any(job.results.info["config"].get("strict") and job.results.warnings for job in sweep.jobs)
    return 1 if sweep.failures or strict else 0
