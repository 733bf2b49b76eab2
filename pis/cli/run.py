"""pis-run."""

import argparse
import gc
import os
import sys
from collections.abc import Callable
from contextlib import nullcontext
from importlib.resources import files
from pathlib import Path
from typing import NoReturn

from pis.cli.console import complain, exit_status
from pis.cli.illustrator import illustrator
from pis.core.errors import PisError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise PisError(f"{message}. See pis-run --help.")


def _parse_flags(argv: list[str]) -> argparse.Namespace:
    parser = _Parser(prog="pis-run", add_help=False, allow_abbrev=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("--version", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-c", "--cfg", choices=["job"])
    parser.add_argument("-cd", "--config-dir", default=".")
    return parser.parse_intermixed_args(argv)


def _run_one(arguments: list[str], folder: str, report_elsewhere: Callable[[Path], bool]) -> int:
    from pis.cli.composition import resolve
    from pis.config.build import build_job
    from pis.data.table import account
    from pis.report.run_page import terminal_summary, write_report
    from pis.runner.execution import execute

    job = build_job(resolve(arguments, folder))
    job.arguments = arguments + [f"--config-dir={folder}"] * (folder != ".")
    if job.read is not None:
        print(f"Read {job.config['data']['path']}: {account(job.read)}.", flush=True)
    results = execute(job, progress=True)
    try:
        print(terminal_summary(results), end="\n\n", flush=True)
    finally:  # a closed pipe, as after `| head`, must not cost the report
        if not (job.settings.plots and report_elsewhere(results.folder)):
            write_report(results, job.settings.plots)
    for warning in results.warnings:
        complain("Warning", warning)
    print(f"Results: {results.folder}")
    return 1 if results.info["failed_replications"] or (job.settings.strict and results.warnings) else 0


def _run(argv: list[str]) -> int:
    flags = _parse_flags(argv)
    if flags.help:
        print(files("pis.conf").joinpath("help.txt").read_text(encoding="utf-8"), end="")
        return 0
    if flags.version:
        from importlib.metadata import version

        print(f"pis {version('pis')}")
        return 0
    draws_one_run = not (flags.multirun or flags.cfg or "plots=false" in flags.overrides)
    with (
        illustrator()
        if draws_one_run and (os.cpu_count() or 1) > 1
        else nullcontext(lambda _: False) as report_elsewhere
    ):
        return _dispatch(flags, report_elsewhere)


def _dispatch(flags: argparse.Namespace, report_elsewhere: Callable[[Path], bool]) -> int:
    from pis.cli.composition import hydra_session, key_of, parse, resolve

    overrides = [parse(argument) for argument in flags.overrides]
    arguments = [str(override.input_line) for override in overrides]
    with hydra_session():
        if not flags.cfg and (flags.multirun or "experiment" in map(key_of, arguments)):
            from pis.cli.plan import plan_sweep
            from pis.cli.sweep import run_sweep, show_sweep

            return show_sweep(run_sweep(plan_sweep(arguments, flags.config_dir), flags.config_dir))
        for override in overrides:
            if override.key_or_group.startswith(("hydra", "experiment")):
                raise PisError(
                    f"{override.input_line} applies to a sweep that is run with -m. For the folder, use out=."
                )
            if override.is_sweep_override():
                raise PisError(
                    f"{override.input_line} lists several values. Add -m to sweep them, or write [a,b] "
                    "for a list."
                )
        if flags.cfg:
            import yaml

            from pis.config.build import build_job

            config = build_job(resolve(arguments, flags.config_dir)).config
            print(yaml.safe_dump(config, sort_keys=False, default_flow_style=None), end="")
            return 0
        return _run_one(arguments, flags.config_dir, report_elsewhere)


def main(argv: list[str] | None = None) -> int:
    if argv is not None:
        return exit_status(lambda: _run(argv))
    # As a program of its own, spare the collector from walking the libraries' objects during imports and at exit.
    gc.set_threshold(500_000)
    status = exit_status(lambda: _run(sys.argv[1:]))
    gc.freeze()
    return status
