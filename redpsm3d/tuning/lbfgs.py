"""L-BFGS in float32. SciPy's needs several times the memory, and as long as a projection for each step."""

from collections import deque
from collections.abc import Callable

from redpsm3d_kernels.protocol import Floats

_MEMORY = 8
_SUFFICIENT = 1e-4


def minimise(function: Callable[[Floats], tuple[float, Floats]], start: Floats, evaluations: int) -> Floats:
    """Descend for a fixed number of evaluations. The variables should be scaled to a curvature near 1."""
    point, (value, gradient) = start, function(start)
    pairs: deque[tuple[Floats, Floats, float]] = deque(maxlen=_MEMORY)
    direction, length = -gradient, 0.5
    for _ in range(evaluations - 1):
        slope = float(direction @ gradient)
        if not slope < 0 or length < 1e-4:
            break
        trial = point + length * direction
        new_value, new_gradient = function(trial)
        if not new_value <= value + _SUFFICIENT * length * slope:
            length *= 0.3
            continue
        step, change = trial - point, new_gradient - gradient
        if (curvature := float(step @ change)) > 0:
            pairs.append((step, change, curvature))
        point, value, gradient = trial, new_value, new_gradient
        direction, length, shares = -gradient, 1.0, []
        for step, change, curvature in reversed(pairs):
            shares.append(float(step @ direction) / curvature)
            direction -= shares[-1] * change
        if pairs:
            direction *= pairs[-1][2] / float(pairs[-1][1] @ pairs[-1][1])
        for (step, change, curvature), share in zip(pairs, reversed(shares), strict=True):
            direction += (share - float(change @ direction) / curvature) * step
    return point
