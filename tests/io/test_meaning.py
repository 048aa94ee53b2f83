"""Names and units decide what a column means, and never its place or the size of its values."""

import datetime
import itertools
import re

import h5py
import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

import plasticity_jax as pj
from plasticity_jax.io import schema
from plasticity_jax.protocols.summary import identity

pytestmark = pytest.mark.filterwarnings("error")
PAIRS = dict(freq_hz=1, n_pairs=60)
SOMA, DEND = [[0, 1, 2], [-70, -60, -65]], [[0, 0.5, 1], [-68, -50, -66]]
TWO_SITES = dict(t_soma=SOMA[0], v_soma=SOMA[1], t_dend=DEND[0], v_dend=DEND[1])


@pytest.fixture
def write(tmp_path):
    def write(text, encoding="utf-8", name="data.csv"):
        (tmp_path / name).write_bytes(text.replace("|", "\n").encode(encoding))
        return tmp_path / name

    return write


@pytest.fixture
def read(write):
    return lambda text, **options: pj.read_measurements(write(text), **options)


def traces(path, **options):
    return {k: np.array(x).tolist() for k, x in pj.read_voltage(path, **options).items()}


def lags(data):
    return [(p.post[0] - p.pre[0]).item() for p in data.protocols]


def save_7_3(path, variables):
    """Write dicts as structs, and object and record arrays as cell and struct arrays."""
    numbers = itertools.count()

    def references(values):
        found = [add(file["#refs#"], str(next(numbers)), x).ref for x in values.T.flat]
        return np.array(found, h5py.ref_dtype).reshape(values.T.shape)

    def add(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, own in value.items():
                add(node, field, own)
        elif isinstance(value, str):
            codes = np.array([list(map(ord, value))], np.uint16).T
            node, kind = group.create_dataset(name, data=codes), "char"
        elif (value := np.atleast_2d(value)).dtype.names:
            node, kind = group.create_group(name), "struct"
            for field in value.dtype.names:
                node[field] = references(value[field])
        elif value.dtype == object:
            node, kind = group.create_dataset(name, data=references(value)), "cell"
        else:
            node, kind = group.create_dataset(name, data=value.T.astype(float)), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_group("#refs#")
        for name, value in variables.items():
            add(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


@pytest.fixture(params=[savemat, save_7_3])
def matlab(request, tmp_path):
    def save(**variables):
        request.param(tmp_path / "data.mat", variables)
        return tmp_path / "data.mat"

    return save


def struct_array(shape, **fields):
    """The lists fill the array in MATLAB's order, down the columns."""
    array = np.empty(shape[::-1], [(name, object) for name in fields])
    for name, values in fields.items():
        for index, value in zip(np.ndindex(array.shape), values, strict=True):
            array[name][index] = value
    return array.T


def test_each_role_is_a_spelling_of_itself():
    for meanings in (schema.CONDITIONS, schema.TRAINS):
        assert [schema.role(x.role, meanings) for x in meanings] == [x.role for x in meanings]


def test_a_site_takes_the_times_of_its_own_name_in_any_order(write, matlab):
    expected = dict(v_soma=SOMA, v_dend=DEND)
    assert traces(matlab(cell=TWO_SITES)) == expected
    joined = {name.replace("_", ""): x for name, x in TWO_SITES.items()}
    assert traces(matlab(**joined)) == dict(vsoma=SOMA, vdend=DEND)
    for order in list(itertools.permutations(TWO_SITES))[::3]:
        assert traces(write(pd.DataFrame(TWO_SITES)[list(order)].to_csv(index=False))) == expected


def test_times_that_no_name_ties_to_a_site_are_refused(write, matlab):
    for path in (
        matlab(t_a=SOMA[0], soma=SOMA[1], t_b=DEND[0], dend=DEND[1]),
        write("t1,t2,soma,dend|0,0,-70,-60|1,2,-70,-60"),
        write("soma,time,dend,time|-70,0,-60,0|-70,1,-60,2", name="reversed.csv"),
    ):
        with pytest.raises(pj.InputError, match="cannot tell which times go with"):
            pj.read_voltage(path)


def test_one_of_several_structs_is_chosen_by_name(matlab):
    first = dict(dt=[10, -10], dw=[0.3, -0.2], sterr=[0.1, 0.05])
    second = dict(dt2=[5, -5, 20], dw=[0.1, -0.1, 0.0], stderr=[0.2, 0.2, 0.2])
    for path in (matlab(a=first, b=second), None):
        path = path or matlab(all=dict(a=first, b=second))
        with pytest.raises(pj.InputError, match="2 structs of data") as caught:
            pj.read_measurements(path, constants=PAIRS)
        a, b = re.findall(r"'((?:all\.)?[ab])'", str(caught.value))
        data = pj.read_measurements(path, constants=PAIRS, sheet=a)
        assert (lags(data), [*data.dw], [*data.sem]) == tuple(first.values())
        data = pj.read_measurements(path, constants=PAIRS, sheet=b, columns=dict(lag_ms="dt2"))
        assert (lags(data), [*data.dw], [*data.sem]) == tuple(second.values())


def test_a_struct_of_settings_is_no_rival(matlab):
    path = matlab(setup=dict(gains=[1, 2, 3]), cell=dict(t=SOMA[0], soma=SOMA[1]))
    assert traces(path) == dict(soma=SOMA)


def test_struct_arrays_and_cell_arrays_count_down_their_columns(matlab):
    rows = dict(drug=list("aabb"), pre_ms=[0.0] * 4, dw=[0.1, 0.2, 0.3, 0.4], sem=[0.1] * 4)
    posts = [[10.0], [10.0, 30.0], [20.0], [5.0, 6.0, 7.0]]
    path = matlab(data=struct_array((2, 2), post_ms=posts, **rows))
    data = pj.read_measurements(path, constants=dict(n_repeats=60, repeat_hz=1), by="drug")
    assert [p.post.tolist() for p in data.protocols] == posts
    assert data.dw.tolist() == rows["dw"] and data.groups == tuple("aabb")

    sweeps = struct_array((1, 2), t=[SOMA[0], DEND[0]], v=[SOMA[1], DEND[1]])
    assert traces(matlab(sweeps=sweeps)) == dict(v_1=SOMA, v_2=DEND)

    path = matlab(trains=struct_array((2, 2), x=posts)["x"])
    assert [pj.read_spikes(path, column=f"trains_{k}").tolist() for k in (1, 2, 3, 4)] == posts


@pytest.mark.parametrize("name", ["amplitude_mV", "amplitude", "EPSC amplitude (nA)"])
@pytest.mark.parametrize("first", [1.3, 0.75, -40])
def test_a_train_is_relative_to_its_first_response_whatever_its_size(name, first):
    sizes = first * np.array([1, 0.8, 0.7])
    data = pj.read_measurements({"t_ms": [0, 20, 40], name: sizes})
    np.testing.assert_allclose(data.dw, [0, -0.2, -0.3], atol=1e-12)


@pytest.mark.parametrize("missing", ["", "|big,50,3,"])
def test_a_cell_that_lacks_a_pulse_does_not_distort_the_train(read, missing):
    rows = "|small,50,1,100|small,50,2,80|small,50,3,70|big,50,1,400|big,50,2,320"
    data = read(f"cell,freq_hz,pulse,amplitude_pA{rows}{missing}")
    np.testing.assert_allclose([data.dw, data.n], [[0, -0.2, -0.3], [2, 2, 1]], atol=1e-12)


def test_sweeps_with_other_intervals_are_other_trains(read):
    sweeps = [(0, 20, 1.8), (5000, 50, 1.5), (10000, 100, 1.2), (15000, 20, 1.6)]
    rows = "".join(f"|{k},{t},1|{k},{t + gap},{x}" for k, (t, gap, x) in enumerate(sweeps))
    data = read(f"sweep,t_ms,amplitude{rows}")
    assert [p.pre.tolist() for p in data.protocols[1::2]] == [[0, 20], [0, 50], [0, 100]]
    assert data.dw[1::2] == pytest.approx([0.7, 0.5, 0.2]) and len(set(data.trains)) == 3
    with pytest.raises(pj.InputError, match="line 4: this pulse has a row already"):
        read("t_ms,amplitude|0,1|20,1.8|0,1|50,1.5")


def test_trains_under_two_drugs_are_kept_apart(read):
    text = "drug,freq_hz,pulse,amplitude|none,20,1,2|none,20,2,1|CTZ,20,1,2|CTZ,20,2,3"
    with pytest.warns(pj.PlasticityWarning, match="separate conditions"):
        data = read(text)
    assert data.dw.tolist() == read(text, by="drug").dw.tolist() == [0, -0.5, 0, 0.5]


@pytest.mark.parametrize("sweeps", [{}, dict(sweep=[1, 1, 2, 2])])
def test_drugs_are_kept_apart_on_the_clock_of_the_recording(sweeps):
    rows = dict(drug=["none", "none", "CTZ", "CTZ"], t_ms=[0, 20, 9000, 9020], **sweeps)
    with pytest.warns(pj.PlasticityWarning, match="separate conditions"):
        data = pj.read_measurements(dict(rows, amplitude=[2, 1, 2, 3]))
    assert data.dw.tolist() == [0, -0.5, 0, 0.5]


def test_an_error_in_another_unit_than_its_amplitude_is_converted(read):
    data = read("t_ms,amplitude_nA,sem_pA|0,0.2,20|20,0.3,40")
    assert data.sem == pytest.approx([0, 0.2])
    mapped = read("t_ms,a (nA),b (pA)|0,0.2,20|20,0.3,40", columns=dict(amplitude=2, sem=3))
    assert mapped.sem == pytest.approx([0, 0.2])
    with pytest.raises(pj.InputError, match="is in pA, which does not fit"):
        read("lag_ms,dw,b (pA)|10,0.2,0.1", columns=dict(sem=3), constants=PAIRS)


@pytest.mark.parametrize("name", ["cell", "Pair ID"])
def test_n_counts_cells_and_not_their_sweeps(name):
    means, counts = [0.1, 0.2, 0.4, 0.5], [21, 21, 21, 5]
    dw = np.concatenate(
        [x + np.linspace(-0.05, 0.05, k) for x, k in zip(means, counts, strict=True)]
    )
    constants = dict(lag_ms=10, **PAIRS)
    data = pj.read_measurements(
        {name: np.repeat([1, 2, 3, 4], counts), "dw": dw}, constants=constants
    )
    expected = [[0.3], [np.std(means, ddof=1) / 2], [4]]
    np.testing.assert_allclose([data.dw, data.sem, data.n], expected)
    table = dict(animal=np.repeat([*"aabb"], counts), cell=np.repeat([1, 2, 1, 2], counts), dw=dw)
    data = pj.read_measurements(table, constants=constants)
    assert data.n.tolist() == [4] and [x.animal for x in sorted(data.cells)] == [*"aabb"]


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        ("lag_ms,after_mV", dict(ratio="after_mV")),
        ("lag_ms,EPSC (pA)", dict(dw="EPSC (pA)")),
        ("holding_mV,ratio", dict(lag_ms="holding_mV")),
        ("rate (Hz),ratio", dict(lag_ms=1)),
        ("lag (mV),ratio", {}),
        ("lag_ms,change_mV", {}),
        ("lag (frames),ratio", {}),
        ("lag (h),ratio", {}),
        ("delay (hours),ratio", dict(lag_ms=1)),
    ],
)
def test_a_unit_that_does_not_fit_is_refused_and_never_proposed(read, header, columns):
    text = f"{header},sem|10,1.3,0.1|20,1.1,0.1"
    with pytest.raises(pj.InputError, match=r"is in \w+, which (does not fit|is not one of)"):
        read(text, columns=columns, constants=PAIRS)
    with pytest.raises(pj.InputError) as caught:
        read(text)
    assert not re.search(r"--column \S*(mV|pA)", str(caught.value))


