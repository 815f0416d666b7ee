"""Capsule networks that decode hand gestures from surface EMG.

Nothing heavy is imported here, so that `capsjax --help` answers at once.
"""

from capsjax.errors import InputError

__version__ = "0.1.0"
__all__ = ["InputError", "__version__"]
