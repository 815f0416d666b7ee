"""A config for the top-5 paper's main comparison at its own width, cut to a few hours of a CPU.

    python launch/train.py --config=benchmarks/full_width.py --config.data.path=MYO25_DIR

It is `db2_top5` on myo25's first eight people, with fewer models. A covariance LDA ranks
the people on a held-out training trial, in place of eight more networks.
"""

from collections.abc import Sequence

from ml_collections import ConfigDict

from capsjax.config import load_config
from capsjax.studies import STUDIES, Experiment, Job, Stage, load_subjects, model_spec
from capsjax.studies.core.jobs import Accuracies
from capsjax.studies.core.models import ModelSpec
from capsjax.studies.core.pretraining import pretraining_job, ranked, ranking_job
from capsjax.studies.top5.segmentation import earliest_windows


def describe(config: ConfigDict) -> Experiment:
    subjects, windowing = load_subjects(config)
    main, lda = (model_spec(config, name, windowing) for name in (config.model.name, "lda_cov"))
    tuned, count = (
        main.with_recipe(tuned_layers=config.transfer.tuned_layers),
        config.transfer.sources,
    )
    ranking = {subject: ranking_job("ranking", lda, subject, 1.0) for subject in subjects}

    def pretraining(earlier: Accuracies) -> Sequence[Job]:
        sources, ratio = (
            list(ranked(ranking, earlier))[:count],
            config.transfer.pretrain_steps_ratio,
        )
        return [pretraining_job("pretrained", main, sources, ratio, "pooled")]

    def on_targets(name: str, model: ModelSpec, percent: int) -> Stage:
        def jobs(earlier: Accuracies) -> Sequence[Job]:
            return [
                Job(
                    f"{name}/{percent}/{target.label}",
                    model,
                    earliest_windows(target.train, percent, windowing),
                    target.test,
                    columns={"model": name, "percent": percent},
                    start="pretrained" if model is tuned else "",
                )
                for target in list(ranked(ranking, earlier))[count:]
            ]

        return Stage(name, jobs)

    stages = [Stage("Ranking", list(ranking.values())), Stage("Pretraining", pretraining)]
    stages += [on_targets("lda_cov", lda, percent) for percent in (25, 100)]
    stages += [on_targets("transfer", tuned, 25)]
    stages += [on_targets("scratch", main, percent) for percent in (25, 100)]
    return Experiment(subjects, stages)


STUDIES["full_width"] = describe


def get_config() -> ConfigDict:
    config = load_config("db2_top5:data=myo25", {"data.subjects": "1,2,3,4,5,6,7,8"})
    config.study, config.report = "full_width", False
    return config
