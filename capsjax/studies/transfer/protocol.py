"""How few repetitions a new person needs: from scratch, by the paper's recipe, or aligned.

A target is aligned and tuned by their first training repetitions alone, and is never a source of
the model that they start from.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from ml_collections import ConfigDict

from capsjax.data.selection import choose_subjects
from capsjax.data.splits import by_repetition
from capsjax.data.subjects import Subject
from capsjax.decoder.adaptation.alignment import Matrix
from capsjax.decoder.adaptation.template import Template, fit_template, measure, mix_to
from capsjax.errors import InputError, unknown
from capsjax.studies.core.export import export_decoder
from capsjax.studies.core.jobs import Accuracies, Experiment, Job, Stage
from capsjax.studies.core.loading import load_subjects
from capsjax.studies.core.models import ModelSpec, model_spec, unfitted_model
from capsjax.studies.core.pretraining import (
    FIRST_BLOCKS,
    pretraining_job,
    ranked,
    ranking_job,
    tuning_only,
)
from capsjax.studies.core.sweep import require_positive
from capsjax.studies.transfer import METHODS
from capsjax.windowing import Windowing

Mixes = Mapping[Subject, Matrix]

_RATIOS = ("top5.ranking_steps", "top5.pretrain_steps", "aligned.pretrain_steps")


@dataclass(frozen=True, eq=False)
class _Fold:
    """Who is pretrained on, and who is tested. A target is listed for each training set."""

    name: str
    sources: Sequence[Subject]
    targets: Sequence[Subject]


def describe(config: ConfigDict) -> Experiment:
    _check(config)
    subjects, windowing = load_subjects(config)
    transfer, methods = config.transfer, config.transfer.methods
    folds = _folds(subjects, transfer, with_sources=set(methods) != {"none"}, export=config.export)
    alignment = functools.cache(functools.partial(_alignment, windowing))
    stages = []
    for name in dict.fromkeys(config.models):
        model = model_spec(config, name, windowing)
        has_layers = bool(Job("", model, subjects[0].train).parameters())
        if "none" in methods or not has_layers:
            jobs = [_target_job(model, "none", fold, t) for fold in folds for t in fold.targets]
            stages.append(Stage(f"{name} from scratch", jobs, typical=True))
        if "top5" in methods and has_layers:
            stages += _top5(model, [fold for fold in folds if fold.targets], transfer.top5)
        if "aligned" in methods and has_layers:
            stages += _aligned(model, folds, alignment, transfer.aligned)
    return Experiment(subjects, stages)


def _check(config: ConfigDict) -> None:
    for name in config.models or [""]:
        unfitted_model(config, name)
    for method in config.transfer.methods or [""]:
        if method not in METHODS:
            raise unknown("transfer method", method, METHODS)
    if min(config.transfer.repetitions, default=0) < 1:
        raise InputError("--config.transfer.repetitions needs numbers from 1.")
    ratios = (*_RATIOS, "aligned.tune_steps", "aligned.tune_rate")
    require_positive(config, "transfer.top5.sources", *(f"transfer.{r}_ratio" for r in ratios))
    for section in ("train", "train_on_signal"):
        require_positive(config, f"{section}.steps", f"{section}.learning_rate")


def _folds(
    subjects: Sequence[Subject], transfer: ConfigDict, with_sources: bool, export: bool
) -> list[_Fold]:
    labels = [subject.label for subject in subjects]
    count = min(transfer.folds or len(labels), len(labels))
    groups = {f"fold_{n + 1}": labels[n::count] for n in range(count)}
    if transfer.targets:
        groups = {"sources": list(choose_subjects(transfer.targets, labels, "this run"))}
    # One source with NaN samples would spoil everyone's pretrained model.
    usable = [s for s in subjects if all(np.isfinite(each.signal).all() for each in s.train)]
    if with_sources and any(all(s.label in group for s in usable) for group in groups.values()):
        raise InputError(
            "Transfer needs people to pretrain on; select more subjects, fewer"
            " --config.transfer.targets, or two or more --config.transfer.folds."
        )
    if export and not transfer.targets:  # each fold's model lacks someone, so one more is trained
        groups["everyone"] = []
    folds = []
    for name, tested in groups.items():
        targets = [
            replace(subject, train=[s for group in repetitions[:kept] for s in group])
            for kept in sorted(set(transfer.repetitions))
            for subject in subjects
            if subject.label in tested and len(repetitions := by_repetition(subject.train)) >= kept
        ]
        sources = [subject for subject in usable if subject.label not in tested]
        folds.append(_Fold(name, sources, targets))
    if not any(fold.targets for fold in folds):
        raise InputError(
            "No target has that many training repetitions; lower transfer.repetitions."
        )
    return folds


def _target_job(model: ModelSpec, method: str, fold: _Fold, target: Subject) -> Job:
    count = len(by_repetition(target.train))
    has_most = target is [other for other in fold.targets if other.label == target.label][-1]
    return Job(
        f"{model.name}/{method}/repetitions_{count}/subject_{target.label}",
        model,
        target.train,
        target.test,
        {"transfer": method, "repetitions": count},
        start="" if method == "none" else f"{model.name}/{method}/{fold.name}",
        export=f"{model.name}/{method}" if has_most else "",
    )


def _top5(model: ModelSpec, folds: Sequence[_Fold], settings: ConfigDict) -> list[Stage]:
    """The paper's recipe: the best sources, pooled as they are, and only the first layers tuned."""
    ranking = {
        source: ranking_job(f"{model.name}/ranking", model, source, settings.ranking_steps_ratio)
        for fold in folds
        for source in fold.sources
    }

    def pretraining(earlier: Accuracies) -> list[Job]:
        jobs, ratio = [], settings.pretrain_steps_ratio
        for fold in folds:
            best = list(ranked({s: ranking[s] for s in fold.sources}, earlier))[: settings.sources]
            name = f"{model.name}/top5/{fold.name}"
            jobs.append(pretraining_job(name, model, best, ratio, fold.name))
        return jobs

    layers = settings.tuned_layers.get(model.name, FIRST_BLOCKS)
    tuned = tuning_only(
        model, layers, folds[0].targets[0], f"transfer.top5.tuned_layers.{model.name}"
    )
    jobs = [_target_job(tuned, "top5", fold, t) for fold in folds for t in fold.targets]
    return [
        Stage(f"{model.name}, ranking", list(ranking.values())),
        Stage(f"{model.name}, pretraining on the top five", pretraining),
        Stage(f"{model.name}, tuning the first layers", jobs),
    ]


