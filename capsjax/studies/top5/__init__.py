"""Dilated Efficient CapsNet with top-5 transfer (Tyacke et al., 2022)."""

from capsjax.studies.top5.protocol import describe as describe
from capsjax.studies.top5.report import REPORT as REPORT
