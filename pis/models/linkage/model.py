"""Each particle draws the meioses at one locus after another, given the data there and the loci already drawn.

The LOD curve reweights that one sample: at each position, a particle's weight is multiplied by the exact
probability of the affections given its meioses at the flanking markers.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple

import numpy as np
from pydantic import Field

from pis.core.errors import PisError
from pis.core.settings import Count, Positive, Settings, Share, Whole, suggest
from pis.core.types import Array, Dataset, Estimate, FinalParticles, Rng, Table
from pis.core.weights import normalise
from pis.data.settings import DataSettings
from pis.models.linkage.loci import Pedigree, pedigrees_of
from pis.models.linkage.pedigree import MarkerMap, read_map, read_pedigree
from pis.models.linkage.simulation import drop_genes
from pis.models.parts import WithData, numbered


class Linkage(Settings):
    map: str | None
    order: Literal["map", "most_informative_first"] | list[str]
    disease_position: float | None
    disease_frequency: Annotated[float, Field(gt=0, lt=1)]
    penetrances: tuple[Share, Share, Share]
    lod_points: Count
    markers: Count
    spacing: Positive
    sibships: Annotated[list[Annotated[list[Count], Field(min_length=1)]], Field(min_length=1)]
    untyped_generations: Whole

    def model_post_init(self, _: object) -> None:
        known = [*self.marker_map.names, "disease"]
        for name in self.order if isinstance(self.order, list) else []:
            if name not in known or self.order.count(name) > 1:
                raise PisError(
                    f"model.order has {name}, which is unknown or repeated. {suggest(name, known, 'Loci')}"
                )
        if self.anchor in self.marker_map.positions:
            raise PisError(f"model.disease_position={self.anchor} is on a marker. Move it between two.")

    @property
    def files(self) -> dict[str, Any]:
        return {"model.map": self.map}

    @cached_property
    def marker_map(self) -> MarkerMap:
        if self.map:
            return read_map(Path(self.map).expanduser())
        laws: list[Array | None] = [np.full(6 + k % 3, 1 / (6 + k % 3)) for k in range(self.markers)]
        return MarkerMap(numbered("m", self.markers), self.spacing * np.arange(self.markers), laws)

    @cached_property
    def anchor(self) -> float:
        """Where the disease is simulated, and processed if the order names it: by default mid-map, between markers."""
        places = np.sort(self.marker_map.positions)
        middle = np.append(places, places[-1] + self.spacing)[(len(places) - 1) // 2 :][:2].mean()
        return float(middle if self.disease_position is None else self.disease_position)

    @cached_property
    def lod_positions(self) -> Array:
        """The middles of lod_points equal parts of each interval, and of one spacing beyond each end."""
        places = np.sort(self.marker_map.positions)
        edges = np.concatenate([places[:1] - self.spacing, places, places[-1:] + self.spacing])
        return (
            edges[:-1, None] + np.diff(edges)[:, None] * (np.arange(self.lod_points) + 0.5) / self.lod_points
        ).ravel()

    @property
    def variables(self) -> list[str]:
        return numbered("lod", len(self.lod_positions))

    def simulate(self, rng: Rng) -> Dataset:
        if any(law is None for law in self.marker_map.frequencies):
            raise PisError(
                "To simulate on model.map, give each marker's allele frequencies in it; "
                "or give a pedigree in data.path."
            )
        disease = self.anchor, self.disease_frequency, np.array(self.penetrances)
        return drop_genes(self.sibships, self.untyped_generations, self.marker_map, disease, rng)

    def read(self, settings: DataSettings) -> Dataset:
        if settings.truth or settings.columns or settings.transform:
            raise PisError(
                "A pedigree file takes no data.columns, data.transform or data.truth. Leave them out."
            )
        data = read_pedigree(Path(str(settings.path)).expanduser(), self.marker_map.names)
        if not self.map:
            data.notes.append(
                f"no model.map, so markers are taken as {self.spacing:g} cM apart, with equally frequent "
                "alleles"
            )
        return data

    def given(self, data: Dataset) -> "LinkageProblem":
        return LinkageProblem(self, data)

    @property
    def given_type(self) -> type:
        return LinkageProblem


@dataclass
class _Pass:
    """One pedigree's loci in one order. In the state it has a row for its log-weight, then each locus's meioses."""

    pedigree: Pedigree
    loci: list[int]
    first: int

    def rows(self, k: int) -> slice:
        start = self.first + 1 + k * self.pedigree.meioses
        return slice(start, start + self.pedigree.meioses)

    def drawn(self, state: Array, count: int, disease: bool = True) -> dict[float, Array]:
        """The meioses (n, meioses) of the first `count` loci, by position."""
        kept = [k for k in range(count) if disease or self.loci[k] != self.pedigree.disease]
        return {self.pedigree.positions[self.loci[k]]: state[self.rows(k)].T for k in kept}


class _Curve(NamedTuple):
    """From one weighted sample: log-likelihoods, and each founding particle's share in them."""

    log_mean: float
    shares: Array
    log_joints: Array  # with the disease at each position
    joint_shares: Array


