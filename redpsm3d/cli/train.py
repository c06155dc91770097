"""Train a denoiser on static volumes of your own.

Give sharp reconstructions of the sample or of similar ones, such as scans from before and after the
experiment. By default the shipped network is fine-tuned. Use it with: redpsm3d reconstruct --denoiser FILE.
"""

import argparse
import shlex

from ..errors import InputError

DEFAULT_OUTPUT = "denoiser.safetensors"
TRAINING_ONLY = (
    "output",
    "start",
    "mode",
    "depth",
    "width",
    "fold",
    "predict",
    "pair",
    "steps",
    "learning_rate",
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("volumes", nargs="*", metavar="VOLUME", help="TIFF stack, folder of TIFF slices, .npy, Zarr or HDF5")
    add("-o", "--output", metavar="FILE", help=f"the new weights file (default: {DEFAULT_OUTPUT})")
    add("--dataset", metavar="NAME", help="the array in an HDF5 file or Zarr group that holds several")
    add(
        "--assess",
        metavar="DENOISER",
        help="do not train: print the PSNR, Lipschitz constant and passivity of patch, image, tv or a "
        "weights file, on the volumes if any are given",
    )
    add = parser.add_argument_group("network (by default, as the shipped one)").add_argument
    add("--mode", choices=("patch", "image"), help="8x8 patches (default) or whole slices")
    add("--depth", type=int, metavar="N", help="number of convolutions")
    add("--width", type=int, metavar="N", help="channels between them")
    add("--fold", type=int, choices=(1, 2), help="2 (default) works on 2x2 cells, at a quarter of the cost")
    add("--predict", choices=("residual", "direct"), help="the noise (default), or the clean image")
    add = parser.add_argument_group("training").add_argument
    add(
        "--start",
        metavar="NETWORK",
        help="random, or the network to fine-tune: patch, image or a weights file "
        "(default: auto, the shipped network if the options above fit it, else random)",
    )
    about = "also fine-tune the networks that long scans use"
    add("--pair", action="store_const", const=True, help=about)
    add("--steps", type=int, metavar="N", help="default: 2000, about a minute")
    add("--learning-rate", type=float, metavar="RATE", help="default: 0.008 from random, 0.002 to fine-tune")
    add("--seed", type=int, default=0, metavar="N", help="default: 0")
    add("--device", choices=("auto", "cpu", "cuda"), default="auto", help="default: auto")
    add("--no-progress", dest="progress", action="store_false", help="show no progress bar")


def run(arguments: argparse.Namespace) -> None:
    from ..training import assess_denoiser, train

    options = {name: value for name in TRAINING_ONLY if (value := getattr(arguments, name)) is not None}
    common = {"seed": arguments.seed, "dataset": arguments.dataset, "device": arguments.device}
    if arguments.assess is not None:
        if options:
            flag = "--" + next(iter(options)).replace("_", "-")
            raise InputError(f"{flag} is for training, and --assess trains nothing. Leave one of them out.")
        print(assess_denoiser(arguments.assess, arguments.volumes or None, **common))
        return
    for volume in arguments.volumes:
        if volume.endswith(".safetensors"):
            raise InputError(
                f"{volume} is not a volume. Name the new weights with --output {shlex.quote(volume)}."
            )
    output = options.pop("output", DEFAULT_OUTPUT)
    scores = train(arguments.volumes, output, progress=arguments.progress, **options, **common)
    print(scores)
    if scores.shipped_psnr and sum(scores.psnr.values()) < sum(scores.shipped_psnr.values()):
        print("The shipped network scores higher on these volumes. More --steps or more volumes may help.")
    print(f"Saved. Use it with: redpsm3d reconstruct SCAN RESULT --denoiser {shlex.quote(output)}")
