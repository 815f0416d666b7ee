"""One protocol per paper: a config goes in, and result rows come out."""

from capsjax.studies.reports import write_report
from capsjax.studies.running import run_study, summarise

__all__ = ["run_study", "summarise", "write_report"]
