"""The errors that are shown to users as a message, without a traceback."""


class PisError(Exception):
    """A mistake in a config, a file or a model. The message names it and the way out."""


class NumericalError(PisError):
    """One replication broke down. It is recorded and counted, and the others go on."""


class ZeroWeightError(NumericalError):
    """No particle can explain the data. To a chain, that is a likelihood of zero."""


class ModelError(NumericalError):
    """A user's method returned NaN, which must never pass for a likelihood of zero."""


class WidthError(PisError):
    """The data have more or fewer columns than the model observes."""
