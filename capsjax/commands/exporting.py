"""The command that writes a decoder for other programs: export."""

import logging
from argparse import Namespace

from capsjax import decoder as api

log = logging.getLogger(__name__)


def export(flags: Namespace) -> None:
    api.load(flags.decoder).export_onnx(flags.onnx, overwrite=flags.overwrite, effort=flags.effort)
    log.info("Wrote %s.", flags.onnx)
