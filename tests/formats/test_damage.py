import json
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr

ENZYME = boed.problems.michaelis_menten()


def workbook(path):
    trace = imr.read_traces(imr.EXAMPLE)[0]
    pd.DataFrame({"t (s)": trace.time, "R (m)": trace.radius}).to_excel(path, index=False)
    return imr.read_traces


def surrogate(path):
    (fast := ENZYME.with_surrogate(30)).surrogate.report([100.0])
    boed.save_surrogate(fast, path)
    return lambda path: boed.load_surrogate(ENZYME, path)


@pytest.mark.parametrize(("name", "write"), [("shot.xlsx", workbook), ("surrogate.npz", surrogate)])
def test_a_damaged_archive_is_a_format_error(name, write, tmp_path):
    read = write(path := tmp_path / name)
    data, refused = path.read_bytes(), 0
    # Through the packed contents, and at the last entry's version, flags and method.
    for at in [*range(50, len(data), len(data) // 30), *(data.rindex(b"PK\x01\x02") + i for i in (6, 8, 10))]:
        path.write_bytes(data[:at] + bytes([data[at] ^ 0x61]) + data[at + 1 :])
        refused += 1
        with suppress(boed.FormatError):
            read(path)
            refused -= 1
    assert refused > 10


def test_a_surrogates_file_cannot_choose_a_store_or_unknown_options(tmp_path):
    read = surrogate(path := tmp_path / "surrogate.npz")
    arrays = dict(np.load(path))
    header = json.loads(str(arrays.pop("header")))

    def rewrite(**options):
        np.savez(path, header=json.dumps(header | {"options": header["options"] | options}), **arrays)

    rewrite(store=str(tmp_path / "planted.sqlite"))
    assert read(path).surrogate.options.store is None and not (tmp_path / "planted.sqlite").exists()
    rewrite(colour="red")
    with pytest.raises(boed.FormatError, match="colour"):
        read(path)
