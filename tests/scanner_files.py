"""Exact line integrals of discs, and the files that scanners would write for them."""

import itertools
import struct

import h5py
import numpy as np
import tifffile

DISCS = [(0, 0, 22, 0.02), (8, 5, 6, 0.04), (-10, -4, 4, 0.06), (2, -13, 3, -0.02)]
FLAT, DARK = 20_000, 100


def sinogram(angles, columns=64, center=None, discs=DISCS, fan=None):
    """Discs are (x, y, radius, density) in pixels at the axis, each a number or one for each view.

    ``fan`` is the source's distance from the axis.
    """
    center = (columns - 1) / 2 if center is None else center
    u = (np.arange(4 * columns) - 1.5) / 4 - center
    direction, offset = np.asarray(angles)[:, None], u
    if fan:
        direction, offset = direction - np.arctan(u / fan), fan * np.sin(np.arctan(u / fan))
    total = 0
    for disc in discs:
        x, y, radius, density = (np.reshape(value, (-1, 1)) for value in disc)
        miss = offset + x * np.sin(direction) - y * np.cos(direction)
        total = total + 2 * density * np.sqrt(np.maximum(radius**2 - miss**2, 0))
    return total.reshape(len(angles), columns, 4).mean(axis=2)


def stack(sino, rows=6):
    return sino[:, None, :] * np.linspace(1, 0.9, rows)[:, None]


def counts(integrals, flat=FLAT):
    return np.round(DARK + flat * np.exp(-integrals)).astype(np.uint16)


DEGREES = np.arange(24) * 7.5
INTEGRALS = stack(sinogram(np.deg2rad(DEGREES), center=33.0))
COUNTS = counts(INTEGRALS)
FLATS = np.full((2, *COUNTS.shape[1:]), DARK + FLAT, np.uint16)
DARKS = np.full_like(FLATS, DARK)
HEADERS = {
    "rock_.log": "[System]\nScanner=SkyScan1272\nCamera Pixel Size (um)=100\n[Acquisition]\nFilename Prefix=rock_\n"
    "Number Of Files= 73\nNumber Of Rows= 6\nNumber Of Columns= 64\nCamera binning=2x2\nImage Rotation=0.1800\n"
    "Optical Axis (line)= 2\nObject to Source (mm)=8.000\nCamera to Source (mm)=16.000\nImage Pixel Size (um)=100.0\n"
    f"Reference Intensity={FLAT}\nRotation Step (deg)=5.000\nFlat Field Correction=ON\n"
    "Scan duration=1h:55m:19s\n"
    "[Reconstruction]\nPixel Size (um)=400\n",
    "rock_.pca": "[Geometry]\nFDD=16\nFOD=8\nVoxelSizeX=0.1\ncy=4\nTilt=0.0\n"
    "[CT]\nNumberImages=72\nRotationSector=360\n"
    f"[Image]\nDimX=64\nDimY=6\nFreeRay={FLAT}\n[CalibValue]\nNumberImages=18\n[Helixscan]\nActive=0\n",
    "Acquisition settings XRE.txt": '[Acquisition settings]\nbasename = "rock_"\ntotal projections = "73"\n'
    'CT start angle = "0"\nCT stop angle = "360"\n[CT-parameters IN]\nSOD = "8"\nSDD = "16"\n'
    'Pixel size = "0.2"\nVC = "4"\n',
}


def write_exchange(path, data=COUNTS, theta=DEGREES, flats=None, darks=None, units="degrees", **storage):
    with h5py.File(path, "w") as file:
        file.create_dataset("exchange/data", data=data, **storage)
        file["exchange/data_white"] = np.full((2, *data.shape[1:]), DARK + FLAT) if flats is None else flats
        file["exchange/data_dark"] = np.full((2, *data.shape[1:]), DARK) if darks is None else darks
        if theta is not None:
            file["exchange/theta"] = theta
            if units:
                file["exchange/theta"].attrs["units"] = units
    return path


def write_nxtomo(path, frames, keys, degrees, entry="entry"):
    with h5py.File(path, "a") as file:
        file[f"{entry}/definition"] = "NXtomo"
        file[f"{entry}/instrument/detector/data"] = frames
        file[f"{entry}/instrument/detector/image_key"] = keys
        file[f"{entry}/sample/rotation_angle"] = degrees
        file[f"{entry}/data/data"] = h5py.SoftLink(f"/{entry}/instrument/detector/data")
    return path


def write_images(folder, pattern, frames, first=0, **storage):
    for number, frame in enumerate(frames, first):
        path = folder / pattern.format(number)
        path.parent.mkdir(parents=True, exist_ok=True)
        tifffile.imwrite(path, frame, **storage)


def write_folder(folder, data="proj_{:04}.tif", flat="flat_{}.tif", dark="dark_{}.tif", **storage):
    for pattern, frames in ((data, COUNTS), (flat, FLATS), (dark, DARKS)):
        write_images(folder, pattern, frames, **storage)
    np.savetxt(folder / "angles.txt", DEGREES, fmt="%.2f")
    return folder


