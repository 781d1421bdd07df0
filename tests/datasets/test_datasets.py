import numpy as np
import pytest
from sklearn.datasets import load_wine

import emjax as em

SHAPES = {
    "airquality": (153, 4),
    "cheating": (319, 4),
    "chickweight": (578, 1),
    "lung": (228, 1),
    "colon": (929, 1),
    "gdp": (202, 1),
    "cav": (2846, 1),
    "pbcseq": (1945, 2),
    "lsat7": (32, 5),
    "science": (392, 4),
    "epil": (236, 1),
    "crabs": (200, 5),
    "faithful": (272, 2),
    "geyser": (299, 2),
    "iris": (150, 4),
    "stackloss": (21, 4),
    "thai_illness": (24, 1),
    "wine": (178, 13),
}


@pytest.mark.parametrize("name", em.datasets.names())
def test_each_data_set_loads_with_its_credit(name):
    dataset = em.datasets.load(name)
    assert dataset.data.y.shape == SHAPES[name]
    assert dataset.credit in repr(dataset)


def test_values_labels_and_weights():
    wine, expected = em.datasets.load("wine"), load_wine()
    np.testing.assert_array_equal(wine.data.y, expected.data)
    np.testing.assert_array_equal(wine["cultivar"], expected.target + 1)
    assert em.datasets.load("thai_illness").data.weights.sum() == 602
    with pytest.raises(ValueError, match="did you mean 'iris'"):
        em.datasets.load("irish")
