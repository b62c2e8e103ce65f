import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, strategies as st

import pyro_rbf_boed as boed
from pyro_rbf_boed import imr

R_MAX, R_EQ, PEAK = 300.0, 50.0, 20.7  # µm, µm, µs


def bubble(peak=PEAK, frames=150):
    """A made-up record with a known maximum: parabolic about it, then a decaying ring."""
    time = 2.0 * np.arange(frames)
    age = time - peak
    fall = R_MAX * (1 - (age / 31) ** 2)
    ring = R_EQ + 60 * np.exp(-(age - 28) / 25) * np.abs(np.sin((age - 28) / 6))
    return time, np.where(age < 28, fall, ring)


def text(header="time (µs),radius (µm)", scale=(1, 1)):
    return "\n".join([header, *(f"{t * scale[0]:.8g},{r * scale[1]:.8g}" for t, r in zip(*bubble()))]) + "\n"


def check(traces, count=1):
    assert len(traces) == count
    for trace in traces:
        assert trace.r_max == pytest.approx(R_MAX * 1e-6, rel=1e-5)
        assert trace.r_eq == pytest.approx(R_EQ * 1e-6, rel=1e-3)
        assert trace.time[0] == pytest.approx(1.3e-6, rel=1e-3)


@pytest.mark.parametrize(
    ("content", "encoding"),
    [
        (text(), "utf-8"),
        (text(), "utf-8-sig"),
        (text(), "cp1252"),
        (text().replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (text().replace(",", ";").replace(".", ","), "utf-8"),
        (text().replace(",", "  "), "utf-8"),
        ("Shot 7, 12 March\n\n" + text().replace("\n", "\n\n"), "utf-8"),
        (text("t_us,R_um"), "ascii"),
        (text("Time [ms],Radius [mm]", (1e-3, 1e-3)), "ascii"),
        (text("time,radius\nusec,microns"), "ascii"),
        (text("t/s,diameter/m", (1e-6, 2e-6)), "ascii"),
        (text("", (1e-6, 1e-6)), "ascii"),
        (text() + "400,0\n402,NaN\n404,\n", "utf-8"),
    ],
    ids=lambda x: repr(x[:24]),
)
def test_text_files_as_people_save_them(tmp_path, content, encoding):
    (tmp_path / "shot.csv").write_bytes(content.encode(encoding))
    check(imr.read_traces(tmp_path / "shot.csv"))


@pytest.mark.filterwarnings("ignore:.*saved twice")
def test_many_shots_in_every_format(tmp_path):
    time, radius = bubble()
    pd.DataFrame({"t (us)": time, "R1 (um)": radius, "R2 (um)": radius}).to_excel(tmp_path / "a.xlsx", index=False)
    long = [pd.DataFrame({"shot": name, "t (us)": time, "R (um)": radius}) for name in "ab"]
    pd.concat(long).to_csv(tmp_path / "b.tsv", sep="\t", index=False)
    scipy.io.savemat(tmp_path / "c.mat", {"Rnew": np.c_[radius, radius] / 2.5, "deltax": 2.5e-6, "deltat": 2e-6})
    scipy.io.savemat(tmp_path / "d.mat", {"data": {"t": time * 1e-6, "R": radius * 1e-6}})
    with h5py.File(tmp_path / "e.mat", "w", userblock_size=512) as file:
        file["t"], file["Rnew"] = time[None] * 1e-6, radius[None] * 1e-6
    check(imr.read_traces(tmp_path), 8)


@given(st.floats(14, 26))
def test_the_maximum_may_fall_between_frames(peak):
    from pyro_rbf_boed.imr.reading.trace import find_maximum

    assert find_maximum(*bubble(peak)) == pytest.approx((peak, R_MAX))


def test_pixels_and_frames_name_their_options(tmp_path):
    path = tmp_path / "shot.csv"
    path.write_text(text("frame,radius (px)", (0.5, 0.25)))
    with pytest.raises(ValueError, match="pixel_size"):
        imr.read_traces(path)
    with pytest.raises(ValueError, match="frame_rate"):
        imr.read_traces(path, pixel_size=4e-6)
    check(imr.read_traces(path, pixel_size=4e-6, frame_rate=5e5))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (text("time (ms),radius (um)"), "Rayleigh"),
        (text("t,R", (1, 0.25)), "radius_unit"),
        (text("").replace("\n", ",7\n"), "radius="),
        (text().replace("\n100,", "\n1oo,"), "line 52"),
        (text() + "2,99\n", "two radii"),
        ("just words\n", "no table"),
        ("\0\1\2 binary" * 9, "not a text file"),
    ],
    ids=lambda x: repr(x[:16]),
)
def test_what_is_unclear_is_named(tmp_path, content, message):
    (tmp_path / "shot.csv").write_text(content, "utf-8")
    with pytest.raises(ValueError, match=message):
        imr.read_traces(tmp_path / "shot.csv")


