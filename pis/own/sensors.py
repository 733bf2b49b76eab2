"""What a user's model says of where its variables lie, and of its sensors. The ensemble filters check the values."""

from typing import Any

from pis.core.errors import PisError

POSITIONS_AND_SENSORS = (
    "variable_positions",
    "observation_positions",
    "position_periods",
    "reading_sd",
    "p_working",
    "failure_mean",
    "failure_sd",
)


def has_sensors(inner: Any) -> bool:
    """Whether its readings' whole law follows from reading_sd."""
    has_other_law = hasattr(inner, "log_likelihood") or hasattr(inner, "observation_cov")
    return hasattr(inner, "reading_sd") and hasattr(inner, "observation_mean") and not has_other_law


def positions_and_sensors(original: Any) -> dict[str, Any]:
    """With the defaults of those that it leaves out."""
    members = {name: getattr(original, name) for name in POSITIONS_AND_SENSORS if hasattr(original, name)}
    if "variable_positions" in members:
        members.setdefault("observation_positions", members["variable_positions"])
        members.setdefault("position_periods", 0.0)
    if has_sensors(original) and ("p_working" in members) != ("failure_sd" in members):
        raise PisError(
            "Sensors that may fail need both p_working and failure_sd. The model has only one of them."
        )
    if "failure_sd" in members:
        members.setdefault("failure_mean", 0.0)
    return members
