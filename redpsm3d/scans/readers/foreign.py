"""Naming the formats that are not read."""

from pathlib import Path

from ...errors import InputError

_CONVERT = "Export the projections as TIFF or HDF5."
_UNPACK = "Unpack it first."
_VOLUME = "It usually holds a reconstructed volume. Give the projections, as TIFF or HDF5."
_SHEET = "Save the sheet as CSV."
_HELIX = "State the helix with Geometry.from_vectors, and give that to redpsm3d.Scan."
_PLAIN = "Save the array with numpy.save."

_FORMATS: tuple[tuple[str, str, tuple[tuple[int, bytes], ...], str], ...] = (
    # The name, the suffixes, the marks at their offsets, and the remedy
    ("an Excel or OpenDocument spreadsheet", ".xlsx .xlsm .xls .ods", (), _SHEET),
    ("a Zeiss TXM volume", ".txm", (), "Give the .txrm file that it was made from."),
    ("Nikon's header of a helical scan", ".xtekhelixct", ((0, b"[XTekHelixCT]"),), _HELIX),
    ("a pickle or PyTorch file", ".pkl .pickle .pt .pth", ((0, b"\x80\x04"), (0, b"\x80\x05")), _PLAIN),
    ("a DICOM file", ".dcm .dicom .ima", ((128, b"DICM"),), _CONVERT),
    ("a JPEG image", ".jpg .jpeg", ((0, b"\xff\xd8\xff"),), _CONVERT),
    ("a JPEG 2000 image", ".jp2 .j2k", ((4, b"jP  "),), _CONVERT),
    ("a BMP image", ".bmp", (), _CONVERT),
    ("a GIF image", ".gif", ((0, b"GIF8"),), _CONVERT),
    ("a PGM image", ".pgm", ((0, b"P5\n"),), _CONVERT),
    ("an MRC file", ".mrc .mrcs .st .ali", ((208, b"MAP "),), _CONVERT),
    ("a MATLAB file", ".mat", ((0, b"MATLAB"),), _PLAIN),
    ("a netCDF 3 file", ".nc", ((0, b"CDF\x01"), (0, b"CDF\x02")), _CONVERT),
    ("an HDF4 file", ".h4 .hdf4", ((0, b"\x0e\x03\x13\x01"),), "Convert it with h4toh5."),
    ("a WebP image", ".webp", ((8, b"WEBP"),), _CONVERT),
    ("an OpenEXR image", ".exr", (), _CONVERT),
    ("a Zeiss CZI file", ".czi", ((0, b"ZISRAWFILE"),), _CONVERT),
    ("a Nikon ND2 file", ".nd2", (), _CONVERT),
    ("a SER file", ".ser", (), _CONVERT),
    ("a Varian XIM image", ".xim", (), _CONVERT),
    ("a VTK file", ".vtk .vti", ((0, b"# vtk"),), _VOLUME),
    ("a Parquet table", ".parquet", ((0, b"PAR1"),), "Save the table as CSV."),
    (
        "a web page, not the data",
        ".html .htm",
        ((0, b"<!DOCTYPE html"), (0, b"<html")),
        "Download the file again.",
    ),
    ("a CBF image", ".cbf", ((0, b"###CBF"),), _CONVERT),
    ("a Gatan DM3 or DM4 file", ".dm3 .dm4", (), _CONVERT),
    ("a Princeton SPE file", ".spe", (), _CONVERT),
    ("a HIS file of Hamamatsu or PerkinElmer", ".his", (), _CONVERT),
    ("a Hamamatsu DCIMG file", ".dcimg", ((0, b"DCIMG"),), _CONVERT),
    ("a Phantom CINE file", ".cine", (), _CONVERT),
    ("a PCO B16 or PCORAW file", ".b16", ((0, b"PCO-"),), _CONVERT),
    ("a NorPix or Varian SEQ file", ".seq", (), _CONVERT),
    ("a Scanco RSQ, ISQ or AIM file", ".rsq .isq .aim", ((0, b"CTDATA-HEADER"),), _CONVERT),
    ("a North Star NSIPRO project", ".nsipro .nsidat", (), "Give the folder of its radiographs."),
    ("a NIfTI file", ".nii", ((344, b"n+1\0"),), _VOLUME),
    ("an NRRD file", ".nrrd .nhdr", ((0, b"NRRD"),), _CONVERT),
    ("a MetaImage (MHA or MHD) file", ".mha .mhd", ((0, b"ObjectType"),), _CONVERT),
    ("an Amira file", ".am", ((0, b"# AmiraMesh"), (0, b"# Avizo")), _VOLUME),
    ("a VGStudio VOL, VGI or VGL file", ".vol .vgi .vgl", (), _VOLUME),
    ("a raw binary file, which states no shape or type", ".raw .bin .img", (), _PLAIN),
    ("a video (AVI, MP4 or MOV)", ".avi .mp4 .mov .mkv", ((8, b"AVI "), (4, b"ftyp")), _CONVERT),
    ("a PDF document", ".pdf", ((0, b"%PDF"),), _CONVERT),
    ("a gzip archive", ".gz .tgz", ((0, b"\x1f\x8b"),), _UNPACK),
    ("a tar archive", ".tar", ((257, b"ustar"),), _UNPACK),
    ("a bzip2 archive", ".bz2", ((0, b"BZh9"),), _UNPACK),
    ("an xz archive", ".xz", ((0, b"\xfd7zXZ"),), _UNPACK),
    ("a Zstandard archive", ".zst", ((0, b"\x28\xb5\x2f\xfd"),), _UNPACK),
    ("a 7-Zip archive", ".7z", ((0, b"7z\xbc\xaf"),), _UNPACK),
    ("a RAR archive", ".rar", ((0, b"Rar!"),), _UNPACK),
    ("a ZIP archive", ".zip", (), _UNPACK),
    (
        "a Git LFS pointer, not the data",
        "",
        ((0, b"version https://git-lfs"),),
        "Fetch the file with 'git lfs pull'.",
    ),
)


def head_of(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(4096)


def foreign_among(paths: list[Path]) -> InputError | None:
    """The refusal of the largest of the files."""
    files = [path for path in paths[:1000] if path.is_file()]
    return foreign_format(max(files, key=lambda path: path.stat().st_size)) if files else None


def foreign_format(path: Path, by_content: bool = False) -> InputError | None:
    """The refusal of a file that is known, by its first bytes or else by its suffix, to be of another kind."""
    head = head_of(path) if path.is_file() else b""
    marked = [kind for kind in _FORMATS if any(head.startswith(mark, at) for at, mark in kind[2])]
    named = [kind for kind in _FORMATS if path.suffix.lower() in kind[1].split() and not by_content]
    if not marked + named:
        return None
    name, _, _, remedy = (marked + named)[0]
    return InputError(f"{path} is {name}. redpsm3d does not read that format. {remedy}")
