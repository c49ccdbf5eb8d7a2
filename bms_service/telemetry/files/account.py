"""How a file was read, for each command to tell its user."""


class Account:
    """Filled in while the file is read."""

    def __init__(self) -> None:
        self.warnings: list[str] = []
        """What had to be assumed. Each is whole sentences that name the flag."""

    def lines(self) -> list[str]:
        return [f"Warning: {warning}" for warning in self.warnings]
