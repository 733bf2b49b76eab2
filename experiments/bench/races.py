"""The problems, who runs each, and the ratios that the project set itself."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from scipy import linalg

from experiments.bench.models import City
from experiments.write_docs import ROOT
from pis.config.build import build_job
from pis.config.catalogue import option
from pis.data.settings import DataSettings
from pis.data.table import read_table

Entry = tuple[str, str]  # a module of this package, and a work in it
_ECONOMY = ["realgdp", "realcons", "realinv", "realgovt", "realdpi", "cpi"]


@dataclass
class Rival:
    name: str
    entries: list[Entry]  # the fastest counts
    least: float  # ratio of its time to ours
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
    peer = [("peer_particles", "volatility")]
    plain = [("ours", "volatility")]
    least, aim = (25, 35) if particles == 500 else (7, 10)
    jax = [("peer_jax", name) for name in ("scan", "scan_vmapped", "smcjax_filter")]
    entrants = {
        "Bootstrap, volatility, 1000 steps": (
            "volatility",
            [
                Rival("particles", peer, least, aim),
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
    outbreaks = (job.dataset(number).values for number in range(100))
    np.save(folder / "sir.npy", next(cases for cases in outbreaks if cases.sum() > 200))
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


def _kalman(folder: Path) -> Race:
    data = _simulated(folder, "structural", slope=True, seasons=12, steps=1000)
    peers = [("peer_statsmodels", "kalman"), ("peer_statsmodels", "kalman_univariate")]
    rival = Rival("statsmodels", peers, least=1, aim=3)
    return Race("Kalman likelihood, 13 states, 1000 steps", "kalman", {"data": data}, [rival])


def _live_kalman(folder: Path) -> Race:
    """A target of nearly constant velocity in the plane."""
    matrices = {
        "A": (np.eye(4) + np.eye(4, k=2)).tolist(),
        "Q": np.kron([[1 / 3, 1 / 2], [1 / 2, 1]], np.eye(2)).tolist(),
        "C": np.eye(2, 4).tolist(),
        "R": (4 * np.eye(2)).tolist(),
    }
    (folder / "live").mkdir()
    data = _simulated(folder / "live", "linear_gaussian", steps=1000, **matrices)
    rival = Rival("filterpy", [("peer_filterpy", "kalman")], least=1, aim=2)
    return Race("Row by row: Kalman, 4 states, 1000 rows", "live_kalman", {"data": data, **matrices}, [rival])


def _live_volatility(data: str) -> Race:
    rival = Rival("pis on the whole file", [("ours", "volatility")], least=1 / 3, aim=1 / 2)
    title = "Row by row: bootstrap, volatility, 1000 rows, N=10000"
    return Race(title, "live_volatility", {"data": data, "particles": 10_000}, [rival])


def _growth_rates(folder: Path, name: str, series: list[str]) -> str:
    """Of US quarterly series, 1959 to 2009, as statsmodels bundles them: in percent, less their means."""
    from statsmodels.datasets import macrodata

    rates = 100 * np.diff(np.log(macrodata.load_pandas().data[series].to_numpy()), axis=0)
    np.save(folder / f"{name}.npy", rates - rates.mean(axis=0))
    return str(folder / f"{name}.npy")


def _exact_fit(folder: Path, title: str, work: str, series: list[str]) -> Race:
    forms = [work, f"{work}_univariate"]
    rival = Rival("statsmodels", [("peer_statsmodels", form) for form in forms], least=1 / 1.5, aim=2)
    return Race(f"Exact mle, {title}", work, {"data": _growth_rates(folder, work, series)}, [rival])


def _unscented(folder: Path) -> Race:
    arguments = {"data": _simulated(folder, "nonlinear_growth"), "particles": 1000}
    rival = Rival("our bootstrap", [("ours", "growth")], least=1 / 4, aim=1 / 2)
    return Race("Unscented proposal, growth model, N=1000", "growth_unscented", arguments, [rival])


def _optimal(folder: Path) -> Race:
    A = linalg.toeplitz(0.4 ** np.arange(1, 5)).tolist()
    data = _simulated(folder, "linear_gaussian", A=A, Q=1, C=1, R=1, P0=0, steps=200)
    arguments = {"data": data, "particles": 1000, "A": A}
    rival = Rival("particles", [("peer_particles", "linear")], least=5, aim=10)
    return Race("Optimal proposal, 4 dimensions, 200 steps, N=1000", "linear", arguments, [rival])


def _pmmh(source: str, returns: str) -> Race:
    arguments = {"data": returns, "particles": 300, "iterations": 20}
    rival = Rival("particles", [("peer_particles", "pmmh")], least=20, aim=40)
    return Race(f"PMMH iteration, {source}, N=300", "pmmh", arguments, [rival])


def _learn(source: str, returns: str) -> Race:
    rival = Rival("NumPyro's NUTS", [("peer_numpyro", "learn")], least=30, aim=80)
    return Race(
        f"1000 effective draws of the volatility parameters, {source}", "learn", {"data": returns}, [rival]
    )


def _rbpf(folder: Path) -> Race:
    arguments = {"data": _simulated(folder, "maneuvering_target"), "particles": 500}
    rival = Rival("batched NumPy", [("plain_numpy", "rbpf")], least=5, aim=15)
    return Race("RBPF, 100 steps, N=500", "rbpf", arguments, [rival])


def _mpmc(folder: Path, count_in_words: str, count: int, particles: int) -> Race:
    data = _simulated(folder, f"{count_in_words}_sinusoids")
    arguments = {"data": data, "particles": particles, "count": count, "noise_var": 10**-0.5}
    rival = Rival("batched NumPy", [("plain_numpy", "mpmc")], least=5, aim=15)
    return Race(f"MPMC, {count_in_words} sinusoids, 20 iterations, N={particles}", "mpmc", arguments, [rival])


def _eis_mt(folder: Path) -> Race:
    arguments = {"data": _simulated(folder, "temperature", snapshots=5), "particles": 100}
    rival = Rival("scipy.optimize.minimize", [("plain_numpy", "eis_mt")], least=100, aim=300)
    return Race("EIS-MT, 7 sensors, 5 snapshots, N=100", "eis_mt", arguments, [rival])


def _resampling(scheme: str) -> Race:
    arguments = {"scheme": scheme, "count": 10**6}
    rival = Rival("particles", [("peer_particles", "resampler")], least=1, aim=2)
    return Race(f"{scheme.capitalize()} resampling, a million weights", "resampler", arguments, [rival])


def _ensemble(folder: Path, particles: int, radius: float, inflation: float) -> Race:
    """With DAPPER's own settings for 7 members, and with ours for 20. Neither side searches for them."""
    data = str(folder / "ring.npy")
    truth = build_job({"model": {"name": "lorenz96", "steps": 500}}).dataset(0).truth
    np.save(data, np.asarray(truth))
    arguments = {"data": data, "particles": particles, "radius": radius, "inflation": inflation}
    rivals = [
        Rival("DAPPER", [("peer_dapper", "letkf")], least=10, aim=30),
        Rival("DAPPER, one analysis for two variables", [("peer_dapper", "letkf_in_pairs")], least=5, aim=15),
    ]
    return Race(f"Localised ensemble filter, Lorenz-96, 500 steps, N={particles}", "letkf", arguments, rivals)


def races(folder: Path, returns_path: str | None) -> list[Race]:
    """Their data are written to the folder."""
    series = _simulated(folder, "stochastic_volatility")
    source, returns = _returns(folder, returns_path)
    return [
        *_volatility(series, particles=500),
        *_volatility(series, particles=10_000),
        *_epidemics(folder),
        _kalman(folder),
        _live_kalman(folder),
        _live_volatility(series),
        _exact_fit(folder, "VAR(2), 24 parameters", "var", _ECONOMY[:3]),
        _exact_fit(folder, "factor model, 14 parameters", "factor", _ECONOMY),
        _unscented(folder),
        _optimal(folder),
        _pmmh(source, returns),
        _learn(source, returns),
        _rbpf(folder),
        _mpmc(folder, "three", count=3, particles=600),
        _mpmc(folder, "ten", count=10, particles=900),
        _eis_mt(folder),
        _ensemble(folder, particles=7, radius=4, inflation=1.04),
        _ensemble(folder, particles=20, radius=5.5, inflation=1.02),
        *map(_resampling, ("systematic", "stratified", "residual", "multinomial")),
    ]
