import json

import pytest
from scanner_files import write_exchange

from redpsm3d.cli import main


def inspect(capsys, *arguments):
    assert main(["inspect", *map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


def test_text_json_and_a_negative_range(tmp_path, capsys):
    path = write_exchange(tmp_path / "scan.h5")
    facts = inspect(capsys, path, "--angles", "-90:90", "--bin", "2", "--center", "33")
    assert [facts[name] for name in ("views", "flats", "darks", "center", "columns")] == [24, 2, 2, 33, 32]
    assert facts["angle_range"] == [-90, 82.5]
    assert main(["inspect", str(path)]) == 0
    assert "No pixel size is stored" in capsys.readouterr().out


def test_bad_input_is_one_message(tmp_path, capsys):
    (tmp_path / "scan.h5").write_text("no")
    assert main(["inspect", str(tmp_path / "scan.h5"), "--json"]) == 2
    printed = capsys.readouterr()
    assert not printed.out
    assert printed.err.count("\n") == 1


@pytest.mark.filterwarnings("ignore::redpsm3d.InputWarning")
@pytest.mark.parametrize(
    ("scan", "options", "numbers", "center"),
    [
        ("tooth/tooth.h5", "", [181, 10, 10], 295.5),
        ("savu_tiff", "--angle-rows 10:101", [91, 1, 1], 85.9),
        ("savu_tiff/tiffs", "--angles -88.2:91.8:inclusive", [91, 1, 1], 85.9),
        ("gel/data_18.nxs", "--center auto", [306, 0, 0], 140.3),
        ("walnut/walnut_32.npz", "", [32, 0, 0], 64),
        ("diad/k11-18014.nxs", "", [3001, 100, 100], None),
    ],
)
def test_public_scans(shared_data, capsys, scan, options, numbers, center):
    facts = inspect(capsys, shared_data / scan, *options.split())
    assert [facts[name] for name in ("views", "flats", "darks")] == numbers
    assert center is None or facts["center"] == pytest.approx(center, abs=0.6)


@pytest.mark.parametrize(
    ("scan", "message"),
    [
        ("savu_tiff", "--angle-rows 10:101"),
        ("gel/FBP_pre_scan.nxs", "reconstructed image"),
        ("nikon/balls7", "512 projections of 1000 x 1000"),
    ],
)
def test_public_files_that_are_not_enough(shared_data, capsys, scan, message):
    assert main(["inspect", str(shared_data / scan)]) == 2
    assert message in capsys.readouterr().err
