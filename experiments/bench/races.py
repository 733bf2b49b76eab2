"""The problems, who runs each, and the ratios that the project set itself."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from experiments.bench.models import City
from experiments.write_docs import ROOT
from pis.config.build import build_job
from pis.config.catalogue import option
from pis.data.settings import DataSettings
from pis.data.table import read_table

Entry = tuple[str, str]  # a module of this package, and a work in it


@dataclass
class Rival:
    name: str
    entries: list[Entry]  # the fastest counts
    least: float
    aim: float


@dataclass
class Race:
    title: str
    work: str
    arguments: dict[str, Any]
    rivals: list[Rival]


def _simulated(folder: Path, model: str, **keys: Any) -> str:
    path = folder / f"{model}.npy"
    np.save(path, build_job({"model": option("model", model) | keys}).dataset(0).values)
    return str(path)


def _volatility(data: str, particles: int) -> list[Race]:
    peer, plain, small = [("peer_particles", "volatility")], [("ours", "volatility")], particles == 500
    jax = [("peer_jax", name) for name in ("scan", "scan_vmapped", "smcjax_filter")]
    entrants = {
        "Bootstrap, volatility, 1000 steps": (
            "volatility",
            [
                Rival("particles", peer, *((25, 35) if small else (7, 10))),
                Rival("JAX", jax, 3, 5),
                Rival("cuthbert", [("peer_jax", "cuthbert")], 3, 5),
                Rival("floor: our own normals and exps", [("ours", "own_floor")], 1 / 2, 1 / 1.3),
            ],
        ),
        "With the default quantiles": ("with_quantiles", [Rival("pis without", plain, 1 / 1.25, 1 / 1.1)]),
        "A user's volatility model in NumPy": ("own_model", [Rival("particles", peer, 2.5, 4)]),
        "A user's compiled volatility model": (
            "own_compiled",
            [Rival("the built-in model", plain, 1 / 1.5, 1 / 1.1)],
        ),
    }
    return [
        Race(f"{title}, N={particles}", work, {"data": data, "particles": particles}, rivals)
        for title, (work, rivals) in entrants.items()
    ]


def _epidemics(folder: Path) -> list[Race]:
    """The outbreak is the first simulated one that takes off."""
    job = build_job({"model": ROOT / "tests/cases/sir.yaml"})
    np.save(folder / "sir.npy", next(y for n in range(100) if (y := job.dataset(n).values).sum() > 200))
    np.save(folder / "city.npy", build_job({"model": City()}).dataset(0).values)
    entrants = [
        ("SIR in NumPy, 42 weeks", "sir", "sir", 1.5, 3),
        ("SIR compiled", "sir_compiled", "sir", 3, 5),
        ("SEIR of a city compiled, 104 weeks", "city", "city", 1.5, 3),
    ]
    return [
        Race(
            f"{title}, N=5000",
            work,
            {"data": str(folder / f"{name}.npy"), "particles": 5000},
            [Rival("pypomp", [("peer_pypomp", name)], least, aim)],
        )
        for title, work, name, least, aim in entrants
    ]


def _returns(folder: Path, path: str | None) -> tuple[str, str]:
    if path is None:
        return "945 simulated returns", _simulated(folder, "volatility_persistent", steps=945)
    np.save(folder / "returns.npy", read_table(DataSettings(path=path, transform=["demean"]), ["y1"]).values)
    return Path(path).name, str(folder / "returns.npy")


def races(folder: Path, returns_path: str | None) -> list[Race]:
    def against(
        title: str, work: str, rival: Entry, name: str, least: float, aim: float, **arguments: Any
    ) -> Race:
        return Race(title, work, arguments, [Rival(name, [rival], least, aim)])

    series, (source, returns) = _simulated(folder, "stochastic_volatility"), _returns(folder, returns_path)
    A = (0.4 ** (1 + np.abs(np.subtract.outer(range(4), range(4))))).tolist()
    linear = _simulated(folder, "linear_gaussian", A=A, Q=1, C=1, R=1, P0=0, steps=200)
    switching, field = (
        _simulated(folder, "maneuvering_target"),
        _simulated(folder, "temperature", snapshots=5),
    )
    found = [*_volatility(series, 500), *_volatility(series, 10_000), *_epidemics(folder)]
    seasonal = {"data": _simulated(folder, "structural", slope=True, seasons=12, steps=1000)}
    peers = [("peer_statsmodels", "kalman"), ("peer_statsmodels", "kalman_univariate")]
    found.append(
        Race(
            "Kalman likelihood, 13 states, 1000 steps",
            "kalman",
            seasonal,
            [Rival("statsmodels", peers, 1, 3)],
        )
    )
    growth = _simulated(folder, "nonlinear_growth")
    found.append(
        against(
            "Unscented proposal, growth model, N=1000",
            "growth_unscented",
            ("ours", "growth"),
            "our bootstrap",
            1 / 4,
            1 / 2,
            data=growth,
            particles=1000,
        )
    )
    found += [
        against(
            "Optimal proposal, 4 dimensions, 200 steps, N=1000",
            "linear",
            ("peer_particles", "linear"),
            "particles",
            5,
            10,
            data=linear,
            particles=1000,
            A=A,
        ),
        against(
            f"PMMH iteration, {source}, N=300",
            "pmmh",
            ("peer_particles", "pmmh"),
            "particles",
            20,
            40,
            data=returns,
            particles=300,
            iterations=20,
        ),
        against(
            f"1000 effective draws of the volatility parameters, {source}",
            "learn",
            ("peer_numpyro", "learn"),
            "NumPyro's NUTS",
            30,
            80,
            data=returns,
        ),
        against(
            "RBPF, 100 steps, N=500",
            "rbpf",
            ("plain_numpy", "rbpf"),
            "batched NumPy",
            5,
            15,
            data=switching,
            particles=500,
        ),
    ]
    for name, count, particles in (("three", 3, 600), ("ten", 10, 900)):
        arguments = {
            "data": _simulated(folder, f"{name}_sinusoids"),
            "particles": particles,
            "count": count,
            "noise_var": 10**-0.5,
        }
        found.append(
            Race(
                f"MPMC, {name} sinusoids, 20 iterations, N={particles}",
                "mpmc",
                arguments,
                [Rival("batched NumPy", [("plain_numpy", "mpmc")], 5, 15)],
            )
        )
    found.append(
        against(
            "EIS-MT, 7 sensors, 5 snapshots, N=100",
            "eis_mt",
            ("plain_numpy", "eis_mt"),
            "scipy.optimize.minimize",
            100,
            300,
            data=field,
            particles=100,
        )
    )
    for scheme in ("systematic", "stratified", "residual", "multinomial"):
        found.append(
            against(
                f"{scheme.capitalize()} resampling, a million weights",
                "resampler",
                ("peer_particles", "resampler"),
                "particles",
                1,
                2,
                scheme=scheme,
                count=10**6,
            )
        )
    return found
