"""The errors that programs may catch."""


class FormatError(ValueError):
    """Bytes that this release, or this model, cannot decode."""

    @classmethod
    def mismatch(cls) -> "FormatError":
        """The error for a chunk that is intact but does not decode to what was written."""
        return cls(
            "A chunk does not decode to what was written. The file is damaged, or its model's "
            "decoder has no reproducible arithmetic and computes differently here."
        )
