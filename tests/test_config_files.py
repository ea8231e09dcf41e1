"""Config files as people save them."""

import shutil

import pytest
from conftest import ROOT, SMALL

import unfolded_amp as ua
from unfolded_amp.cli import evaluate as entry_point
from unfolded_amp.cli import train
from unfolded_amp.cli.sweep import sweep_arguments

BODY = "_target_: unfolded_amp.receivers.turbo.Turbo\nrounds: 2  # Zoë's choice\n"
HEADED = f"# @package scheme.mine\n{BODY}"


@pytest.fixture
def asked(evaluate, monkeypatch):
    """The arguments that a command gives `ua.sweep`."""
    calls = []
    monkeypatch.setattr(entry_point, "run_sweep", lambda c: calls.append(sweep_arguments(c)))
    return lambda *keys: (evaluate(*keys), calls[-1])[1]


@pytest.mark.parametrize(
    "content",
    [
        *(HEADED.encode(name) for name in ("utf-8-sig", "utf-16")),
        HEADED.replace("\n", "\r\n").encode("utf-8-sig"),
        f"---\n{HEADED}".encode(),
        f"# {'A long remark. ' * 60}\n\n{HEADED}".encode(),
        BODY.encode(),
    ],
    ids=range(6),
)
def test_a_scheme_of_ones_own(asked, tmp_path, content):
    (tmp_path / "scheme").mkdir()
    (tmp_path / "scheme" / "mine.yaml").write_bytes(content)
    schemes = asked(f"--config-dir={tmp_path}", "scheme=[mine,turbo]")["scheme"]
    assert {name: each.settings.rounds for name, each in schemes.items()} == {
        "mine": 2,
        "turbo": 10,
    }


@pytest.mark.parametrize(
    "study",
    [
        "defaults:\n  - evaluate\n  - override scheme: ep\n  - override channel: one_ring\n",
        "defaults:\n  - evaluate\n  - _self_\n  - override /scheme: [ep]\nchannel: one_ring\n",
        "defaults:\n  - scheme: ep\n  - channel: one_ring\n",
        "\ufeffscheme: ep\r\nchannel: one_ring\r\n",
    ],
)
@pytest.mark.parametrize(
    "flags",
    [
        "--config-dir=studies --config-name=study",
        "--config-path studies -cn study.yaml",
        "--config-name studies/study.yaml",
    ],
)
def test_a_study_file_chooses_its_scheme(asked, tmp_path, study, flags):
    (tmp_path / "studies").mkdir()
    (tmp_path / "studies" / "study.yaml").write_text(f"{study}trials: 3\n", encoding="utf-8")
    arguments = asked(*flags.split(), "scheme.iterations=7")
    assert (list(arguments["scheme"]), list(arguments["channel"])) == (["ep"], ["one_ring"])
    assert (arguments["trials"], arguments["scheme"]["ep"].settings.iterations) == (3, 7)
    assert list(asked("scheme=1", *flags.split())["scheme"]) == ["spatial"]


def test_turbo_is_the_default_only_where_nothing_is_chosen(asked, tmp_path):
    (tmp_path / "study.yaml").write_text("scheme: {rounds: 3}")
    assert asked("-cn", "study")["scheme"]["turbo"].settings.rounds == 3
    checkpoint = ROOT / "tests" / "data" / "format1" / "best.ckpt"
    (tmp_path / "study.yaml").write_text(f"checkpoint: '{checkpoint}'\nsystem: {{users: 77}}")
    arguments = asked("-cn", "study")
    assert list(arguments["scheme"]) == ["trained", "untrained"]
    assert (arguments["system"]["users"], arguments["system"]["active"]) == (77, 4)


def test_a_study_file_for_training(command, tmp_path, no_pictures):
    (tmp_path / "study.yaml").write_text("model: tied\nlayers: 2\nsteps: 1\nheld_out_batches: 1")
    assert "outputs/train-tied-" in command(train.main, "--config-name=study", *SMALL)


