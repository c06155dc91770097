"""The constants that were tuned by experiment, and what set each group. A result stores those that made it.

To try another value, run ``python benchmarks/constants.py local.decay=0.6``. It scores the scenes for tuning, and
then those that are held out. Sizes that only suit memory or a cache stand beside the code that uses them.

σ is the noise level that the denoiser is told, and β is ADMM's penalty weight. A pair (a, b) is a linear ramp that is
0 at a and 1 at b, unless its comment says otherwise.
"""

from dataclasses import dataclass, field


@dataclass(frozen=True)
class LowRank:
    """The low-rank method. Set by two factorial experiments on walnut-128, crack, pores and rat."""

    iterations: int = 24
    first_sigma: float = 0.3  # of the object's level
    last_sigma: float = 0.045
    decay: float = 0.82  # of σ towards its last value, in each iteration
    light: tuple[int, int] = (9, 20)  # the range of light iterations; outside it patch edges would stay
    noise_weight: float = 1.1  # β/2 over the variance ratio (noise / σ)²
    least_penalty: float = 0.1  # of one view's gain: no model fits even noiseless data exactly
    loudest_noise: float = 0.7  # that reaches a network, over σ; near 1 it takes noise for structure
    model_error: float = 0.4  # the weight of the low-frequency term in the data's covariance
    nodes_per_function: float = 1.5  # frames that are denoised, for each function of time
    quick_trust: float = 0.06  # the k-th cosine is held to the denoised frames 1 + this · k² times as firmly
    damping: float = 0.0008  # and to zero with this · k² of that weight
    static_damping: float = 0.3  # of one view's gain, in the static fit that the method starts from
    dual_memory: float = 0.8  # in both methods. A network takes a large dual for structure


@dataclass(frozen=True)
class Local:
    """The local method. Set on drainage, foam and shear at half size, and on sandstone, heart and roots."""

    iterations: int = 12
    most_iterations: int = 40
    light_iterations: int = 9  # the first so many of 12
    well_sampled: float = 0.58  # views in half a turn over voxels across, below which σ falls more slowly
    relaxed_power: float = 0.55  # with over-relaxation, iterations grow as the undersampling to this power
    fbp_noise: float = 0.65  # of a voxel, over that of a ray and times the root of the views in half a turn
    model_error: float = 0.085  # of the mean attenuation: what voxels and knots miss counts as noise
    first_sigma: float = 1.25  # of the noise in FBP
    last_sigma: float = 0.22
    decay: float = 0.7
    noise_weight: float = 0.25  # β/2 over the variance ratio (noise / σ)²
    relaxation: float = 0.8  # f goes this share of its step further
    relaxation_damping: float = 0.7  # of that, held back by the filter; with less the steps could diverge
    overshoot: float = 1.5  # the longest step, over the exact line search's; under 2 it cannot diverge
    sharpness: float = 0.08  # undoes the variance 2/12 of two boxes: a voxel is a mean, projected as a box
    level_sharpness: float = 0.06  # where rays stay in their slices
    fewest_knots: int = 6  # for the method to be tried at all, and to follow motion
    many_views: int = 1000  # a scan with more is long, and gets no low-rank trials
    dense: tuple[float, float] = (32, 0.25)  # so is one with these views in a sweep, and over voxels across
    slab_slices: int = 16
    window_views: int = 3000  # in a window of time, within the next range: sparse knots borrow from further
    window_knots: tuple[int, int] = (48, 128)


@dataclass(frozen=True)
class Draft:
    """Set on drainage, foam and sandstone."""

    speedup: float = 3.0  # the local method just stops early, as so few steps could make no use of the last σ


@dataclass(frozen=True)
class Surroundings:
    """Of a region. Set on drainages of 256 columns, with 75 and 150 views in half a turn."""

    speedup: float = 4.0  # of their draft; FBP alone would leave its streaks in the region, and cost 9 dB
    margin: int = 8  # voxels around the region that are solved with it
    misfit: float = 1.25  # over a whole job's: the draft has errors, and rays through matter have more noise


