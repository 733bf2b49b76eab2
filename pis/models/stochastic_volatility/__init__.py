"""Returns whose log-variance is an autoregression. Stored configs name the model by this package."""

from pis.models.stochastic_volatility.model import StochasticVolatility

__all__ = ["StochasticVolatility"]
