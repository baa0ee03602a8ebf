"""Text for people to read."""


class Summary(str):
    """Text that shows as it is at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return str, (str(self),)