@dataclass(frozen=True)
class Sparing:
    """Patches that skip the network. Set on foam, shear, heart, block and sandstone. Values are in noise levels."""

    flat: tuple[float, float] = (0.1, 0.25)  # the network's say, by the rms that the patch's mean leaves
    steady: tuple[float, float] = (0.47, 0.57)  # the same through time, and after that with guides
    guides: float = 0.1  # the weight of their mean squares there, as they are mostly noise
    faint: float = 0.1  # the variance of a mean over time of which half is kept, as the network would


@dataclass(frozen=True)
class Resting:
    """Change-point segmentation of resting matter, and the motion mask. Set on the scenes of ``Local``."""

    fewest_views: int = 25  # at a knot; with fewer, the denoiser through time is better everywhere
    fewest_frames: int = 7  # in fewer, gradual change looks sudden
    penalty: float = 140.0  # of a change point, in σ²: several times what a cut through noise gains
    level_weight: float = 2.0  # more, of a change in a patch's mean: FBP has least noise there
    mostly_noise: tuple[float, float] = (
        0.1,
        0.0,
    )  # the model error's share for that, as its lobes are wide too
    model_error_penalty: float = 6.0  # more, times the share of the variance that is not noise
    segment_noise: float = 1.2  # what the network is told, over the noise in a segment's mean
    caution: float = 1.17  # times that, if it was trained through the steps: the least error has false specks
    lasting_noise: float = 0.5  # the part of the model's error that a mean over time keeps
    above_noise: tuple[float, float] = (0.85, 0.935)  # a singular value, over the largest of pure noise
    few_changes: float = 100.0  # σ², in a cell's slice: the energy of steps at which they count half
    shifted: tuple[float, float] = (0.38, 0.45)  # the share of a change that a shift explains
    gradual: tuple[float, float] = (2.6, 3.0)  # steps that a change is spread over; a pore fills in two
    unrelated_rows: tuple[float, float] = (1.3, 0.8)  # a step between rows, over one along and one of 4 rows


@dataclass(frozen=True)
class Following:
    """The prior along the paths of moving matter. Set on shear, foam, block, pores and the pressed sandstone."""

    frame_error: float = 0.21  # of a denoised frame, over the first σ
    noisy_error: float = 1.5  # of a frame with its blurred residual, over that
    moving_cells: float = 0.15  # the least share of a block's cells, for it to be traced
    sudden: float = 0.75  # the median cell has 0.7 to 0.9 where pores fill, and 0.2 to 0.5 where matter moves
    noise_range: float = 4.0  # of a resting voxel's values, in errors of a frame
    little_change: float = 20.0  # summed over a cell, in the same unit; less proves nothing
    merit: tuple[float, float] = (1.08, 1.23)  # the misfit at rest, over that along a path
    excess: tuple[float, float] = (3.0, 1.8)  # the latter over the noise; more is change, as a new pore
    followed: float = 0.25  # the mean trust in its paths at which a cell joins the motion mask
    along: float = 0.6  # the share of the first network's answer that comes along the paths


