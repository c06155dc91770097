"""A format from another package, and a new step of preparation."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from scanner_files import COUNTS, DARKS, DEGREES, FLATS, write_exchange

import redpsm3d as rp
from redpsm3d.cli import main
from redpsm3d.scans.preparation.frames import Filter, with_halo
from redpsm3d.scans.readers import loading, steps
from redpsm3d.scans.readers.declared import Step, positive

READER = """
import numpy as np

def read(path):
    if path.suffix != ".acme":
        return None
    frames = np.memmap(path, "<u2", "r").reshape(-1, 6, 64)
    angles = np.arange(len(frames) - 4) * {step}
    return {{"darks": frames[:2], "flats": frames[2:4], "projections": frames[4:], "angles": angles, "pixel_size": 0.5}}
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """As pip leaves a package with an entry point."""

    def package(source):
        folder = tmp_path / "site" / "acme_ct-1.0.dist-info"
        folder.mkdir(parents=True)
        (folder / "METADATA").write_text("Metadata-Version: 2.1\nName: acme-ct\nVersion: 1.0\n")
        (folder / "entry_points.txt").write_text("[redpsm3d.formats]\nAcme = acme_ct:read\n")
        (folder.parent / "acme_ct.py").write_text(source)
        monkeypatch.syspath_prepend(folder.parent)

    yield package
    sys.modules.pop("acme_ct", None)


def test_another_package_adds_a_format(tmp_path, install, capsys):
    for name in ("run_1.acme", "run_2.acme"):
        np.concatenate([DARKS, FLATS, COUNTS]).astype("<u2").tofile(tmp_path / name)
    with pytest.raises(rp.InputError, match="no format that redpsm3d reads"):
        rp.load_scan(tmp_path / "run_1.acme")
    install(READER.format(step=np.deg2rad(DEGREES[1])))
    found = rp.load_scan(tmp_path / "run_1.acme")
    expected = rp.load_scan(write_exchange(tmp_path / "s.h5"), pixel_size=0.5)
    np.testing.assert_allclose(found.projections[:], expected.projections[:], atol=1e-6)
    np.testing.assert_allclose(found.geometry.vectors, expected.geometry.vectors, atol=1e-6)
    assert len(rp.load_scan(tmp_path / "run_*").times) == 2 * len(COUNTS)
    assert main(["inspect", str(tmp_path / "run_1.acme")]) == 0 and "Acme" in capsys.readouterr().out


def test_a_reader_may_give_a_scan(tmp_path, install):
    install(
        "import numpy as np, redpsm3d as rp\n"
        "def read(path):\n"
        "    geometry = rp.Geometry.parallel(np.arange(5.0), (2, 8))\n"
        "    return rp.Scan(np.ones((5, 2, 8)), geometry, weights=np.arange(8))\n"
    )
    found = rp.load_scan(tmp_path, views="1:")
    assert found.projections.shape == (4, 2, 8) and found.weights[:].tolist() == [[list(range(8))]]


def test_a_broken_reader_is_named_and_passed_over(tmp_path, install):
    install("import no_such_module")
    with pytest.warns(rp.InputWarning, match="reader Acme.*no_such_module"):
        assert rp.load_scan(write_exchange(tmp_path / "s.h5")).projections.shape == COUNTS.shape


def test_a_reader_with_an_unknown_key_is_told_the_known_ones(tmp_path, install):
    install("read = lambda path: {'projections': None, 'theta': []}")
    with pytest.raises(rp.InputError, match=r"Acme reader.*any of angles, times"):
        rp.load_scan(tmp_path)


class RowAbove(Filter):
    def read(self, indices, rows):
        wide = with_halo(rows, 1, self.shape[1])
        return (
            image[np.maximum(np.array(rows) - 1, 0) - wide[0]] for image in self.frames.read(indices, wide)
        )


def test_a_step_brings_its_option_and_its_halo(tmp_path, monkeypatch):
    def plan(context):
        return Step(lambda frames, _: RowAbove(frames), halo=1) if context.options["raise_rows"] else None

    monkeypatch.setattr(loading, "STEPS", (*steps.STEPS, SimpleNamespace(__name__="raising", plan=plan)))
    monkeypatch.setitem(steps.OPTIONS, "raise_rows", positive("N", "move the picture"))
    path = write_exchange(tmp_path / "s.h5", COUNTS // np.arange(1, 7, dtype="u2")[:, None] + 100)
    found, plain = (
        rp.load_scan(path, center=30, **given) for given in ({"raise_rows": 1, "rows": "5:6"}, {})
    )
    np.testing.assert_array_equal(found.projections[:], plain.projections[:, 4:5])
    with pytest.raises(rp.InputError, match="--raise-rows must be positive"):
        rp.load_scan(path, raise_rows=-1)


def test_the_steps_declare_their_flags_without_numpy():
    code = "import sys, redpsm3d.cli as cli; cli.build_parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