def _log_mean_and_shares(log_weights: Array, origins: Array) -> tuple[float, Array]:
    """Particles of one origin are not independent, so errors are judged on their summed weights (Chan and Lai 2013)."""
    if not (log_weights > -np.inf).any():
        return -math.inf, np.full(len(log_weights), np.nan)
    weights, log_mean, _ = normalise(log_weights)
    return log_mean, np.bincount(origins, weights, len(weights))


class LinkageProblem(WithData):
    """The state's first row is each particle's origin. If the order names the disease, that sample gives the curve
    in the disease's own interval, as in the source. It says little about the rest or about the markers alone, so a
    spare pass without the disease gives those."""

    reported = 0

    def __init__(self, settings: Linkage, data: Dataset) -> None:
        super().__init__(settings, data)
        self.pedigrees = pedigrees_of(settings, data)
        self.passes: list[_Pass] = []
        self.spare_passes: list[_Pass] = []
        self.height = 1
        self.prefers_resampling = len(self.pedigrees) == 1  # several do better with weights of their own
        for pedigree in self.pedigrees:
            loci = self._order(pedigree)
            self._add_pass(self.passes, pedigree, loci)
            if pedigree.disease in loci:
                self._add_pass(
                    self.spare_passes, pedigree, [locus for locus in loci if locus != pedigree.disease]
                )

    def _add_pass(self, passes: list[_Pass], pedigree: Pedigree, loci: list[int]) -> None:
        passes.append(_Pass(pedigree, loci, self.height))
        self.height += 1 + len(loci) * pedigree.meioses

    def _order(self, pedigree: Pedigree) -> list[int]:
        """Markers that a list leaves out follow it in map order."""
        order, names = self.settings.order, [*self.settings.marker_map.names, "disease"]
        by_position = np.argsort(pedigree.positions[:-1]).tolist()
        if order == "most_informative_first":
            return sorted(by_position, key=lambda locus: pedigree.single_locus[locus])
        listed = [] if order == "map" else [names.index(name) for name in order]
        return listed + [locus for locus in by_position if locus not in listed]

    @property
    def floats_a_particle(self) -> float:
        return 3 * self.height

    def related_people(self) -> list[Pedigree]:
        return self.pedigrees

    def sequence(self) -> Array:
        return np.arange(len(self.passes[0].loci), dtype=float)[:, None]

    def start_particles(self, n: int, rng: Rng) -> Array:
        return np.vstack([np.arange(n), np.zeros((self.height - 1, n))])

    def advance_particles(self, y: Array, state: Array, t: int, rng: Rng) -> Array:
        totals = [each.first for each in self.passes]
        before = state[totals].sum(axis=0)
        for each in self.passes + self.spare_passes:
            if t <= len(each.loci):
                scores, meioses = each.pedigree.draw(
                    each.loci[t - 1], each.drawn(state, t - 1), state.shape[1], rng
                )
                state[each.first] += scores
                state[each.rows(t - 1)] = meioses.T
        return state[totals].sum(axis=0) - before

    def _log_ratios(self, each: _Pass, state: Array, places: Array) -> Array:
        """(places, n): the log of the factor that moves a particle's target to the disease at each place."""
        pedigree, markers = each.pedigree, each.drawn(state, len(each.loci), disease=False)
        scores = np.array([pedigree.affection_scores(place, markers) for place in places])
        return scores - (
            pedigree.affection_scores(self.settings.anchor, markers) if pedigree.disease in each.loci else 0.0
        )

    def _curves(
        self, passes: list[_Pass], places: Array, final: FinalParticles, log_evidence: float
    ) -> list[_Curve]:
        """Unrelated pedigrees are independent, so unless they were resampled together each has its own weights."""
        state, origins, curves = final.state, final.state[0].astype(int), []
        carried = np.log(len(origins) * final.weights) if final.resampled else 0.0
        groups = [([each], state[each.first] + carried) for each in passes]
        if final.resampled and passes is self.passes:
            groups = [(passes, carried + log_evidence)]
        for members, log_weights in groups:
            log_ratios = np.sum([self._log_ratios(each, state, places) for each in members], axis=0)
            log_joints, shares = zip(
                *(_log_mean_and_shares(log_weights + row, origins) for row in log_ratios), strict=True
            )
            curves.append(
                _Curve(*_log_mean_and_shares(log_weights, origins), np.array(log_joints), np.array(shares))
            )
        return curves

    def finish(self, final: FinalParticles, estimate: Estimate) -> None:
        places, markers, evidence = (
            self.settings.lod_positions,
            np.sort(self.settings.marker_map.positions),
            estimate.log_evidence or 0.0,
        )
        plain = used = self._curves(self.spare_passes or self.passes, places, final, evidence)
        log_joints = np.sum([curve.log_joints for curve in plain], axis=0)
        variance = np.sum([(curve.joint_shares - curve.shares) ** 2 for curve in plain], axis=(0, 2))
        if self.spare_passes:
            near = np.searchsorted(markers, places) == np.searchsorted(markers, self.settings.anchor)
            used, even = self._curves(self.passes, places[near], final, evidence), 1 / len(final.weights)
            log_joints[near] = np.sum([curve.log_joints for curve in used], axis=0)
            variance[near] = np.sum([(curve.joint_shares - even) ** 2 for curve in used], axis=(0, 2))
            variance[near] += np.sum([(curve.shares - even) ** 2 for curve in plain])
        estimate.log_evidence = sum(curve.log_mean for curve in plain)
        unlinked = estimate.log_evidence + sum(pedigree.single_locus[-1] for pedigree in self.pedigrees)
        estimate.mean, estimate.sd = (
            (log_joints - unlinked)[None] / math.log(10),
            np.sqrt(variance)[None] / math.log(10),
        )
        estimate.quantiles, estimate.metrics["ess"] = (
            None,
            min(1 / float(curve.shares @ curve.shares) for curve in used),
        )

    def metrics(self, data: Dataset, estimate: Estimate) -> dict[str, float]:
        return {
            "max_lod": estimate.mean.max(),
            "max_lod_position": self.settings.lod_positions[estimate.mean.argmax()],
        }

    def tables(self, data: Dataset, estimate: Estimate, exact: Estimate | None) -> dict[str, Table]:
        curve = {
            "position": self.settings.lod_positions,
            "lod": estimate.mean[0],
            "std_error": estimate.sd[0],
        }
        markers = {"label": self.settings.marker_map.names, "position": self.settings.marker_map.positions}
        return {"lod": curve | ({"exact_lod": exact.mean[0]} if exact else {}), "markers": markers}
