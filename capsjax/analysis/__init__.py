"""From predictions to figures."""

from capsjax.analysis.metrics import accuracy_row, decide

__all__ = ["accuracy_row", "decide"]
