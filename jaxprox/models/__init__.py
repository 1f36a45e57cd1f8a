"""Problems with a structure of their own, stated in their own terms."""

__all__: list[str] = []
