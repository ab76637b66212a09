import numpy as np
import pytest
from scipy.integrate import RK23, RK45

from cupymag_fx.solvers.pairs import BOGACKI_SHAMPINE, DORMAND_PRINCE


@pytest.mark.parametrize(("ours", "theirs"), [(DORMAND_PRINCE, RK45), (BOGACKI_SHAMPINE, RK23)])
def test_the_pairs_are_scipys(ours, theirs):
    np.testing.assert_allclose(ours.A[:-1, : theirs.A.shape[1]], theirs.A)
    np.testing.assert_allclose(ours.A[-1], theirs.B)
    np.testing.assert_allclose(ours.times[:-1], theirs.C)
    np.testing.assert_allclose(ours.errors, theirs.E, atol=1e-15)
    powers = 0.37 ** np.arange(1, theirs.P.shape[1] + 1)
    np.testing.assert_allclose(ours.dense(0.37), theirs.P @ powers, atol=1e-14)
