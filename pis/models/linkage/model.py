"""The LOD curve of a disease gene along a map of markers, by sequential imputation (Irwin, Cox and Kong 1994)."""

import math
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from pis.contract.derived import numbered
from pis.contract.model import BuiltIn, WithData
from pis.core.errors import PisError
from pis.core.settings import Count, Positive, Share, Whole, suggest
from pis.core.types import Array, Dataset, Estimate, Rng, Table, Yardstick
from pis.data.settings import DataSettings
from pis.models.linkage.exact import exact_linkage
from pis.models.linkage.loci import Disease, Pedigree, pedigrees_of
from pis.models.linkage.locus_pass import Curve, LocusPass
from pis.models.linkage.marker_map import MarkerMap, read_map
from pis.models.linkage.pedigree import read_pedigree
from pis.models.linkage.simulation import drop_genes

_ALLELE_COUNTS = [6, 7, 8]  # of the built-in markers, in turn


class Linkage(BuiltIn):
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
        named = self.order if isinstance(self.order, list) else []
        for name in named:
            if name not in known or named.count(name) > 1:
                raise PisError(
                    f"model.order has {name}, which is unknown or repeated. {suggest(name, known, 'Loci')}"
                )
        if self.anchor in self.marker_map.positions:
            raise PisError(f"model.disease_position={self.anchor} is on a marker. Move it between two.")

    @cached_property
    def files(self) -> dict[str, Any]:
        return {"model.map": self.map}

    @cached_property
    def marker_map(self) -> MarkerMap:
        if self.map:
            return read_map(Path(self.map).expanduser())
        counts = np.resize(_ALLELE_COUNTS, self.markers)
        laws: list[Array | None] = [np.full(count, 1 / count) for count in counts]
        return MarkerMap(numbered("m", self.markers), self.spacing * np.arange(self.markers), laws)

    @cached_property
    def anchor(self) -> float:
        """Where the disease is simulated, and processed if the order names it: by default mid-map, between markers."""
        if self.disease_position is not None:
            return float(self.disease_position)
        places = np.sort(self.marker_map.positions)
        edges = np.append(places, places[-1] + self.spacing)  # so that a lone marker has an interval too
        middle = (len(places) - 1) // 2
        return float(edges[middle] + edges[middle + 1]) / 2

    @property
    def disease(self) -> Disease:
        return Disease(self.anchor, self.disease_frequency, np.array(self.penetrances))

    @cached_property
    def lod_positions(self) -> Array:
        """The middles of lod_points equal parts of each interval, and of one spacing beyond each end."""
        places = np.sort(self.marker_map.positions)
        edges = np.concatenate([places[:1] - self.spacing, places, places[-1:] + self.spacing])
        offsets = np.outer(np.diff(edges), np.arange(self.lod_points) + 0.5) / self.lod_points
        return (edges[:-1, None] + offsets).ravel()

    @cached_property
    def variables(self) -> list[str]:
        return numbered("lod", len(self.lod_positions))

    def simulate(self, rng: Rng) -> Dataset:
        if any(law is None for law in self.marker_map.frequencies):
            raise PisError(
                "To simulate on model.map, give each marker's allele frequencies in it; "
                "or give a pedigree in data.path."
            )
        return drop_genes(self.sibships, self.untyped_generations, self.marker_map, self.disease, rng)

    def read(self, settings: DataSettings) -> Dataset:
        if settings.truth or settings.columns or settings.transform or settings.where:
            raise PisError(
                "A pedigree file takes no data.columns, data.transform, data.truth or data.where. Leave them out."
            )
        path = Path(str(settings.path)).expanduser()
        data = read_pedigree(path, self.marker_map.names, self.marker_map.skipped)
        data.notes += self.marker_map.notes
        if not self.map:
            data.notes.append(
                f"no model.map, so markers are taken as {self.spacing:g} cM apart, with equally frequent "
                "alleles"
            )
        return data

    @property
    def given_type(self) -> type:
        return LinkageProblem


