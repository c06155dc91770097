"""The steps from stored frames to line integrals, in their order.

To add one, write a module like these and list it here. Its ``OPTIONS`` become arguments of ``load_scan`` and flags,
and its ``plan`` says what it does to a scan. ``redpsm3d --help`` imports them all, so heavy imports are deferred.
"""

from . import drift, flat_field, hardening, phase, rings, tilt

STEPS = (flat_field, drift, rings, hardening, tilt, phase)
OPTIONS = {name: option for step in STEPS for name, option in step.OPTIONS.items()}
