"""One protocol per paper: a config goes in, and result rows come out."""

from capsjax.studies.registry import run_study, summarise

__all__ = ["run_study", "summarise"]