def test_a_constant_does_not_fill_a_column_in_another_unit(read):
    with pytest.raises(pj.InputError, match="differ in unit"):
        read("lag_ms,f (kHz),dw,sem|10,,0.2,0.1|20,0.02,0.1,0.1", constants=PAIRS)


def test_a_mapped_column_keeps_its_percent_sign_and_its_kilohertz(read):
    columns = dict(ratio="gain (%)", freq_hz="f (kHz)")
    data = read("lag_ms,f (kHz),n_pairs,gain (%),sem|10,0.02,60,130,10", columns=columns)
    assert (data.protocols[0].period, *data.dw, *data.sem) == pytest.approx((50, 0.3, 0.1))


@pytest.mark.parametrize(
    ("name", "ours", "lag"),
    [
        ("tpre-tpost (ms)", "lag_ms", -10),
        ("tpre-tpost (ms)", None, -10),
        ("t_pre − t_post (s)", "lag_ms", -10_000),
        ("Δt (pre - post) (ms)", None, -10),
        ("tpost-tpre (ms)", "lag_ms", 10),
        ("tpost-tpre (ms)", None, 10),
        ("lag (s; post - pre)", None, 10_000),
        ("delay", "pre_minus_post_ms", -10),
        ("pre-post interval", "post_minus_pre_ms", 10),
    ],
)
def test_a_lag_has_the_sign_that_its_name_states(read, name, ours, lag):
    columns = {ours: name} if ours else {}
    assert lags(read(f"{name},dw,sem|10,0.2,0.1", columns=columns, constants=PAIRS)) == [lag]