def write_nikon(folder, views=72, sense=-1, **changes):
    """A full turn with the axis on column 33; ``sense`` -1 is the way that the .ang file states."""
    degrees = np.arange(views + 1) * 360 / views
    integrals = stack(sinogram(sense * np.deg2rad(degrees[:-1]), center=33.0, fan=80))
    write_images(folder, "my scan_{:04}.tif", counts(integrals) - DARK, first=1)
    header = {
        "Name": "my scan",
        "InputSeparator": "_",
        "InputFolderName": "",
        "SrcToObject": 8.0,
        "SrcToDetector": 16.0,
        "DetectorPixelsX": 64,
        "DetectorPixelsY": 6,
        "DetectorPixelSizeX": 0.2,
        "DetectorPixelSizeY": 0.2,
        "Projections": views,
        "InitialAngle": 0.0,
        "AngularStep": 360 / views,
        "WhiteLevel": FLAT,
    } | changes
    lines = [f"{key}={value}" for key, value in header.items() if value is not None]
    path = folder / "my scan.xtekct"
    path.write_text("\n".join(["[XTekCT]", *lines, "[DICOM]", 'DICOMTags=<?xml version="1.0"?>', ""]))
    rows = [f"{number}:\t{-angle:08.3f}" for number, angle in enumerate(degrees, 1)]
    path.with_suffix(".ang").write_text("\n".join(["Proj\tAngle(deg)", *rows, ""]))
    return path, integrals


def write_ole(path, streams):
    """A compound file of 4,096-byte sectors, whose large streams are each in two runs."""
    end, free, size = 0xFFFFFFFE, 0xFFFFFFFF, 4096
    sectors, table, small, small_table = [], [], b"", []

    def store(content):
        pieces = [content[at : at + size].ljust(size, b"\0") for at in range(0, len(content), size)]
        first = len(sectors)
        for k, piece in enumerate(pieces):
            gap = k == 0 and len(pieces) > 1
            sectors.extend([piece] + [bytes(size)] * gap)
            table.extend([end if k == len(pieces) - 1 else len(sectors)] + [free] * gap)
        return first

    entries = {"": {"kind": 5, "children": []}}
    for name, content in streams.items():
        steps = name.split("/")
        for depth in range(1, len(steps) + 1):
            if (key := "/".join(steps[:depth])) not in entries:
                entries[key] = {"kind": 1, "children": [], "start": 0, "size": 0}
                entries["/".join(steps[: depth - 1])]["children"].append(key)
        content = content if isinstance(content, bytes) else np.asarray(content).tobytes()
        start = store(content) if len(content) >= size else len(small_table)
        if len(content) < size:
            small += content.ljust(-(-len(content) // 64) * 64, b"\0")
            small_table += [*range(start + 1, len(small) // 64), end]
        entries[name] |= {"kind": 2, "start": start, "size": len(content)}
    entries[""] |= {"start": store(small), "size": len(small)}
    numbers = {name: k for k, name in enumerate(entries)}
    after = {a: numbers[b] for entry in entries.values() for a, b in itertools.pairwise(entry["children"])}
    listing = b""
    for name, entry in entries.items():
        label = (name.rpartition("/")[2] or "Root Entry").encode("utf-16-le")
        child = numbers[entry["children"][0]] if entry["children"] else free
        links = (free, after.get(name, free), child)
        listing += struct.pack(
            "<64sHBB3I36xIQ", label, len(label) + 2, entry["kind"], 1, *links, entry["start"], entry["size"]
        )
    places = store(listing), store(np.array(small_table, "<u4").tobytes())
    header = struct.pack(
        "<8s16x5H6x9I", bytes.fromhex("d0cf11e0a1b11ae1"), 0x3E, 4, 0xFFFE, 12, 6,
        -(-len(listing) // size), 1, places[0], 0, size, places[1], 1, end, 0,
    )  # fmt: skip
    header += np.array([len(sectors)] + [free] * 108, "<u4").tobytes()
    sectors.append(np.array([*table, 0xFFFFFFFD] + [free] * (1023 - len(table)), "<u4").tobytes())
    path.write_bytes(header.ljust(size, b"\0") + b"".join(sectors))
    return path


def zeiss_streams(frames, degrees):
    (views, rows, columns), streams = frames.shape, {}
    whole = {
        "ImageWidth": columns,
        "ImageHeight": rows,
        "DataType": 5,
        "NoOfImages": views,
        "XrayGeometry": 1,
    }
    real = {"Angles": degrees, "PixelSize": 100, "StoRADistance": [-8] * views, "DtoRADistance": [8] * views}
    for kind, entries in (
        (np.int32, whole),
        (np.float32, real | {"ExpTimes": [1] * views, "YPosition": [0] * views}),
    ):
        streams |= {f"ImageInfo/{name}": kind(value) for name, value in entries.items()}
    streams |= {
        "ReferenceData/Image": np.full((rows, columns), FLAT, "f4"),
        "ReferenceData/DataType": np.int32(10),
    }
    return streams | {f"ImageData1/Image{k + 1}": frame for k, frame in enumerate(frames)}


def add_to(path, entries):
    """Values, or pairs of a value and its unit or attributes."""
    with h5py.File(path, "a") as file:
        for name, value in entries.items():
            value, attributes = value if isinstance(value, tuple) else (value, {})
            file[name] = value
            file[name].attrs.update({"units": attributes} if isinstance(attributes, str) else attributes)
    return path