def test_a_study_of_any_name_may_build_on_another_and_spell_keys_as_the_shell_does(asked, tmp_path):
    (tmp_path / "evaluate.yaml").write_text("scheme: ep\nscheme.iterations: 3")
    assert asked("-cn", "evaluate.yaml")["scheme"]["ep"].settings.iterations == 3
    (tmp_path / "base.yaml").write_text("scheme: gsp\ntrials: 5")
    (tmp_path / "study.yml").write_text("defaults: [base]\nsystem.snr_db: 5")
    (tmp_path / "mine").mkdir()
    arguments = asked("-cn", "study.yml", "threads=1")
    assert (*arguments["scheme"], arguments["trials"], arguments["system"]["snr_db"]) == (
        "gsp",
        5,
        5,
    )
    assert list(asked("-cn", "base", "-cd", "mine")["scheme"]) == ["gsp"]


def test_a_copy_of_the_whole_folder_takes_the_place_of_ours(asked, tmp_path):
    shutil.copytree(ROOT / "conf", tmp_path / "copy")
    (tmp_path / "copy" / "scheme" / "turbo.yaml").write_text(BODY)
    for flags in ([], ["-cn", "evaluate"]):
        for choice in ([], ["scheme=turbo"]):
            scheme = asked(f"--config-path={tmp_path}/copy", *flags, *choice)["scheme"]
            assert scheme["turbo"].settings.rounds == 2


def test_a_users_option_hides_one_that_we_ship(evaluate, tmp_path, no_pictures):
    (tmp_path / "mine" / "channel").mkdir(parents=True)
    target = "unfolded_amp.simulation.channels.OneRingGrid"
    (tmp_path / "mine/channel/rayleigh.yaml").write_text(f"_target_: {target}\nmax_paths: 9\n")
    keys = "channel=rayleigh", "scheme=oracle_ls", "slots=4", "trials=1", "output_dir=out"
    evaluate("--config-dir=mine", *keys)
    assert "max_paths: 9" in (tmp_path / "out" / "config.yaml").read_text()


def test_a_studys_keys_count_as_given_and_outrank_a_figure_and_a_scenario(asked, tmp_path):
    (tmp_path / "study.yaml").write_text("trials: 3\nsystem: {antennas: 24}")
    (tmp_path / "first.yaml").write_text("defaults: [_self_, evaluate]\ntrials: 3")
    whole = (ROOT / "conf" / "evaluate.yaml").read_text()
    (tmp_path / "whole.yaml").write_text(whole.replace("trials: 16", "trials: 3"))
    for name in ("study", "first", "whole"):
        assert asked("-cn", name, "figure=5")["trials"] == 3
    for keys in (["-cn", "study"], ["system={antennas:24}"]):
        assert asked(*keys, "scenario=spread")["system"]["antennas"] == 24
        arguments = asked(*keys, "figure=5")
        assert arguments["system"]["antennas"] == 24
        assert not any("antennas" in case["system"] for case in arguments["cases"])


def test_the_shell_outranks_a_study(asked, tmp_path):
    ring = "{_target_: unfolded_amp.simulation.channels.OneRing, max_paths: 9}"
    (tmp_path / "study.yaml").write_text(f"scheme.turbo.rounds: 3\nchannel: {ring}")
    arguments = asked("-cn", "study", "scheme.rounds=5", "channel=rayleigh")
    assert arguments["scheme"]["turbo"].settings.rounds == 5
    assert arguments["channel"] == {"rayleigh": ua.channel("rayleigh")}
    (channel,) = asked("-cn", "study", "scenario=spread")["channel"].values()
    assert channel == ua.OneRing(max_paths=9)


def test_a_figure_may_set_a_scheme_that_is_not_chosen_but_the_user_may_not(
    asked, evaluate, refusal, tmp_path
):
    (tmp_path / "figure").mkdir()
    (tmp_path / "figure" / "mine.yaml").write_text(
        "# @package _global_\nscheme: {turbo: {seed: 2}}"
    )
    keys = "--config-dir=.", "figure=mine"
    assert list(asked(*keys, "scheme=[1,2]")["scheme"]) == ["spatial", "angular"]
    assert asked(*keys, "scheme=[1,3]")["scheme"]["turbo"].settings.seed == 2
    assert "runs spatial" in refusal(evaluate, *keys, "scheme=1", "scheme.turbo.rounds=2")


@pytest.mark.parametrize("encoding", ["cp1252", "utf-32", "utf-16-be"])
def test_an_encoding_that_yaml_lacks_is_named(evaluate, refusal, tmp_path, encoding):
    (tmp_path / "study.yaml").write_text("label: Zoë", encoding=encoding)
    assert "save it as UTF-8" in refusal(evaluate, "--config-name=study.yaml")
