"""Errors that users read. Each message says where, what, and the remedy."""


class InputError(ValueError):
    """Bad usage, config or input: exit status 2."""


class Failure(RuntimeError):
    """The job could not be done: exit status 1."""


class Refused(Exception):
    """A command was not carried out; the message goes into its `ack`."""