def test_a_hyphen_between_pre_and_post_states_no_sign(read):
    with pytest.raises(pj.InputError, match="from pre to post, or pre minus post"):
        read("pre-post interval,dw,sem|10,0.2,0.1", columns=dict(lag_ms=1), constants=PAIRS)


@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("percent_of_baseline", "145 ± 8", "80±5"),
        ("ratio", "145 ± 8 %", "80% +/- 5%"),
        ("dw ± s.e.m.", "0.45 ± 0.08", "−0.2 ± 0.05"),
        ("EPSP (% of baseline; mean ± SD)", "145 ± 16 (n = 4)", "80 ± 15 (9)"),
        ("dw (mean and SD)", "0.45 ± 0.16 (4)", "-0.2 ± 0.15 (9)"),
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_a_mean_and_its_error_in_one_cell(write, name, first, second, encoding):
    text = f"lag_ms\t{name}|10\t{first}|-10\t{second}".replace("−", "−–"[encoding != "utf-8"])
    data = pj.read_measurements(write(text, encoding), constants=PAIRS)
    np.testing.assert_allclose([data.dw, data.sem], [[0.45, -0.2], [0.08, 0.05]])


def test_a_confidence_interval_is_not_a_standard_error(read):
    with pytest.raises(pj.InputError, match="after ± must be an s"):
        read("lag_ms,gain ± 95% CI|10,1.4 ± 0.2", columns=dict(ratio=2), constants=PAIRS)


