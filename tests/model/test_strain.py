import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from redpsm3d.model.motion.strain import equivalent_strain, green_lagrange, volume_change

TRIPLES = st.tuples(*[st.floats(0.5, 2)] * 3)


@given(TRIPLES, TRIPLES, st.tuples(*[st.floats(-2, 2)] * 3))
def test_strain_sees_the_stretch_and_neither_the_rotation_nor_the_voxels(stretch, voxel, turn):
    in_mm = Rotation.from_rotvec(turn).as_matrix() @ np.diag(stretch) - np.eye(3)
    strain = green_lagrange(in_mm / np.divide.outer(voxel, voxel), voxel)
    np.testing.assert_allclose(strain, [*(np.square(stretch) - 1) / 2, 0, 0, 0], atol=1e-5)
    np.testing.assert_allclose(volume_change(strain), np.prod(stretch) - 1, atol=1e-4)


def test_a_simple_shear_has_the_tensors_components_in_order():
    for at, (moved, along) in enumerate([(0, 1), (0, 2), (1, 2)], 3):
        gradient, expected = np.zeros((3, 3)), np.zeros(6)
        gradient[moved, along], expected[at], expected[along] = 0.02, 0.01, 0.0002
        strain = green_lagrange(gradient, (1, 1, 1))
        np.testing.assert_allclose(strain, expected, atol=1e-9)
        np.testing.assert_allclose(equivalent_strain(strain), 0.02 / 3**0.5, rtol=1e-3)
        assert abs(volume_change(strain)) < 1e-9
