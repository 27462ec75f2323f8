"""What the reader passes on of a site's file."""

import numpy as np
import pytest

from fedkr import FedkrError
from fedkr.data.features.encoding import to_unit_length
from fedkr.data.persons import person_keys
from fedkr.data.reader.driver import read_file
from fedkr.settings import ReadSettings


@pytest.mark.parametrize("suffix", [".npy", ".parquet", ".mtx", ".csv.gz"])
def test_a_librarys_words_on_a_damaged_file_are_not_shared(tmp_path, suffix):
    path = tmp_path / f"wrong{suffix}"
    path.write_text("31337,5\n1,2\n")
    with pytest.raises(FedkrError, match="is damaged") as raised:
        read_file(path, ReadSettings())
    assert "(" in str(raised.value) and "(" not in raised.value.shared


def test_ids_with_a_comma_are_one_person_whatever_their_spaces_and_zeros():
    ids = np.array(["12,34", "12, 34", "0,123", "00,123", "12,35"])
    keys = person_keys(ids, "t.csv", "id", np.arange(5))
    assert np.unique(keys, return_inverse=True)[1].tolist() == [1, 1, 0, 0, 2]


def test_a_rows_unit_length_does_not_depend_on_the_rows_beside_it(rng):
    x = np.asfortranarray(rng.normal(size=(40, 768)))
    alone = np.vstack([to_unit_length(x[row : row + 1]) for row in range(len(x))])
    np.testing.assert_array_equal(to_unit_length(x), alone)
