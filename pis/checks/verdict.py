"""A run on real data in three plain sentences: was the sampling accurate, does the model fit, and what next."""

from dataclasses import dataclass

from pis.core.findings import About, Finding


@dataclass(frozen=True)
class Record:
    """What is known of a finished run."""

    findings: list[Finding]
    agreements: list[str]  # in words: the independent evidence that the sampling was accurate
    error_is_measured: bool  # false for a single replication of a sampler that cannot judge itself
    fit_level: str | None  # good, remark or bad; None if it was not checked
    fit_fault: str
    remedy: str  # for a model that does not fit
    better_sampling: str  # for sampling that is doubted
    could_forecast: bool  # and was not asked to

    @property
    def is_accurate(self) -> bool:
        return not any(finding.doubts_sampling for finding in self.findings)


def verdict(record: Record) -> list[str]:
    return [f"Sampling: {_sampling(record)}.", f"Model: {_fit(record)}.", f"Next: {_next_step(record)}"]


def _sampling(record: Record) -> str:
    if not record.is_accurate:
        return "not to be trusted; see the warnings"
    if record.agreements:
        return f"accurate: {', and '.join(record.agreements)}"
    if record.error_is_measured:
        return "no sign of trouble"
    return "no sign of trouble, but one replication cannot measure its error"


def _fit(record: Record) -> str:
    if record.fit_level is None:
        return "not checked, since this model or sampler gives no predictions of the data"
    if record.fit_level == "good":
        return "fits: the data lie in its predictions as they should"
    if record.fit_level == "remark":
        return f"fits well enough, though {record.fit_fault}"
    if record.is_accurate:
        return f"does not fit: {record.fit_fault}"
    return f"does not fit: {record.fit_fault} (poor sampling can cause that too)"


def _next_step(record: Record) -> str:
    if record.fit_level == "bad":
        return record.remedy
    if not record.is_accurate:
        return record.better_sampling
    if any(finding.about is About.CODE and finding.is_grave for finding in record.findings):
        return "Settle the warning about the model's code before you use the answer."
    if record.findings:
        return "Read the warnings, and then use the answer."
    if record.could_forecast:
        return "Use the answer. forecast=10 predicts ten steps on."
    return "Use the answer."