def test_a_record_that_still_rings_warns(tmp_path):
    np.savetxt(tmp_path / "short.txt", np.transpose(bubble(frames=36)) * 1e-6)
    with pytest.warns(boed.DataWarning, match="ringing"):
        imr.read_traces(tmp_path / "short.txt")
    check(imr.read_traces(tmp_path / "short.txt", r_eq=R_EQ * 1e-6))


@pytest.mark.parametrize("name", ["big.csv", "big.mat", "big.xlsx"])
def test_oversized_and_corrupt_files_are_refused(tmp_path, name):
    with (tmp_path / name).open("wb") as file:
        file.truncate(101 * 2**20)
    with pytest.raises(boed.FormatError, match="100 MiB"):
        imr.read_traces(tmp_path / name)
    (tmp_path / name).write_bytes(b"PK\x03\x04 broken")
    with pytest.raises(boed.FormatError, match=name):
        imr.read_traces(tmp_path / name)


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.DataWarning")
@pytest.mark.parametrize(
    ("name", "count", "r_max", "r_eq"),
    [
        ("RofT_shifted", 20, (269, 451), (34, 61)),
        ("PAstiff_xy002_RofT", 1, (385, 385), (47, 47)),
        ("PA1_RofTdata_0", 1, (409, 409), (55, 55)),
        ("A_E2_002", 1, (195, 195), (22, 22)),
        ("GE_RofTdata_0", 1, (154, 183), (48, 58)),
    ],
)
def test_measured_records(measured, name, count, r_max, r_eq):
    traces = imr.read_traces(measured / f"{name}.mat")
    assert len(traces) == count
    assert all(r_max[0] - 2 < x.r_max * 1e6 < r_max[1] + 2 and r_eq[0] - 2 < x.r_eq * 1e6 < r_eq[1] + 2 for x in traces)


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.DataWarning")
def test_the_unlabelled_measured_array_asks_for_its_column(measured):
    path = measured / "PolyAcry_12_28_04_updated.mat"
    with pytest.raises(ValueError, match="radius="):
        imr.read_traces(path)
    assert len(imr.read_traces(path, radius=2)) == 1


def rows(*shots, between=()):
    return "\n".join(line for t, r in shots for line in [*(f"{a:.8g},{b:.8g}" for a, b in zip(t, r)), *between])


@pytest.mark.filterwarnings("ignore:.*saved twice")
@pytest.mark.parametrize(
    ("between", "later"),
    [((), 0), (["-1000,-1000"], 0), (["-1000,-1000"], 400), ([""], 400), (["NaN,NaN"], 400), (["t (us),R (um)"], 0)],
)
def test_stacked_shots_are_parted(tmp_path, between, later):
    time, radius = bubble()
    shots = [(time + i * later, radius) for i in range(3)]
    (tmp_path / "a.csv").write_text("t (us),R (um)\n" + rows(*shots, between=between))
    check(traces := imr.read_traces(tmp_path / "a.csv"), 3)
    assert [x.name for x in traces] == ["a.csv:1", "a.csv:2", "a.csv:3"]


@pytest.mark.parametrize("order", [np.flip, np.random.default_rng(0).permutation, lambda x: np.roll(x, 70)])
def test_one_shot_out_of_order_is_not_parted(tmp_path, order, recwarn):
    (tmp_path / "a.csv").write_text("t (us),R (um)\n" + rows(np.array(bubble())[:, order(np.arange(150))]))
    check(imr.read_traces(tmp_path / "a.csv"))
    assert ["out of order" in str(x.message) for x in recwarn] == [True] * (order.__name__ == "permutation")


def test_two_shots_on_one_clock_and_one_saved_twice_are_named(tmp_path):
    time, radius = bubble()
    (tmp_path / "a.csv").write_text("t (us),R (um)\n" + rows((time, radius), (time + 300, 0.97 * radius)))
    with pytest.warns(boed.DataWarning, match="maximum twice"):
        imr.read_traces(tmp_path / "a.csv")
    for folder in "bc":
        (tmp_path / folder).mkdir()
        (tmp_path / folder / "x.csv").write_text(text(), "utf-8")
    with pytest.warns(boed.DataWarning, match="c/x.csv looks like b/x.csv saved twice"):
        imr.read_traces([tmp_path / "b", tmp_path / "c"])


