"""A study's trained models as decoders. The runner imports this only to export."""

import dataclasses
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from capsjax.data import Segment
from capsjax.decoder import Decoder, Training, fitting
from capsjax.decoder.adaptation.template import Template, noise_memory
from capsjax.decoder.state import DecoderState, Network
from capsjax.decoder.stateful import network as stateful
from capsjax.decoder.thresholds import Thresholds
from capsjax.studies.core.jobs import Job
from capsjax.studies.core.models import ModelSpec
from capsjax.training import Outcome


def export_decoder(
    folder: Path, job: Job, outcome: Outcome, pretrained: tuple[Template, ModelSpec] | None = None
) -> None:
    """Saves a job's model in `folder/subject_<label>`, unless a decoder is there already.

    A model of several people goes in `folder` itself. `pretrained` has their template, and the
    model as the study tunes it, which is how `calibrate` then will.
    """
    segments, member = job.unlabelled or job.training_sets()[0], outcome.member
    path = folder if pretrained else folder / f"subject_{segments[0].subject}"
    if not job.model.recipe or outcome.diverged or outcome.elsewhere or path.exists():
        return
    if pretrained:
        template, tuned = pretrained
        rate = member.learning_rate * tuned.learning_rate_ratio / job.model.learning_rate_ratio
        state = _without_weights(job.train, tuned, tuned.steps, rate).with_network(pretrained=True)
        # The noise replaces the sources' windows, so that the decoder can be shared.
        state = dataclasses.replace(state, memory=noise_memory(template, state.window))
    else:
        state = _without_weights(segments, job.model, member.steps, member.learning_rate)
        if job.mixes:
            state = state.with_network(to_template=job.mixes[segments[0].subject])
    Decoder(fitting.with_weights(state, outcome.variables)).save(path)


def export_stateful(
    path: Path, job: Job, outcome: Outcome, decoder_of: Callable[[stateful.Network], Any]
) -> None:
    """Saves the decoder of a job's CovLSTM at `path`, unless one is there already."""
    if not (outcome.diverged or outcome.elsewhere or path.exists()):
        spec, segments = job.model, job.scaled_by or job.training_sets()[0]
        network = stateful.Network.untrained(spec.model, spec.windowing, segments)
        decoder_of(network.with_weights(outcome)).save(path)


def _without_weights(
    segments: Sequence[Segment], model: ModelSpec, steps: int, rate: float
) -> DecoderState:
    recipe = model.recipe
    assert recipe is not None
    decay = recipe.weight_decay
    if recipe.optimiser != "adamw":  # a decoder tunes by AdamW, which another's rate may not suit
        rate, decay = Training.learning_rate, Training.weight_decay
    training = Training(steps, recipe.batch_size, rate, decay, recipe.settle_batches)
    network = Network(dict(model.settings), training, recipe.layer_rates)
    return fitting.new_state(segments, network, model.windowing, Thresholds())
