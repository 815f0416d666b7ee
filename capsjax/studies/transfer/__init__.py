"""Our transfer: pretraining on everyone, with their armbands aligned."""

from capsjax.studies.transfer.protocol import describe as describe
from capsjax.studies.transfer.report import REPORT as REPORT
