"""Public scans and volumes by name, each with its checksum and its credit.

    python examples/public_data.py [NAME]

This prints the file's path, or lists the names. A copy in ../shared/data is used if there is one. Otherwise pooch
(`pip install '.[data]'`) downloads it from its makers' repository on GitHub, into the user's cache.
"""

import sys
from pathlib import Path
from typing import NamedTuple

LOCAL = Path(__file__).resolve().parents[2] / "shared" / "data"
HOST = "https://raw.githubusercontent.com"
CACHE = None  # by default, the user's


class Source(NamedTuple):
    place: str
    """The repository, the commit or branch, and the folder."""
    sha256: str
    credit: str


SOURCES = {
    "gel/data_72.nxs": Source(
        "TomographicImaging/CIL-Demos/eff6661e4ee74aa6f6b4aed6d1e68d792ac1583a/week3/SparseData",
        "d2647c74aae350ca3db24842afb2eb503d9d06645b524b0e3093e50db93f77f9",
        "T. Heikkilä et al. (arXiv:2003.02841), in the CIL team's NeXus form, Apache-2.0",
    ),
    "tooth/tooth.h5": Source(
        "tomopy/tomopy/HEAD/source/tomopy/data",
        "ab1d9bd073b7fb1beae4defa991c2a2626605c5cf1f4be0d0203656bc47b6489",
        "The TomoPy developers, copyright UChicago Argonne, LLC, BSD-3-Clause",
    ),
    "neutron/sinogram_360_neutron_image.tif": Source(
        "nghia-vo/sarepy/1990f24188de02a8ba35c98f3dd92b54b1f0fb29/data",
        "22f6b1efa88c32f7b346a76a7b8e72e96b530a9ae8a946c287d4ba08eb7b2377",
        "N. T. Vo, Diamond Light Source, Apache-2.0",
    ),
    "dendrite/RealDataDend.mat": Source(
        "dkazanc/ToMoBAR/885afb46d7ce0490c38d0d5bfa9d39a7f1f81958/data",
        "915e342afd19a596e78976a372b12cf026b3d952e832219b5fabbf9ab1eb743a",
        "D. Kazantsev et al., Measurement Science and Technology 28, 094004 (2017), GPL-3.0",
    ),
    "rat_cine/dataCine8fr.mat": Source(
        "HGGM-LIM/Split-Bregman-ST-Total-Variation-MRI/HEAD",
        "b77a77e9817464813f5ae6ae65c926f06ffd87495b61f851f44c78ef17d4fd78",
        "P. Montesinos, J. F. P. J. Abascal, L. Cussó, J. J. Vaquero and M. Desco (doi:10.1002/mrm.24936), GPL-2.0",
    ),
    "volumes/shell_225x128x128.tif": Source(
        "qim-center/qim3d/bf41a6e4935fc4e32f5621476da3c6a1dbcbb1b9/qim3d/examples",
        "4445025627dc6b0443395275a8c805eff43fdbba52445cb9a31443e9627e80d9",
        "The QIM centre (qim3d), MIT",
    ),
}
"""The walnut, the sandstone and the lab's cylinder were made from their sources, so they cannot be downloaded."""


def fetch(name):
    """The path of a file. Raises ``OSError`` if it cannot be had."""
    if (LOCAL / name).is_file():
        return LOCAL / name
    if name not in SOURCES:
        raise FileNotFoundError(
            f"{name} is not in {LOCAL}, and only these can be downloaded: {', '.join(SOURCES)}."
        )
    source, file = SOURCES[name], name.rpartition("/")[2]
    try:
        import pooch

        url, folder = f"{HOST}/{source.place}/{file}", CACHE or pooch.os_cache("redpsm3d")
        path = pooch.retrieve(url, f"sha256:{source.sha256}", file, folder)
    except (ImportError, ValueError) as error:
        raise OSError(f"{name} could not be downloaded: {error}") from None
    print(f"{name} is by: {source.credit}", file=sys.stderr)
    return Path(path)


if __name__ == "__main__":
    try:
        print(
            fetch(sys.argv[1])
            if sys.argv[1:]
            else "\n".join(f"{name}: {s.credit}" for name, s in SOURCES.items())
        )
    except OSError as error:
        sys.exit(str(error))
