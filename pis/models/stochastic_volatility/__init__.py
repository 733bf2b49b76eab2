"""Returns whose log-variance is an autoregression. Stored configs name the model by this package."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pis.models.stochastic_volatility.model import StochasticVolatility

__all__ = ["StochasticVolatility"]


def __getattr__(name: str) -> Any:
    """Import late, since every report reads this package's plots, and needs no Numba."""
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pis.models.stochastic_volatility import model

    return getattr(model, name)
