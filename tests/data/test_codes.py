import numpy as np
import pytest

from pis.data.codes import suspect_codes


@pytest.mark.parametrize(
    ("values", "codes"),
    [
        ([315, 320, 410, -99.99, np.nan], [-99.99]),
        ([3, 800, 5000, -99, -999, -9999], [-9999, -999, -99]),
        ([12, 15, 13, 999.9, 1e20], [1e20, 999.9]),
        ([5, 5, 5, 9999], [9999]),
        ([-10, 12, -999.25], [-999.25]),
        ([95, 97, 99, 92], []),
        ([99.1, 99.2, 99.3, 99.9], []),
        ([-99, -80, 20, 75], []),
        ([-9.9, 1, 5, 12, 20], []),
        ([3e19, 1e20, 4e20], []),
        ([np.nan], []),
    ],
)
def test_codes_for_missing_values(values, codes):
    assert suspect_codes(np.array(values, float)) == codes
