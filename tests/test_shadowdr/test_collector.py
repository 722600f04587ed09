import gc

import pytest

from shadowdr import collector


@pytest.mark.parametrize("young", [0, 123])
def test_the_collector_is_left_as_it_was_found(young):
    before = gc.get_threshold()
    gc.set_threshold(young, 4, 5)
    try:
        with pytest.raises(KeyError), collector.seldom():
            assert gc.get_threshold()[0] == (1_000_000 if young else 0)
            raise KeyError
        assert gc.get_threshold() == (young, 4, 5)
    finally:
        gc.set_threshold(*before)