def test_ratios_under_the_name_of_a_change_are_refused_until_mapped(matlab):
    path = matlab(fig1=dict(dt=[7, -7, 20], dW=[0.97, 1.19, 0.78], sterr=[0.05, 0.06, 0.06]))
    with pytest.raises(pj.InputError, match="column 'dW': the values look like ratios"):
        pj.read_measurements(path, constants=PAIRS)
    data = pj.read_measurements(path, columns=dict(ratio="dW"), constants=PAIRS)
    assert data.dw == pytest.approx([-0.03, 0.19, -0.22])
    with pytest.warns(pj.PlasticityWarning, match="read as changes"):
        assert pj.read_measurements(path, columns=dict(dw="dW"), constants=PAIRS).dw[0] == 0.97


def test_a_response_in_millivolts_is_not_proposed_as_an_outcome(read):
    with pytest.raises(pj.InputError, match="no outcome was found") as caught:
        read("lag_ms,baseline_mV,after_mV|10,0.74,1.15", constants=PAIRS)
    assert "--column OUTCOME=COLUMN\n" in str(caught.value)


def test_one_list_of_spikes(read):
    def spikes(text):
        data = read(text, constants=dict(n_repeats=60, repeat_hz=1, dw=0.1, sem=0.1))
        return identity(data.protocols[0])[:2]

    assert spikes("condition,pre_ms|a,0;20") == ((0, 20), ())
    assert spikes("post_ms|5") == ((), (5,))
    assert spikes("pre_ms,lag_ms|20,-10") == ((20,), (10,))
    assert spikes("pre_ms,lag_ms,pairs_per_burst,burst_hz|5;25,10,2,50") == ((5, 25), (15, 35))
    with pytest.raises(pj.InputError, match="column 'post AP': are these the post spikes"):
        spikes("pre_ms,post AP|0,10")


