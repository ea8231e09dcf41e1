import pytest
import scipy.io
import yaml
from conftest import SMALL, frames, nmse_db, read_rows
from matplotlib.image import imread
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_amp as ua
from unfolded_amp.receivers import catalogue

COLUMNS = {
    "scheme", "detector", "slots", "trials", "errors", "pe", "pe_low", "pe_high", "p_miss",
    "p_false_alarm", "success_rate", "mse", "nmse_db", "mean_slots", "diverged",
}  # fmt: skip


def test_a_sweep_writes_its_table_plots_events_and_config(evaluate, tmp_path):
    printed = evaluate(
        *SMALL, "scheme=[1,turbo]", "scheme.iterations=30", "scheme.turbo.rounds=2",
        "slots=[4,20]", "trials=3", "seed=5", "output_dir=out",
    )  # fmt: skip
    out = tmp_path / "out"
    rows = read_rows(out / "results.csv")
    assert set(rows[0]) >= COLUMNS
    assert [row["detector"] for row in rows] == ["belief", "gain", ""] * 4
    assert "trials=2000" in printed
    assert "< " in printed  # no error at G = 20, shown as a bound

    frame = frames(3, 4, channel=ua.OneRingGrid(), seed=5)
    estimate = ua.receiver("spatial", iterations=30)(frame.received, frame.pilots)
    assert int(rows[2]["errors"]) == (estimate.active != frame.active).sum()
    assert float(rows[0]["nmse_db"]) == pytest.approx(nmse_db(estimate.channel, frame.channel))

    for name in ("pe", "mse"):
        assert (out / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        assert (out / f"{name}.pdf").read_bytes().startswith(b"%PDF")
    events = EventAccumulator(str(out / "tensorboard" / "spatial (belief)")).Reload()
    assert [event.step for event in events.Scalars("by_slots/pe")] == [4, 20]
    config = yaml.safe_load((out / "config.yaml").read_text())
    assert config["scheme"]["turbo"]["rounds"] == 2
    assert config["scheme"]["turbo"]["iterations"] == 30
    assert config["scheme"]["spatial"]["damping"] == 0.3
    assert config["versions"]["torch"]


def test_a_system_setting_can_be_swept(evaluate, tmp_path, no_pictures):
    evaluate(
        *SMALL, "scheme=1", "slots=20", "system.snr_db=[10,30]", "trials=4", "channel=one_ring"
    )
    (path,) = tmp_path.glob("outputs/spatial-*/results.csv")
    nmse = {float(row["snr_db"]): float(row["nmse_db"]) for row in read_rows(path)}
    assert nmse[10] - nmse[30] == pytest.approx(20, abs=2)


def test_diverged_trials_are_scored_and_counted(evaluate, tmp_path, no_pictures):
    unstable = "scheme.constants={onsager_scale:[0.01]}"
    evaluate(
        *SMALL, "scheme=1", unstable, "scheme.damping=0", "slots=4", "trials=5", "output_dir=."
    )
    row = read_rows(tmp_path / "results.csv")[0]
    assert (row["trials"], row["diverged"], row["errors"]) == ("5", "5", "20")
    assert float(row["nmse_db"]) == 0


def test_a_file_is_estimated_and_scored(evaluate, tmp_path):
    frame = frames()
    y, s, h = (tensor[0].permute(1, 2, 0).numpy() for tensor in frame[:3])
    scipy.io.savemat(tmp_path / "frame.mat", {"Y": y, "S": s, "H": h})
    printed = evaluate("scheme=turbo", "input=frame.mat", "output_dir=out")
    users = " ".join(str(user + 1) for user in frame.active[0].nonzero()[:, 0].tolist())
    assert f"4 active users, numbered from 1: {users}\n" in printed
    assert "0 missed, 0 false alarms" in printed
    saved = scipy.io.loadmat(tmp_path / "out" / "estimate.mat")
    assert saved["active"].ravel().tolist() == frame.active[0].tolist()
    assert abs(saved["channel"] - h).max() < 0.1 * abs(h).max()


@pytest.mark.parametrize("name", catalogue.options("scheme"))
def test_every_scheme_can_be_rebuilt_from_its_description(name):
    description = catalogue.describe(ua.receiver(name))
    assert catalogue.describe(catalogue.build(description)) == description


def test_plots_can_wait_and_can_fit_a_journal(evaluate, tmp_path):
    study = (*SMALL, "scheme=gsp", "slots=6", "trials=2", "output_dir=.")
    evaluate(*study, "plots=false")
    assert not list(tmp_path.glob("*.p*"))
    evaluate("redraw=true", "output_dir=.", "plot_width=column")
    assert imread(tmp_path / "pe.png").shape[1] == 3.5 * 200
    assert "older than its tables" in evaluate(*study, "plots=false", "trials=3")
    results = ua.read_results(tmp_path)
    page = results.plot(width="page")
    assert (page.get_figwidth(), page.axes[0].xaxis.label.get_fontsize()) == (7.16, 8)
    with pytest.raises(ua.InputError, match="did you mean 'column'"):
        results.plot(width="columns")
