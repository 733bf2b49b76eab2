"""A run on real data in three plain sentences: was the sampling accurate, does the model fit, and what next."""

from dataclasses import dataclass

from pis.checks import form
from pis.checks.dimension import DIMENSION
from pis.core.findings import About, Finding

_FROM_THE_GROUND_UP = (About.SAMPLING, About.PARAMETERS, About.STATES, About.FORECAST)


@dataclass(frozen=True)
class Record:
    """What is known of a finished run."""

    findings: list[Finding]
    agreements: list[str]  # in words: the independent evidence that the sampling was accurate
    error_is_measured: bool  # false for a single replication of a sampler that cannot judge itself
    fit_level: str | None  # good, remark, bad or untested; None if it was not checked
    fit_fault: str
    remedy: str  # for a model that does not fit
    better_sampling: str  # for sampling that is doubted
    could_forecast: bool  # and was not asked to
    parts: tuple[About, ...] = ()  # which of parameters, states and forecast the answer has
    is_approximate: bool = False  # the sampler, whose replications can agree with each other and be wrong

    @property
    def doubts(self) -> list[Finding]:
        """First those on which most rests."""
        doubts = [finding for finding in self.findings if finding.doubts_sampling]
        return sorted(doubts, key=lambda finding: _FROM_THE_GROUND_UP.index(finding.about))

    @property
    def better_form(self) -> str:
        """The key that suits the data, if they plainly want another form of model."""
        return next((finding.way_out for finding in self.findings if finding.kind in form.KINDS), "")

    @property
    def is_accurate(self) -> bool:
        return not self.doubts


def verdict(record: Record) -> list[str]:
    return [f"Sampling: {_sampling(record)}.", f"Model: {_fit(record)}.", f"Next: {_next_step(record)}"]


def _sampling(record: Record) -> str:
    if not record.is_accurate:
        return f"{_doubted_parts(record)}; see the warnings"
    if record.is_approximate:
        return "; ".join(["approximate, with no lasting sign of a lost track", *record.agreements])
    if record.agreements:
        return f"accurate: {'; '.join(record.agreements)}"
    if record.error_is_measured:
        return "no sign of trouble"
    return "no sign of trouble, but one replication cannot measure its error"


def _doubted_parts(record: Record) -> str:
    doubted = list(dict.fromkeys(finding.about for finding in record.doubts))
    others = [part for part in record.parts if part not in doubted]
    if About.SAMPLING in doubted:
        return "not to be trusted"
    words = f"not to be trusted for {_named(doubted)}"
    if not others:
        return words
    if About.PARAMETERS in doubted:
        return f"{words}, and so for {_named(others)}"
    return f"{words}, but no sign of trouble in {_named(others)}"


def _named(parts: list[About]) -> str:
    return " and ".join(f"the {part}" for part in parts)


def _fit(record: Record) -> str:
    if record.fit_level is None:
        return "not checked, since this model or sampler gives no predictions of the data"
    if record.fit_level == "untested":
        return f"too few rows to tell whether it fits: {record.fit_fault}"
    if record.fit_level == "good" and record.better_form:
        return "passes its tests, but the data suggest another form; see the warnings"
    if record.fit_level == "good":
        return "fits: the data lie in its predictions as they should"
    if record.fit_level == "remark":
        return f"fits well enough, though {record.fit_fault}"
    if record.is_accurate and not record.is_approximate:
        return f"does not fit: {record.fit_fault}"
    if _doubts_parameters(record):
        return f"cannot be judged at parameters that are in doubt; at these, {record.fit_fault}"
    return f"does not fit: {record.fit_fault} (poor sampling can cause that too)"


def _doubts_parameters(record: Record) -> bool:
    """A good model fits badly at the wrong parameters, and is not to be blamed for the search that gave them."""
    return any(finding.about is About.PARAMETERS for finding in record.doubts)


def _better_sampling(record: Record) -> str:
    """A finding knows its own cure best. But where no parameters are learnt, particles=auto cures most at once."""
    for finding in record.doubts:
        is_particular = finding.about is not About.SAMPLING or About.PARAMETERS in record.parts
        if (is_particular or record.is_approximate) and finding.way_out:
            return finding.way_out
    return record.better_sampling


def _next_step(record: Record) -> str:
    if record.better_form:
        return record.better_form
    for finding in record.doubts:
        if finding.kind == DIMENSION:  # nothing else can be judged until that is cured
            return finding.way_out
    if record.fit_level == "bad" and not _doubts_parameters(record):
        return record.remedy
    if not record.is_accurate:
        return _better_sampling(record)
    if any(finding.about is About.CODE and finding.is_grave for finding in record.findings):
        return "Settle the warning about the model's code before you use the answer."
    if record.findings:
        return "Read the warnings, and then use the answer."
    if record.fit_level == "untested":
        return "Use the answer only if you trust the model on other grounds, or add rows."
    if record.could_forecast:
        return "Use the answer. forecast=10 predicts ten steps on."
    return "Use the answer."