def _alignment(windowing: Windowing, fold: _Fold) -> tuple[Template, Mixes]:
    """The sources' template, and the mix that takes each source and each target to it."""
    rings = fold.sources[0].train[0].layout.rings
    people = {each: measure(each.train, windowing) for each in (*fold.sources, *fold.targets)}
    template = fit_template([people[source] for source in fold.sources], rings)
    if windowing.envelope:  # whose levels no mix of channels would keep
        return template, dict.fromkeys(people, np.eye(template.means.shape[1], dtype=np.float32))
    return template, {each: mix_to(template, person, rings) for each, person in people.items()}


def _aligned(
    model: ModelSpec,
    folds: Sequence[_Fold],
    alignment: Callable[[_Fold], tuple[Template, Mixes]],
    settings: ConfigDict,
) -> list[Stage]:
    tuned = replace(
        model.with_recipe(layer_rates=tuple(settings.layer_rates.get(model.name, {}).items())),
        steps=model.steps_times(settings.tune_steps_ratio),
        learning_rate_ratio=settings.tune_rate_ratio * model.learning_rate_ratio,
    )
    pretraining, tuning = [], []
    for fold in folds:
        template, mixes = alignment(fold)
        name, ratio = f"{model.name}/aligned/{fold.name}", settings.pretrain_steps_ratio
        job = replace(
            pretraining_job(name, model, fold.sources, ratio, fold.name),
            mixes={source.label: mixes[source] for source in fold.sources},
            episodes=model.model.has_capsules,
            export="" if fold.name.startswith("fold") else f"{model.name}/pretrained",
            save=functools.partial(export_decoder, pretrained=(template, tuned)),
        )
        pretraining.append(job)
        for target in fold.targets:
            job = _target_job(tuned, "aligned", fold, target)
            tuning.append(replace(job, mixes={target.label: mixes[target]}))
    return [
        Stage(f"{model.name}, pretraining on everyone", pretraining),
        Stage(f"{model.name}, tuning", tuning),
    ]