@pytest.mark.parametrize(
    ("encoding", "time", "site"),
    [("cp932", "時間", "細胞体"), ("gbk", "时间", "胞体"), ("cp1252", "Zeit", "Dendrit Ø µ")],
)
@pytest.mark.parametrize("rows", [3, 900])
def test_headers_in_other_scripts(write, encoding, time, site, rows):
    text = f"{time} (ms),{site} (mV)" + "".join(f"|{k},-70.5" for k in range(rows))
    assert pj.read_text(path := write(text, encoding)) == text.replace("|", "\n")
    assert list(pj.read_voltage(path)) == [schema.clean(site)]


def test_text_in_utf_8_is_never_taken_for_another_encoding(write):
    random = np.random.default_rng(0)
    signs = [*"0123456789,;.-+ \t%µ±°ΔéЖ時✅℃№\x1b", "👩‍💻"]
    for size in random.integers(4, 60, 100):
        text = "t,v\n" + "".join(random.choice(signs, size))
        assert pj.read_text(write(text)) == text


def test_trials_on_one_clock_are_one_train(write):
    with pytest.warns(pj.PlasticityWarning, match="ignored column 'trial'"):
        assert pj.read_spikes(write("trial,time_ms|1,10|1,20|2,1015")).tolist() == [10, 20, 1015]


def test_a_long_recording_is_read_as_a_short_one_is(write):
    values = np.round(np.random.default_rng(0).normal(-65, 5, 6000), 9)
    rows = [f"{k / 10},{x}," + f"{x}" * (k < 5000) for k, x in enumerate(values.tolist())]
    text = "|".join(["Cell 1", "time,soma,dend", "ms,mV,mV", *rows[:9], "", *rows[9:]])
    found = traces(write(text))
    assert found["soma"][1] == [*values] and found["dend"][1] == [*values[:5000]]
    assert traces(write(f"{text}|# A comment makes it take the slow way.")) == found
    assert traces(write(text.replace(",", ";").replace(".", ","))) == found
    with pytest.raises(pj.InputError, match="line 6005, column 'soma"):
        traces(write(f"{text}|0,-70"))


@pytest.fixture
def nwb(tmp_path):
    pynwb = pytest.importorskip("pynwb")

    def save(series=(), units=()):
        file = pynwb.NWBFile("patch", "1", datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC))
        for name, data, unit, start in series:
            clock = dict(rate=1e3, starting_time=float(start))
            file.add_acquisition(pynwb.TimeSeries(name=name, data=data, unit=unit, **clock))
        for number, times in units:
            file.add_unit(id=number, spike_times=times)
        with pynwb.NWBHDF5IO(tmp_path / "a.nwb", "w") as writer:
            writer.write(file)
        return tmp_path / "a.nwb"

    return save


def test_a_sender_in_nwb_is_a_units_id(nwb):
    path = nwb(units=[(1, [0.01]), (2, [0.02]), (7, [0.07])])
    assert pj.read_spikes(path, sender=1).tolist() == [10]
    assert pj.read_raster(path)[0].tolist() == [1, 2, 7]


def test_sweeps_in_nwb_start_at_0_in_the_order_of_recording(nwb):
    microvolts = 1e3 * np.array(SOMA[1])
    series = [(f"sweep_{k}", microvolts, "microvolts", 50_000.1 + 10 * k) for k in (1, 10, 2)]
    path = nwb([*series, ("sweep_3", np.full(3, np.nan), "volts", 50_030)])
    with pytest.warns(pj.PlasticityWarning, match="left out 'sweep_3'"):
        found = traces(path)
    assert list(found.items()) == [(f"sweep_{k}", SOMA) for k in (1, 2, 10)]
    # A single stretch stays on the clock of the file's spikes.
    assert traces(nwb([("soma", SOMA[1], "mV", 2)]))["soma"][0] == [2000, 2001, 2002]


def test_millivolts_that_nwb_calls_volts_are_refused(nwb):
    path = nwb([("soma", SOMA[1], "volts", 0)])
    with pytest.raises(pj.InputError, match="reach 70000 mV"):
        pj.read_voltage(path)
    with pytest.warns(pj.PlasticityWarning, match="read in mV, though the file says V"):
        assert traces(path, unit="mV") == dict(soma=SOMA)
