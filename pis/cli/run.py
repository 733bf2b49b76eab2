"""pis-run. Heavy imports come late, so that --help is quick and the second process starts first."""

import argparse
import gc
import os
import sys
from importlib import import_module
from typing import Any, NoReturn

from pis.cli.console import complain, exit_status
from pis.cli.painters import usable_cores
from pis.cli.second_process import SecondProcess, second_process
from pis.core.errors import PisError
from pis.machine.notice import compiling_announced

_ALLOCATIONS_BETWEEN_COLLECTIONS = 500_000  # so many that the imports pass with hardly a collection
_NEEDED_BY_EVERY_RUN = ("pis.config.build", "pis.runner.execution")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise PisError(f"{message}. See pis-run --help.")


def _parse_flags(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="pis-run", add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-c", "--cfg", choices=["job", "hydra", "all"])
    parser.add_argument("-p", "--package")
    parser.add_argument("--resolve", action="store_true")
    parser.add_argument("-r", "--run", action="store_true")
    parser.add_argument(
        "-i",
        "--info",
        nargs="?",
        const="all",
        choices=["all", "config", "defaults", "defaults-tree", "plugins", "searchpath"],
    )
    parser.add_argument("-sc", "--shell-completion", action="store_true")
    parser.add_argument("-cn", "--config-name")
    parser.add_argument("-cd", "--config-dir", "-cp", "--config-path", default=".")
    return parser.parse_intermixed_args(argv)


def _finish_report(results: Any, plots: bool, elsewhere: SecondProcess) -> None:
    from pis.report.run_page import write_report

    if not elsewhere.has_reported():
        write_report(results, plots)


def _run_one(
    arguments: list[str], config: dict[str, Any], flags: argparse.Namespace, elsewhere: SecondProcess
) -> int:
    from pis.config.build import build_job
    from pis.data.table import account
    from pis.machine.aside import compiled_aside
    from pis.report.run_page import terminal_summary
    from pis.runner.execution import execute

    folder = flags.config_dir
    job = build_job(config)
    job.arguments = list(arguments)
    if folder != ".":
        job.arguments.append(f"--config-dir={folder}")
    if job.read is not None:
        print(f"Read {job.config['data']['path']}: {account(job.read)}.", flush=True)
    may_use_another_core = flags.is_program and job.settings.workers != 1 and usable_cores() > 1
    with compiled_aside(job.sampler.later_kernels(job.model) if may_use_another_core else []):
        results = execute(job, progress=True)
    if not job.settings.plots:
        elsewhere = SecondProcess()
    try:
        print(elsewhere.summary_of(results.folder) or terminal_summary(results), end="\n\n", flush=True)
        for warning in results.warnings:
            complain("Warning", warning)
    except OSError:  # a closed pipe, as after `| head`, must not cost the report
        _finish_report(results, job.settings.plots, elsewhere)
        raise
    _finish_report(results, job.settings.plots, elsewhere)
    print(f"Results: {results.folder}")
    has_failures = results.info["failed_replications"] or results.info.get("failed_units")
    return 1 if has_failures or (job.settings.strict and results.warnings) else 0


def _run(argv: list[str], is_program: bool) -> int:
    flags = _parse_flags(argv)
    flags.is_program = is_program
    if flags.help:
        from importlib.resources import files

        print(files("pis.conf").joinpath("help.txt").read_text(encoding="utf-8"), end="")
        return 0
    if flags.version:
        from importlib.metadata import version

        print(f"pis {version('pis')}")
        return 0
    if _gains_from_second_process(flags):
        return _run_with_second_process(flags)
    return _dispatch(flags, SecondProcess())


def _run_with_second_process(flags: argparse.Namespace) -> int:
    with second_process() as elsewhere:
        elsewhere.start_composing(flags.overrides, flags.config_dir)
        _load_numpy_without_threads()
        for module in _NEEDED_BY_EVERY_RUN:
            import_module(module)
        composed = elsewhere.composed()
        if composed is None or flags.config_name:
            return _dispatch(flags, elsewhere)
        return _run_one(*composed, flags, elsewhere)


def _gains_from_second_process(flags: argparse.Namespace) -> bool:
    """A single run with plots does, if there is a second core."""
    only_asks = flags.cfg or flags.info or flags.shell_completion
    if only_asks or flags.multirun or "plots=false" in flags.overrides:
        return False
    return usable_cores() > 1


def _print_configs(jobs: list[list[str]], flags: argparse.Namespace) -> None:
    """Each with its sizes filled in, and its interpolations resolved."""
    import yaml

    from pis.cli.composition import resolve
    from pis.config.build import build_job

    configs: list[Any] = [build_job(resolve(arguments, flags.config_dir)).config for arguments in jobs]
    for part in flags.package.split(".") if flags.package else []:
        if not all(isinstance(config, dict) and part in config for config in configs):
            raise PisError(f"--package {flags.package}: there is no such key.")
        configs = [config[part] for config in configs]
    print(yaml.safe_dump_all(configs, sort_keys=False, default_flow_style=None), end="")


def _question_for_hydra(flags: argparse.Namespace) -> str | None:
    if flags.shell_completion:
        return "completion"
    if flags.info:
        return "info"
    if flags.cfg in ("hydra", "all"):
        return "cfg"
    return None


def _run_many(arguments: list[str], flags: argparse.Namespace) -> int:
    from pis.cli.plan import plan_sweep

    plan = plan_sweep(arguments, flags.config_dir)
    if flags.cfg:
        _print_configs([job.arguments for job in plan.jobs], flags)
        return 0
    from pis.cli.sweep import run_sweep, show_sweep

    return show_sweep(run_sweep(plan, flags.config_dir))


def _dispatch(flags: argparse.Namespace, elsewhere: SecondProcess) -> int:
    from pis.cli.composition import hydra_session, key_of, parse, refuse_sweep_overrides, resolve
    from pis.cli.hydra_flags import ask_hydra, with_named_config, without_hydra_keys

    folder = flags.config_dir
    arguments = [str(parse(argument).input_line) for argument in flags.overrides]
    if flags.config_name:
        arguments = with_named_config(flags.config_name, folder, arguments)
    with hydra_session():
        if question := _question_for_hydra(flags):
            ask_hydra(question, flags.info or flags.cfg, arguments, folder, flags.package, flags.resolve)
            return 0
        arguments = without_hydra_keys(arguments)
        if flags.multirun or "experiment" in map(key_of, arguments):
            return _run_many(arguments, flags)
        refuse_sweep_overrides(arguments)
        if flags.cfg:
            _print_configs([arguments], flags)
            return 0
        return _run_one(arguments, resolve(arguments, folder), flags, elsewhere)


def _load_numpy_without_threads() -> None:
    """A run uses one BLAS thread. Others would spin for a tenth of a second, on the second process's core."""
    if "OPENBLAS_NUM_THREADS" in os.environ:
        return
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        import_module("numpy")
    finally:
        del os.environ["OPENBLAS_NUM_THREADS"]


def main(argv: list[str] | None = None) -> int:
    if argv is not None:
        return exit_status(lambda: _run(argv, is_program=False))
    # As a program of its own, spare the collector from walking the libraries' objects during imports and at exit.
    gc.set_threshold(_ALLOCATIONS_BETWEEN_COLLECTIONS)
    with compiling_announced():
        status = exit_status(lambda: _run(sys.argv[1:], is_program=True))
    gc.freeze()
    return status
