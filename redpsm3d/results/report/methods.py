"""What was done to a scan, for the record and as a paragraph for a paper."""

from typing import Any

import numpy as np

from ...geometry.rays import usual_centre
from ...model.pacing import Pacing
from ...storage.arrays import stored_header
from ..result import Result

_REFERENCES = {
    "method": "B. Iskender, M. L. Klasky and Y. Bresler, RED-PSM: Regularization by denoising of factorized low rank "
    "models for dynamic imaging, IEEE Transactions on Computational Imaging 10, 832–847 (2024).",
    "admm": "S. V. Venkatakrishnan, C. A. Bouman and B. Wohlberg, Plug-and-play priors for model based reconstruction, "
    "IEEE GlobalSIP, 945–948 (2013).",
    "network": "K. Zhang, W. Zuo, Y. Chen, D. Meng and L. Zhang, Beyond a Gaussian denoiser, IEEE Transactions on "
    "Image Processing 26, 3142–3155 (2017).",
    "phase": "D. Paganin, S. C. Mayo, T. E. Gureyev, P. R. Miller and S. W. Wilkins, Simultaneous phase and amplitude "
    "extraction from a single defocused image of a homogeneous object, Journal of Microscopy 206, 33–40 (2002).",
}
_STEPS = {
    "drift": "normalised to the beam's drift",
    "rings": "cleared of rings",
    "hardening": "corrected for beam hardening by a polynomial",
    "tilt": "straightened for the axis's tilt",
    "phase": "phase-retrieved {phase}",
}


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(items[:-1]), items[-1])))


def preparation_of(result: Result) -> dict[str, Any]:
    facts = result._record.calibration or {}
    return {
        "center": facts.get("center"),
        "column": usual_centre(result._scanned)[1] - 0.5,
        "assumptions": facts.get("assumptions", []),
    }


def _corrections(result: Result) -> str:
    facts, found = result._record.calibration or {}, result._calibration
    steps = [words for name, words in _STEPS.items() if name in facts.get("steps", ())]
    left_out = (facts.get("survey") or {}).get("rays_left_out", 0)
    flaws = {
        "the displacement of each view": found.shifts is not None,
        f"a stage speed that was {found.speed:+.2%} off": found.speed,
        "the detector's blur": found.blur,
        "a flickering beam profile": found.modes,
    }
    corrected = [name for name, is_there in flaws.items() if is_there]
    return "".join(
        [
            f" The projections were {_listed(steps)}." if steps else "",
            f" We corrected for {_listed(corrected)}." if corrected else "",
            f" {left_out:.2%} of the rays carried no information and were left out."
            if left_out >= 1e-4
            else "",
        ]
    )


def _model(result: Result) -> str:
    used, movie = result.settings, result._movie
    turns = Pacing.of(result.geometry, result._view_times).resolution(movie.clock, movie.basis.size)[0]
    if used["basis"] == "local":
        model = f"{used['rank']} volumes, {turns:.3g} turns apart and interpolated linearly in time"
    else:
        functions = "cosines" if used["basis"] == "dct" else "splines"
        model = f"a product of rank {used['rank']} on {used['temporal_dim']} {functions} of time"
        model += ", carried by a fitted motion field" * (used["motion"] == "on")
    name = used.get("denoiser", "patch").split()[0]
    priors = {"none": "no prior", "tv": "total variation", "tv-st": "total variation in space and time"}
    prior = priors.get(
        name,
        "a DnCNN denoiser {network}" if name in ("patch", "patch,", "image", "file") else "our own denoiser",
    )
    prior += " that followed moving matter" * bool(used["follows_motion"])
    prior += ", guided by a reference scan" * bool(used.get("reference_used"))
    form = "plug-and-play ADMM {admm}" if used.get("prior_step", "pnp") == "pnp" else "ADMM"
    origin = ", chosen by the error on held-out views" * bool(
        result._record.selection and not result._record.options.get("strength")
    )
    return (
        f" The movie was modelled as {model}, and solved by {used['iterations']} iterations of {form} with {prior}."
        + f" The prior's strength was {used.get('strength', 1):.3g}{origin}." * (name != "none")
    )


def methods_of(result: Result) -> dict[str, Any]:
    geometry, by = result.geometry, " × ".join
    beam = "fan" if geometry.mode == "cone" and geometry.detector_shape[0] == 1 else geometry.mode
    voxel = by(f"{size:.4g}" for size in geometry.voxel_size[: 1 if np.ptp(geometry.voxel_size) == 0 else 3])
    pixels, voxels = (by(map(str, shape)) for shape in (geometry.detector_shape, geometry.volume_shape))
    text = (
        f"{len(geometry)} {beam}-beam projections of {pixels} pixels were reconstructed on "
        f"{voxels} voxels of {voxel} mm with redpsm3d {stored_header(result._store)['software_version']}, which "
        "extends RED-PSM {method}." + _corrections(result) + _model(result)
    )
    cited = sorted(
        (key for key in _REFERENCES if f"{{{key}}}" in text), key=lambda key: text.index(f"{{{key}}}")
    )
    numbers = {key: f"[{at}]" for at, key in enumerate(cited, 1)}
    return {"text": text.format(**numbers), "references": [_REFERENCES[key] for key in cited]}
