"""Models side by side."""

import pandas as pd

from capsjax.errors import listing


def comparison_summary(results: pd.DataFrame) -> str:
    """Mean and deviation over subjects in percent, for each model and condition."""
    conditions = [name for name in ("model", "pretrained", "repetitions") if name in results]
    accuracy = results.assign(accuracy=100 * results.accuracy).groupby(conditions).accuracy
    table = accuracy.agg(subjects="count", accuracy="mean", deviation="std").reset_index()
    text = table.to_string(index=False, float_format="{:.1f}".format, na_rep="")
    if failed := list(results.subject[results.accuracy.isna()].unique()):
        text += f"\n\nLeft out where training turned NaN: subject {listing(failed)}"
    return text
