"""Exceptions from a user's code, by what they can mean to a learner that is trying parameters."""

from pis.core.errors import PisError


class CodeError(PisError):
    """A user's code raised. Unless it is of a kind below, no choice of parameters excuses that."""


class DomainError(CodeError):
    """Its arithmetic failed, which may be the parameters' fault or the code's."""


class RefusedError(CodeError):
    """It raised on purpose, or met a matrix that has no factor."""