class LinkageProblem(WithData):
    """Unrelated pedigrees are independent, so each is sampled by itself.

    If the order names the disease, that sample gives the curve in the disease's own interval, as in the source. It
    says little about the rest or about the markers alone, so a second sample without the disease gives those."""

    settings: Linkage
    prefers_resampling = True

    def __init__(self, settings: Linkage, data: Dataset) -> None:
        super().__init__(settings, data)
        self.pedigrees = pedigrees_of(data, settings.marker_map, settings.disease)
        places = settings.lod_positions
        markers = np.sort(settings.marker_map.positions)
        self.in_disease_interval = np.searchsorted(markers, places) == np.searchsorted(
            markers, settings.anchor
        )
        self.marker_passes = []
        self.disease_passes = []
        for pedigree in self.pedigrees:
            loci = self._order(pedigree)
            marker_loci = [locus for locus in loci if locus != pedigree.disease]
            self.marker_passes.append(LocusPass(pedigree, marker_loci, places))
            if pedigree.disease in loci:
                self.disease_passes.append(LocusPass(pedigree, loci, places[self.in_disease_interval]))

    def _first_loci(self, pedigree: Pedigree) -> list[int]:
        """Those that model.order chooses. The least likely marker says most."""
        order = self.settings.order
        if order == "map":
            return []
        if order == "most_informative_first":
            return [int(np.argmin(pedigree.single_locus[: pedigree.disease]))]
        names = [*self.settings.marker_map.names, "disease"]
        return [names.index(name) for name in order]

    def _order(self, pedigree: Pedigree) -> list[int]:
        """After the chosen loci, the rest follow outwards: a locus drawn between two others rarely fits both."""
        first = self._first_loci(pedigree)
        places = pedigree.positions
        centre = places[first[0]] if first else places[: pedigree.disease].min()
        rest = set(range(pedigree.disease)) - set(first)
        return first + sorted(rest, key=lambda locus: abs(places[locus] - centre))

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        exact = exact_linkage(self.pedigrees, self.settings.lod_positions)
        return Yardstick("exact enumeration" if exact else "", exact)

    def independent_parts(self) -> list[LocusPass]:
        return self.marker_passes + self.disease_passes

    def combine(self, parts: list[Estimate]) -> Estimate:
        """The LOD is a log-ratio of two means. Its variance sums each founding particle's squared effect on it."""
        curves: list[Curve] = [part.extra["curve"] for part in parts]
        marker_curves = curves[: len(self.marker_passes)]
        disease_curves = curves[len(self.marker_passes) :]
        log_joints = np.sum([curve.log_joints for curve in marker_curves], axis=0)
        variance = np.sum([(curve.joint_shares - curve.shares) ** 2 for curve in marker_curves], axis=(0, 2))
        if disease_curves:  # there the two means come from independent samples, so their variances add
            even = 1 / len(marker_curves[0].shares)
            of_joints = np.sum([(curve.joint_shares - even) ** 2 for curve in disease_curves], axis=(0, 2))
            of_markers = np.sum([(curve.shares - even) ** 2 for curve in marker_curves])
            variance[self.in_disease_interval] = of_joints + of_markers
            log_joints[self.in_disease_interval] = np.sum(
                [curve.log_joints for curve in disease_curves], axis=0
            )
        log_markers = sum(curve.log_mean for curve in marker_curves)
        log_affections = sum(pedigree.single_locus[pedigree.disease] for pedigree in self.pedigrees)
        lod = (log_joints - (log_markers + log_affections)) / math.log(10)
        error = np.sqrt(variance) / math.log(10)
        worst = min(parts, key=lambda part: part.metrics["ess"])
        return replace(worst, mean=lod[None], sd=error[None], quantiles=None, log_evidence=log_markers)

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
        if exact:
            curve["exact_lod"] = exact.mean[0]
        markers = {"label": self.settings.marker_map.names, "position": self.settings.marker_map.positions}
        return {"lod": curve, "markers": markers}
