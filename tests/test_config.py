import pytest

from kalmand import Config, ConfigError, Engine
from kalmand.cli.main import main
from tests.support import run_command


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        ("[defaults]\nsigam = 3", ["defaults.sigam", "did you mean 'sigma'", "allowed: frame, filter"]),
        ("[defaults]\nsigma = -3", ["defaults.sigma = -3", "greater than"]),
        ("[defaults]\nq = nan", ["defaults.q = nan", "finite"]),
        ("[defaults]\ngate = 1.5", ["defaults.gate = 1.5", "less than 1", "'off'"]),
        ('[defaults]\nlag = "ten"', ["defaults.lag = 'ten'", "integer"]),
        ("[defaults]\nlag = 300", ["lag = 300", "limits.lag", "256"]),
        ('[defaults]\nfilter = "kalmann"', ["defaults.filter = 'kalmann'", "did you mean 'kalman'", "alpha-beta"]),
        ('[profiles.a]\nframe = "cube"', ["profiles.a.frame = 'cube'", "'line', 'plane', 'space' or 'geo'"]),
        ("[profiles.a]\nq = 1", ["profiles.a", "needs the profile's frame"]),
        ('[profiles."a/b"]\nframe = "geo"', ["'a/b'", "letters, digits"]),
        ('[profiles.a]\nframe = "plane"\nsigma = [1, 2, 3]', ["profiles.a.sigma", "one number, or 2"]),
        ('[profiles.a]\nframe = "geo"\nmodel = {name = "singer", tau = 0}', ["profiles.a.model.tau = 0"]),
        ('[profiles.a]\nframe = "geo"\n[profiles.a.maneuver]\nrewnd = 2', ["profiles.a.maneuver.rewnd", "'rewind'"]),
        ('[sensors.s]\nprofile = "nowhere"', ["sensors.s.profile = 'nowhere'", "line, plane, space, geo"]),
        ("[sensors.s]\nsigma = 1", ["sensors.s.profile", "required"]),
        ('[sensors.s]\nprofile = "plane"\nsite = [1, 2]', ["sensors.s.site", "unknown key"]),
        ('[sensors.s]\nprofile = "line"\ntype = "radar"', ["sensors.s", "two axes"]),
        (
            '[defaults]\nfilter = "alpha-beta"\n[sensors.s]\nprofile = "plane"\ntype = "radar"',
            ["'alpha-beta' works only"],
        ),
        ('[daemon]\nresults = "tcp://0.0.0.0:1"', ["daemon.results", "--insecure"]),
        ("[defaults\n", ["not valid TOML", "line 1"]),
    ],
)
def test_an_error_is_one_line_that_names_the_key_the_value_and_what_is_allowed(text, parts, tmp_path, capsys):
    path = tmp_path / "kalmand.toml"
    path.write_text(text)
    assert main(["check-config", str(path)]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert all(part in line for part in [str(path), *parts]), line


def test_a_missing_file_is_one_line(capsys):
    assert main(["serve", "--config", "absent.toml"]) == 1
    assert capsys.readouterr().err == "kalmand: absent.toml: No such file or directory\n"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_files_as_editors_save_them(encoding, tmp_path):
    path = tmp_path / "kalmand.toml"
    path.write_bytes('# Søren\r\n[profiles."færge"]\r\nframe = "geo"\r\nlag = 4\r\n'.encode(encoding))
    assert Config.load(path).profile("færge").lag == 4
    assert "færge" in run_command("check-config", path)


def test_flags_set_the_defaults_and_a_profile_overrides_them():
    tables = {
        "defaults": {"q": 1, "maneuver": {"hold": 3}},
        "profiles": {"a": {"frame": "line", "q": 7, "maneuver": {"rewind": 2}}},
    }
    config = Engine(tables, q=5, sigma=2).config
    own = config.profile("a")
    assert (config.profile("geo").q, own.q, own.sigma, own.maneuver.hold, own.maneuver.rewind) == (5, 7, 2, 3, 2)


def test_a_built_in_profile_that_the_defaults_do_not_fit_is_off():
    assert list(Engine(filter="kalman", sigma=[1, 2]).plans) == ["plane"]
    with pytest.raises(ConfigError, match="sigma"):
        Engine(filter="kalman", sigma=[1, 2, 3, 4])
