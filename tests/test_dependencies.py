import warnings

import pytest


@pytest.mark.parametrize("kind", [DeprecationWarning, PendingDeprecationWarning, FutureWarning])
def test_a_deprecation_that_our_code_causes_fails_the_tests(kind):
    with pytest.raises(kind):
        warnings.warn_explicit("gone soon", kind, "front.py", 1, module="torchmoo._solve.front")
