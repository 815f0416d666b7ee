"""Transfer against training from scratch, paired by subject."""

import pandas as pd

from capsjax.errors import listing

TRANSFER_SUFFIX = "_transfer"


def transfer_summary(results: pd.DataFrame) -> str:
    """A table of mean accuracies in percent over the target subjects, and a few lines below it."""
    tuned = results.model.str.endswith(TRANSFER_SUFFIX)
    results = results.assign(
        training=tuned.map({False: "scratch", True: "transfer"}), accuracy=100 * results.accuracy
    )
    conditions = results[results.role == "target"].groupby(["segmentation", "percent"])
    table = pd.DataFrame(
        {"segmentation": segmentation, "percent": percent} | _compare(rows)
        for (segmentation, percent), rows in conditions
    )
    lines = [table.to_string(index=False)]

    whole = results[~tuned & (results.percent == 100)].drop_duplicates("subject").accuracy
    if whole.count() and (results.role == "source").any():
        lines.append(
            f"From scratch at 100%, all {whole.count()} subjects (sources too): {whole.mean():.1f}"
        )
    if failed := list(results.subject[results.accuracy.isna()].unique()):
        lines.append(f"Left out where the loss turned NaN: subject {listing(failed)}")
    return "\n\n".join(lines)


def _compare(rows: pd.DataFrame) -> dict[str, object]:
    paired = rows.pivot(index="subject", columns="training", values="accuracy").dropna()
    row = {"subjects": len(paired), **{name: f"{mean:.1f}" for name, mean in paired.mean().items()}}
    if "transfer" not in paired:
        return row
    gain = paired.transfer - paired.scratch
    return row | {"gain": f"{gain.mean():+.1f}", "helped": f"{(gain > 0).sum()} of {len(gain)}"}
