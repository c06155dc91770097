"""Spoil small scanner files at random: each must load, or raise an InputError, within a cap on time and memory.

python tests/scans/fuzzing.py FIRST_SEED COUNT
"""

import faulthandler
import random
import re
import resource
import shutil
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

import numpy as np
from astropy.io import fits
from fabio.edfimage import EdfImage
from scanner_files import COUNTS, DEGREES, HEADERS, write_images, write_nikon, write_ole, zeiss_streams

import redpsm3d as rp

NASTY = [
    "0",
    "-1",
    "0.5",
    "-2880",
    "nan",
    "inf",
    "1e308",
    "1e-320",
    "99999999999",
    "9" * 30,
    "",
    "x",
    "1,5",
    "2",
]
SECONDS, BYTES = 20, 6 << 30
INFO = "TOMO_N= 24\nScanRange= 180\nPixelSize= 2\nEnergy= 20\nDistance= 10\n"
TOMCAT = "Number of projections : 22\nNumber of darks : 1\nNumber of flats : 1\nAngular step [deg] : 7.5\n"


def originals(root):
    """Yield each folder, the file in it that gets spoilt, and the options."""
    (root / "nikon").mkdir()
    header = write_nikon(root / "nikon", views=24)[0]
    yield from [(header.parent, header, {}), (header.parent, header.with_suffix(".ang"), {})]
    table = "angle (deg),time (s)\n" + "".join(f"{angle},{angle / 3}\n" for angle in DEGREES)
    for name, text in (HEADERS | {"rock_.info": INFO, "rock.log": TOMCAT, "angles.csv": table}).items():
        write_images(root / f"{name}-", "rock_{:04}.tif", COUNTS)
        (root / f"{name}-" / name).write_text(text.replace("73", "24").replace("=72", "=24"))
        yield root / f"{name}-", root / f"{name}-" / name, {}
    for kind in ("fits", "edf", "txrm"):
        (root / kind).mkdir()
    fits.HDUList([fits.PrimaryHDU(), *map(fits.ImageHDU, COUNTS[:6])]).writeto(root / "fits" / "s.fits")
    for number, frame in enumerate(COUNTS[:6]):
        EdfImage(frame).write(root / "edf" / f"s_{number}.edf")
    yield from [(root / kind, min((root / kind).iterdir()), {"angles": "0:45"}) for kind in ("fits", "edf")]
    yield root / "txrm", write_ole(root / "txrm" / "s.txrm", zeiss_streams(COUNTS, DEGREES)), {}


def spoilt_zeiss(file, chance):
    streams = zeiss_streams(COUNTS, DEGREES)
    name = chance.choice([name for name in streams if "ImageData" not in name or name.endswith("Image3")])
    values = np.array(streams.pop(name))
    if chance.random() < 0.8:
        with np.errstate(all="ignore"):
            values.flat[0] = np.array(chance.choice([0, -1, np.nan, np.inf, 1e30, 2**31 - 1, 3])).astype(
                values.dtype
            )
        streams[name] = values.ravel()[: chance.choice([None, None, 1])]
    return write_ole(file, streams).read_bytes()


def spoilt(file, content, chance):
    how, at = chance.random(), chance.randrange(len(content))
    if how < 0.1:
        return content[:at]
    if how < 0.3:
        return content[:at] + chance.randbytes(4) + content[at + 4 :]
    if file.suffix == ".txrm":
        return spoilt_zeiss(file, chance)
    found = chance.choice(list(re.finditer(rb"(?<=[=:,\n])[ \t\"]*-?[\d.]+", content)))
    value = chance.choice(NASTY).encode()
    if file.suffix in (".fits", ".edf"):
        value = value.rjust(len(found[0]))[: len(found[0]) if file.suffix == ".fits" else None]
    return content[: found.start()] + value + content[found.end() :]


def main(first, count):
    resource.setrlimit(resource.RLIMIT_AS, (BYTES, BYTES))
    warnings.simplefilter("ignore")
    root, failures, refused = Path(tempfile.mkdtemp()), 0, 0
    cases = [(*case, case[1].read_bytes()) for case in originals(root)]
    for folder, _, options, _ in cases:
        rp.load_scan(folder, **options)
    for seed in range(first, first + count):
        folder, file, options, content = cases[seed % len(cases)]
        file.write_bytes(spoilt(file, content, random.Random(seed)))
        faulthandler.dump_traceback_later(SECONDS, exit=True)
        try:
            scan = rp.load_scan(folder, rings="off", **options)
            assert np.isfinite(scan.geometry.vectors).all() and np.isfinite(scan.projections[:]).all()
        except rp.InputError:
            refused += 1
        except Exception:
            failures += 1
            print(f"Seed {seed}, {file.name}:", traceback.format_exc(-2))
        file.write_bytes(content)
    faulthandler.cancel_dump_traceback_later()
    shutil.rmtree(root)
    print(f"{refused} of {count} were refused")
    return failures


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
