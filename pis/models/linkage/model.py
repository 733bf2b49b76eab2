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
from pis.models.linkage.loci import Pedigree, pedigrees_of
from pis.models.linkage.locus_pass import Curve, LocusPass
from pis.models.linkage.pedigree import MarkerMap, read_map, read_pedigree
from pis.models.linkage.simulation import drop_genes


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
        for name in self.order if isinstance(self.order, list) else []:
            if name not in known or self.order.count(name) > 1:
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

    @cached_property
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
        data = read_pedigree(
            Path(str(settings.path)).expanduser(), self.marker_map.names, self.marker_map.skipped
        )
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
        self.pedigrees = pedigrees_of(settings, data)
        places, markers = settings.lod_positions, np.sort(settings.marker_map.positions)
        self.near = np.searchsorted(markers, places) == np.searchsorted(markers, settings.anchor)
        orders = [(pedigree, self._order(pedigree)) for pedigree in self.pedigrees]
        self.passes = [
            LocusPass(pedigree, [locus for locus in loci if locus != pedigree.disease], places)
            for pedigree, loci in orders
        ]
        self.passes += [
            LocusPass(pedigree, loci, places[self.near])
            for pedigree, loci in orders
            if pedigree.disease in loci
        ]

    def _order(self, pedigree: Pedigree) -> list[int]:
        """After the chosen loci, the rest follow outwards: a locus drawn between two others rarely fits both."""
        order, names = self.settings.order, [*self.settings.marker_map.names, "disease"]
        places, markers = pedigree.positions, range(pedigree.disease)
        if order == "most_informative_first":
            first = [min(markers, key=lambda locus: pedigree.single_locus[locus])]
        else:
            first = [] if order == "map" else [names.index(name) for name in order]
        centre = places[first[0]] if first else places[:-1].min()
        return first + sorted(set(markers) - set(first), key=lambda locus: abs(places[locus] - centre))

    def yardstick(self, data: Dataset, rng: Rng) -> Yardstick:
        exact = exact_linkage(self.pedigrees, self.settings.lod_positions)
        return Yardstick("exact enumeration" if exact else "", exact)

    def independent_parts(self) -> list[LocusPass]:
        return self.passes

    def combine(self, parts: list[Estimate]) -> Estimate:
        curves: list[Curve] = [part.extra["curve"] for part in parts]
        plain, early = curves[: len(self.pedigrees)], curves[len(self.pedigrees) :]
        log_joints = np.sum([curve.log_joints for curve in plain], axis=0)
        variance = np.sum([(curve.joint_shares - curve.shares) ** 2 for curve in plain], axis=(0, 2))
        if early:
            even = 1 / len(plain[0].shares)
            log_joints[self.near] = np.sum([curve.log_joints for curve in early], axis=0)
            variance[self.near] = np.sum([(curve.joint_shares - even) ** 2 for curve in early], axis=(0, 2))
            variance[self.near] += np.sum([(curve.shares - even) ** 2 for curve in plain])
        log_markers = sum(curve.log_mean for curve in plain)
        unlinked = log_markers + sum(pedigree.single_locus[-1] for pedigree in self.pedigrees)
        worst = min(parts, key=lambda part: part.metrics["ess"])
        lod, error = (log_joints - unlinked) / math.log(10), np.sqrt(variance) / math.log(10)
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
        markers = {"label": self.settings.marker_map.names, "position": self.settings.marker_map.positions}
        return {"lod": curve | ({"exact_lod": exact.mean[0]} if exact else {}), "markers": markers}