@dataclass(frozen=True)
class Registration:
    """Volume correlation. Set on shear, block and the pressed sandstone. Values are in errors of a frame."""

    bending: float = 2.0  # the weight of the bending energy while matter is followed
    final_bending: float = 15.0  # and in the answer, which has a clean strain but would lose track
    kink: float = 0.007  # voxels: the second difference beyond which bending costs less
    memory: float = 0.3  # the share of the displacement so far whose bending counts beside the speed's
    momentum: float = 0.8  # under 1, so that matter without texture comes to rest
    rest: float = 1e-3  # the pull towards no speed
    changed: float = 0.5  # the misfit at which a point and its neighbours count half, where there is no slope
    reaches: tuple[float, ...] = (1.5, 0.7, 0.3, 0.05, 0.05)  # voxels of shift allowed beside it, by step
    least_kept: float = 0.3  # of the texture, whatever its misfit
    damping: float = 0.02  # of a step along an edge, against one across it
    mismatch: float = 12.0  # times the usual squared misfit, at which trust is halved
    least_mismatch: float = 0.02
    spoilt: float = 1.05  # a coarse step is dropped where it raises the misfit so many times
    strongest: float = 15.0  # the most weight of a node, or the outline would drown faint texture
    renewal: float = 0.25  # the share of each frame in the template
    group_kink: float = 0.002  # these two are the same as above, for the alignment with the mean frame
    group_mismatch: float = 6.0
    sudden: float = 0.4  # voxels: what its smooth functions of time leave of a path is noise if less


@dataclass(frozen=True)
class EvenMotion:
    """When a followed field gives way to an even one. Set on a rock in load steps, and on the pressed sandstone."""

    changed: float = 1.5  # errors of a frame: the misfit at which a voxel and its neighbours count half
    reaches: tuple[float, ...] = (0.4, 0.2, 0.1, 0.1, 0.1, 0.1)  # voxels of shift allowed beside it, by step
    most_bend: float = 0.7  # voxels rms; more is no error of the following
    pooled: float = 2.0  # nodes, over which a bend is judged
    worth_bending: tuple[float, float] = (
        1.0,
        2.0,
    )  # the misfit that it saves, over the local and the mean one


@dataclass(frozen=True)
class MotionField:
    """The fit of a low-rank movie's motion field. Set on the walnut, shell, rat and crack."""

    knot_spacing: float = 5.0  # voxels
    variation: float = 0.003  # the weight of the image's total variation
    variation_corner: float = 0.03  # of the object's level, below which it is quadratic
    bending: float = 1.5
    drift: float = 1e-6  # holds the field at zero where there is nothing to see
    spare_mode: float = 1e-3  # of the main temporal mode's energy, below which one is dropped


@dataclass(frozen=True)
class Trials:
    """Choosing by the error on held-out views. Set on the scenes for tuning of both methods."""

    worth_it: float = 0.995  # of the error, which a costlier or less usual setting has to reach
    local_worth_it: float = 0.997  # a long scan's error is nearly all noise of the held-out views
    sharper_worth_it: float = 0.97
    blur_handicap: float = 0.06  # against a strong low-rank one: twice the strength must gain 4%
    motion_margin: tuple[float, float] = (0.93, 0.065)  # a field must reach a + b / rank of the error
    other_noise: float = 1.2  # the ratio from which the held-out misfit replaces the survey's noise
    wedge: float = 12.0  # degrees of a continuous rotation that are held out together
    spare_rank: int = 5  # the most functions beyond the trials' best
    blind_binning: float = 4.0  # trials that are binned more cannot judge the strength, or rule out change
    unseen_rank: int = 3  # the least after those
    fair_binning: float = 2.5  # more flatters a local basis, as it makes few views look like many
    fair_rank: float = 0.75  # of a global basis's, in a trial against a local one, which has fewer views
    rest_margin: float = 1.55  # over the largest swing that noise makes, for a sample to be at rest


@dataclass(frozen=True)
class Reference:
    """The guided filter of a reference scan. Set on drainage, shear, sandstone and roots. Grey values are in σ."""

    too_noisy: float = 0.8  # the noise of a reference that counts half
    restored: float = 0.5  # of what the denoiser took, which has the contrast that it flattened
    faint: float = 0.15  # the least contrast of the reference that is fitted
    edge: float = 0.3  # the contrast at which a fit counts half; away from edges it would blur what is new
    miss: float = 0.5  # the misfit at which it does, over the structure's contrast
    least_miss: float = 0.3  # and where there is none
    displaced: float = 0.14  # voxels: the same for its displacement
    weight: float = 0.75  # of a fit