@pytest.mark.filterwarnings("error")
def test_a_stiff_gel_is_no_slip_of_units_and_a_huge_bubble_is(tmp_path):
    (tmp_path / "a.csv").write_text(text("t,R", (0.3e-6, 1e-6)))
    assert imr.read_traces(tmp_path / "a.csv")[0].r_max == pytest.approx(300e-6)
    (tmp_path / "a.csv").write_text(text("t (s),R (m)"))
    with pytest.raises(ValueError, match="radius 300 m"):
        imr.read_traces(tmp_path / "a.csv")


@pytest.mark.parametrize(
    ("header", "extra", "options"),
    [
        ("t*,R*", "", {"r_max": 300e-6, "stretch": 6}),
        ("t,R", "", {"r_max": [300e-6], "r_eq": {"a.csv": 50e-6}}),
        ("# Rmax = 0.3 mm\n# stretch: 6\nt_nondim,R/Rmax", "", {}),
        ("t/tc,R_norm,Rmax (um),lambda_max", ",300,6", {}),
    ],
)
def test_curves_without_dimensions(tmp_path, header, extra, options):
    lines = text("", (imr.Constants().velocity / 300, 1 / 300)).split()[:40]
    (tmp_path / "a.csv").write_text("\n".join([header, *(line + extra for line in lines)]))
    check(imr.read_traces(tmp_path / "a.csv", **options))


@pytest.mark.filterwarnings("ignore:.*saved twice")
@pytest.mark.parametrize("layout", ["cells", "structs"])
def test_cells_and_struct_arrays_read_alike_in_both_versions(tmp_path, layout):
    time, radius = bubble()
    fields = {"t": [time * 1e-6, time[:140] * 1e-6], "R": [radius * 1e-6, radius[:140] * 1e-6], "Req": [5e-5] * 2}
    records = np.array([tuple(x) for x in zip(*fields.values())], [(name, object) for name in fields])
    content = {name: records[name] for name in fields} if layout == "cells" else {"shots": records}
    scipy.io.savemat(
        tmp_path / "old.mat", content | {"note": "gel", "lambda": 532.0, "video": np.zeros((9, 9, 9), np.uint8)}
    )
    with h5py.File(tmp_path / "new.mat", "w", userblock_size=512) as file:
        file["video"], file["elsewhere"] = np.zeros((9, 9, 9), np.uint8), h5py.ExternalLink("missing.h5", "R")
        for name, values in fields.items():
            refs = [[file.create_dataset(f"#refs#/{name}{i}", data=np.atleast_2d(x)).ref] for i, x in enumerate(values)]
            made = file.create_dataset(name if layout == "cells" else f"shots/{name}", data=refs, dtype=h5py.ref_dtype)
            made.attrs.update({"MATLAB_class": np.bytes_("cell")} if layout == "cells" else {})
    old, new = (imr.read_traces(tmp_path / name) for name in ("old.mat", "new.mat"))
    check(old + new, 4)
    assert [x.name[3:] for x in old] == [x.name[3:] for x in new]


def test_a_struct_cannot_hide_its_size(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"video": np.zeros(101 * 2**20, np.uint8)}}, do_compression=True)
    with pytest.raises(boed.FormatError, match="100 MiB"):
        imr.read_traces(tmp_path / "a.mat")


def test_a_folder_names_what_it_leaves_out(tmp_path):
    (tmp_path / "shot.csv").write_text(text(), "utf-8")
    (tmp_path / "curve.csv").write_text(
        text("time_us,radius_um,format_version").replace("\n", ",1\n").replace("n,1", "n")
    )
    (tmp_path / "notes.txt").write_text("Cast on Monday.")
    (tmp_path / "fit.png").touch()
    with pytest.warns(boed.DataWarning) as caught:
        check(imr.read_traces(tmp_path))
    assert all(name in " ".join(str(x.message) for x in caught) for name in ("curve.csv", "notes.txt", "fit.png"))


def test_a_tail_that_grows_is_no_equilibrium(tmp_path):
    time, radius = bubble()
    np.savetxt(tmp_path / "a.txt", np.c_[time, radius + np.maximum(time - 180, 0)] * 1e-6)
    with pytest.warns(boed.DataWarning, match="still growing"):
        ((low, high),) = [x.r_eq_limits for x in imr.read_traces(tmp_path / "a.txt")]
    assert low < R_EQ * 1e-6 < high < 100e-6


@pytest.mark.filterwarnings("ignore::pyro_rbf_boed.errors.DataWarning")
@pytest.mark.parametrize(
    ("name", "maxima"),
    [("Ag2.5_005.mat", [196]), ("Rt_nondim_exp_PEGDA_S5L6.mat", [167, 123, 140, 140, 125, 171])],
)
def test_more_measured_records(measured, name, maxima):
    assert [x.r_max * 1e6 for x in imr.read_traces(measured / name)] == pytest.approx(maxima, abs=1)
    assert len(imr.read_traces(measured / "laser_gelConc25.csv")) == 18


