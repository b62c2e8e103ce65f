import csv

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

from pyro_rbf_boed.io.tables import read_tables, text


@given(st.sampled_from(",;\t"), st.booleans(), st.booleans(), st.floats(0, 0.4), st.integers(20, 2000))
def test_what_pandas_writes_comes_back_across_chunks(tmp_path_factory, delimiter, comma, quoted, missing, chunk):
    rng, path = np.random.default_rng(chunk), tmp_path_factory.mktemp("table") / "a.csv"
    values = np.where(rng.random((120, 3)) < [0, missing, missing], np.nan, rng.normal(size=(120, 3)))
    labels = [f"gel_{i // 7}" + delimiter * (i == 50) for i in range(120)]
    options = {"decimal": "," if comma and delimiter != "," else ".", "quoting": csv.QUOTE_ALL * quoted}
    table = pd.DataFrame(values, columns=["a", "b", "c"]).assign(shot=labels)
    path.write_text("A title\n\n" + table.to_csv(sep=delimiter, index=False, **options))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(text, "_CHUNK", chunk)
        (found,) = read_tables(path)
    np.testing.assert_array_equal(found.values[:, :3], values)
    assert found.names == list(table) and found.labels == {3: [x.strip() for x in labels]}
    assert found.lines.tolist() == list(range(4, 124))
