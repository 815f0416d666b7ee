"""A study's trained models as decoders, in `decoders/<model>/subject_<label>` of its folder."""

from collections.abc import Mapping, Sequence
from typing import Any

from capsjax.data import Segment
from capsjax.decoder import Decoder, fitting
from capsjax.decoder.parts import Training
from capsjax.studies.windowing import Windowing
from capsjax.studies.workdir import Workdir
from capsjax.training import Outcome, Recipe


def export_decoder(
    workdir: Workdir,
    name: str,
    model: Mapping[str, Any],
    recipe: Recipe,
    windowing: Windowing,
    train: Sequence[Segment],
    outcome: Outcome,
) -> None:
    """`train` holds the segments that the z-score was fitted to. A decoder there is kept."""
    path = workdir.path / "decoders" / name / f"subject_{train[0].subject}"
    if outcome.diverged or path.exists():
        return
    member = outcome.member
    training = Training(
        member.steps,
        recipe.batch_size,
        member.learning_rate,
        recipe.weight_decay,
        recipe.settle_batches,
    )
    parts = fitting.untrained(
        train,
        model,
        training,
        windowing.classes,
        windowing.names,
        windowing.window,
        windowing.hop,
        windowing.rectify,
    )
    Decoder(fitting.with_weights(parts, outcome.variables)).save(path)