def columns(path, **named):
    pd.DataFrame({"t (us)": bubble()[0], **named}).to_csv(path / "shot.csv", index=False)
    return path / "shot.csv"


@pytest.mark.parametrize("name", ["D", "Feret", "width"])
def test_a_likely_diameter_is_halved_with_a_warning(name, tmp_path):
    with pytest.warns(boed.DataWarning, match="taken as a diameter"):
        check(imr.read_traces(columns(tmp_path, **{f"{name} (um)": 2 * bubble()[1]})))


@pytest.mark.filterwarnings("error::pyro_rbf_boed.DataWarning")
def test_only_known_or_chosen_names_are_read_in_silence(tmp_path):
    check(imr.read_traces(columns(tmp_path, **{"Dia (um)": 2 * bubble()[1]})))
    check(
        imr.read_traces(
            columns(tmp_path, **{"R (um)": bubble()[1], "D (um)": 2 * bubble()[1], "Area": bubble()[1] ** 2})
        )
    )
    check(imr.read_traces(path := columns(tmp_path, **{"size (um)": bubble()[1]}), radius="size"))
    with pytest.warns(boed.DataWarning, match="does not say so"):
        imr.read_traces(path)


def test_data_that_are_not_used_are_named(tmp_path):
    (time, radius), other = bubble(), bubble(peak=30)[1]
    scipy.io.savemat(tmp_path / "shot.mat", {"t": time * 1e-6, "R": radius * 1e-6, "second": other * 1e-6})
    for path in (
        tmp_path / "shot.mat",
        columns(tmp_path, **{"R (um)": radius, "second": other, "error (um)": other / 99}),
    ):
        with pytest.warns(boed.DataWarning, match="'second' looks like data"):
            check(imr.read_traces(path))
    with pytest.warns(boed.DataWarning, match="'R2 .um.' looks like data"):
        check(imr.read_traces(columns(tmp_path, **{"R1 (um)": radius, "R2 (um)": [f"{x:.1f} ± 2" for x in other]})))


def test_units_in_cells_are_read_and_a_refused_cell_has_its_line(tmp_path):
    cells = [f"{x:.6f} µm" if i % 2 else f"{x / 1000:.9f}mm" for i, x in enumerate(bubble()[1])]
    check(imr.read_traces(columns(tmp_path, **{"R1": cells, "R2 (um)": bubble()[1] * (1 + 1e-7)}), radius="R1"))
    cells[40] = "12 kg"
    with pytest.raises(ValueError, match="line 42: '12 kg'"):
        imr.read_traces(columns(tmp_path, R=cells))


def test_radii_that_peak_at_one_ask_for_their_scale(tmp_path):
    path = columns(tmp_path, R=bubble()[1] / R_MAX)
    with pytest.warns(boed.DataWarning, match="give r_max="):
        imr.read_traces(path)
    check(imr.read_traces(path, r_max=R_MAX * 1e-6))


def test_stacked_shots_keep_their_own_equilibrium(tmp_path):
    shots = [pd.DataFrame({"t_us": bubble()[0] * x, "R_um": bubble()[1] * x, "Req_um": 45 * x}) for x in (1, 1.2)]
    pd.concat(shots).to_csv(tmp_path / "shots.csv", index=False)
    assert [x.r_eq for x in imr.read_traces(tmp_path / "shots.csv")] == pytest.approx([45e-6, 54e-6])


@pytest.mark.parametrize("as_matrix", [False, True])
def test_a_list_wins_over_a_leftover_scalar(as_matrix, tmp_path):
    (time, radius), sizes = bubble(), np.array([1.0, 1.2, 0.9])
    radii = np.stack([radius * 1e-6 * x for x in sizes])
    content = {"t": time * 1e-6, "Req": 40e-6, "ReqList": 45e-6 * sizes}
    scipy.io.savemat(tmp_path / "a.mat", content | {"R": radii if as_matrix else np.array([*radii, None], object)[:3]})
    assert [x.r_eq for x in imr.read_traces(tmp_path / "a.mat")] == pytest.approx(45e-6 * sizes)


def test_times_of_the_wrong_length_are_named_and_cost_only_their_shot(tmp_path):
    time, radius = (x * 1e-6 for x in bubble())
    shots = np.array([(time, radius), (time[:-1], radius)], [("time", object), ("R", object)])
    scipy.io.savemat(tmp_path / "a.mat", {"shots": shots})
    with pytest.warns(boed.DataWarning, match="149 times .* for 150 radii"):
        check(imr.read_traces(tmp_path / "a.mat"))
