"""Any models over many datasets, each under one fixed protocol."""

from capsjax.studies.benchmark.protocol import describe as describe
from capsjax.studies.benchmark.report import REPORT as REPORT