@dataclass(frozen=True)
class Instrument:
    """Finding an instrument's flaws. Set on a simulated rock with each flaw, and on the flawless scenes for tuning."""

    starved: float = 4.6  # the line integral of a transmission of 1%
    far_darker: float = 2.0  # than the usual ray, or the brightest part of the usual row
    dense: float = 0.7  # above the usual ray through the sample
    steep: tuple[float, float] = (0.15, 0.05)  # a dense edge's slope: free of cost; more that halves a weight
    most_speed: float = 0.012  # by which a stage may be faster than stated; more is the sample's own turn
    rigid: float = 0.33  # the scatter of that share between places, over the share
    steady_rim: float = 0.2  # the same at the rim alone, over the whole scan
    least_turn: float = 0.3  # pixels of the band, at its rim, between the frames that are compared
    agreement: float = 0.2  # the correlation, beyond chance, between the shifts of the detector's halves
    least_jitter: float = 0.08  # pixels rms; it costs about 0.1 dB
    least_drift: float = 0.1  # likewise, for what is smooth
    own_motion: float = 2.5  # the power of the sample's slow shifts, over what jitter alone would give
    creep: float = 0.3  # pixels that the axis drifts in a window, for a slow rise to be the source's too
    least_jump: float = 0.25  # pixels of the band, between two views
    jump_clarity: float = 8.0  # over the usual unevenness of the shift from view to view
    flicker: float = 15.0  # the variance of a mode of the flats, over the usual one
    coloured: float = 0.6  # the noise's power at the highest frequency over the lowest, to be whitened
    electronic_noise: float = 0.02  # the most of that power that is taken to carry no picture
    least_floor: float = 0.002  # which bounds the whitening filter's gain to 22
    long_tails: float = 0.1  # how much better, rms, a sum of Gaussians fits the spectrum than one
    filtered: float = 25.0  # with those, the fall of the power that shows a filter of the user's


@dataclass(frozen=True)
class Belief:
    """The uncertainty's terms, as ``uncertainty.py`` names them, and the verdict's limits.

    The terms were fitted to the errors of drainage, foam, shear, roots, sandstone, spheres and a simulated rock, some
    also with flaws, and at a tenth and at ten times the photons.
    """

    edges: float = 0.009
    textured_edges: float = 0.145
    texture: float = 0.087
    change: float = 0.06
    timing: float = 0.1
    timing_frames: tuple[float, float] = (1.5, 3.0)  # on each side; and more, by the noise's share of matter
    floor: tuple[float, float] = (7e-4, 1e-4)  # of the noise times the matter's value; and of its square
    residual: float = 0.5
    residual_noise: float = 0.55  # of FBP's noise, for each smoothed axis: about four times what is left
    null_power: float = 4.0  # the same for the noise that the residual itself shows, as a factor on its power
    cone_ends: tuple[float, ...] = (0.5, 0.2, 0.1)  # of the matter's value, in the outer slices
    model_error: float = 0.01  # of the views' rms, which a misfit may have beside the noise
    misfit: tuple[float, float] = (1.2, 2.0)  # over both: the limit for all views, and for a few in a row


@dataclass(frozen=True)
class Tuned:
    low_rank: LowRank = field(default_factory=LowRank)
    local: Local = field(default_factory=Local)
    draft: Draft = field(default_factory=Draft)
    region: Surroundings = field(default_factory=Surroundings)
    sparing: Sparing = field(default_factory=Sparing)
    resting: Resting = field(default_factory=Resting)
    following: Following = field(default_factory=Following)
    registration: Registration = field(default_factory=Registration)
    even_motion: EvenMotion = field(default_factory=EvenMotion)
    motion_field: MotionField = field(default_factory=MotionField)
    trials: Trials = field(default_factory=Trials)
    instrument: Instrument = field(default_factory=Instrument)
    reference: Reference = field(default_factory=Reference)
    belief: Belief = field(default_factory=Belief)


TUNED = Tuned()
