"""The ways in which a solve can go wrong."""


class InputError(ValueError):
    """Bad input: the dotted key (or the file) at fault, and the cause."""

    def __init__(self, key: str, cause: str) -> None:
        super().__init__(key, cause)
        self.key = key
        self.cause = cause

    def __str__(self) -> str:
        # Control characters from a file must not reach the terminal.
        text = f"{self.key}: {self.cause}"
        return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


class Stopped(Exception):
    """The time limit was reached, or the user interrupted."""


class Failure(Exception):
    """One attempt did not work. The message gives the cause; another attempt may follow."""
