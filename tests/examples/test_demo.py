import shlex

import pandas as pd

from capsjax.cli import main


def test_the_demo_shows_differences_and_ends_with_what_to_do(tmp_path, capsys):
    assert main(["train", "--config=demo_capsnet", f"--workdir={tmp_path}"]) == 0
    table, log = capsys.readouterr()
    assert "simulated" in table

    results = pd.read_csv(tmp_path / "results.csv")
    means = results.query("repetitions == 1").groupby(["model", "transfer"]).accuracy.mean()
    assert means["dilated_eff_caps", "aligned"] - 0.03 > means["dilated_eff_caps", "none"] > 0.5

    opening, command = log.splitlines()[-1].split(": ")
    assert f"{tmp_path / 'report.html'}." in opening and (tmp_path / "report.html").exists()
    assert main([*shlex.split(command)[1:], "--print-config"]) == 0
