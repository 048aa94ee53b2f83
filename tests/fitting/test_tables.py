"""Tables that need a mapping, several files, frames, named traces and trains of responses."""

import re
import shlex

import numpy as np
import pandas as pd
import pytest

import plasticity_jax as pj
from plasticity_jax.cli import tables
from plasticity_jax.protocols.summary import identity

pytestmark = pytest.mark.filterwarnings("error::plasticity_jax.PlasticityWarning")

FOREIGN = """stim_freq,dt_train,n_stimuli_train,n_sweep,period_sweep,epsp_gain,sem,drug
20,10,2,15,10,1.3,0.1,none
40,-10,2,15,10,0.8,0.05,none
20,10,2,15,10,1.0,0.1,APV 50
"""
BURSTS = [((0, 50), (10, 60), 15, 10000, None), ((10, 35), (0, 25), 15, 10000, None)]
NAMES = dict(
    freq_hz="stim_freq",
    lag_ms="dt_train",
    pairs_per_burst="n_stimuli_train",
    n_bursts="n_sweep",
    burst_period_s="period_sweep",
    ratio="epsp_gain",
)


@pytest.fixture
def write(tmp_path):
    def write(text, name="data.csv"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return tmp_path / name

    return write


def by_flags(paths, words):
    flags = ("--column", "--set", "--where", "--by")
    pairs = list(zip(words[::2], words[1::2], strict=True))
    given = [[value for own, value in pairs if own == flag] for flag in flags]
    return tables.read(list(map(str, paths)), *given, None, None, None)


def proposed(path):
    with pytest.raises(pj.InputError) as caught:
        pj.read_measurements(path)
    return shlex.split(re.search(r"  (--.*)", str(caught.value))[1])


def test_the_proposed_mapping_reads_the_table(write):
    path = write(FOREIGN)
    data = by_flags([path], [*proposed(path), "--where", "drug!=apv*"])
    assert [identity(p) for p in data.protocols] == BURSTS
    np.testing.assert_allclose([data.dw, data.sem], [[0.3, -0.2], [0.1, 0.05]])
    assert "2 of 3 rows" in data.assumptions[0]


def test_for_a_headerless_file_the_proposal_says_what_to_fill_in(write):
    path = write("-20\t180\n-10\t250\n15\t60\n", "STDP_5Hz_100pairings.dat")
    words = proposed(path)
    assert words[1::2] == ["lag_ms=COLUMN", "OUTCOME=COLUMN", "freq_hz=HZ", "n_pairs=N"]
    words[1::2] = ["lag_ms=1", "percent_of_baseline=2", "freq_hz=5", "n_pairs=100"]
    with pytest.warns(pj.PlasticityWarning, match="same weight"):
        data = by_flags([path], words)
    assert identity(data.protocols[2]) == ((0,), (15,), 100, 200, None)
    assert data.sem is None and data.dw == pytest.approx([0.8, 1.5, -0.4])


def test_frames_and_dicts_equal_the_file(write):
    frame = pd.read_csv(path := write(FOREIGN), keep_default_na=False)
    for source in (path, frame, frame.set_index("drug"), frame.to_dict("list")):
        data = pj.read_measurements(source, columns=NAMES, by="drug")
        assert [identity(p) for p in data.protocols] == [*BURSTS, BURSTS[0]]
        assert data.groups == ("none", "none", "APV 50") and len(set(data.labels)) == 3
    lists = dict(pre_ms=[[0, 50]], post_ms=[np.array([10, 60.0])], dw=[0.3], sem=[0.1])
    data = pj.read_measurements(lists, constants=dict(n_repeats=15, repeat_hz=0.1))
    assert identity(data.protocols[0]) == BURSTS[0]


def test_several_files_keep_their_own_constants_marks_and_lines(write):
    paths = [
        write("lag;dw;sem\n10;0,25;0,1\n", "a.csv"),
        write("sem,dw,lag\n0.2,0.5,-5\n", "b.csv"),
    ]
    data = by_flags(paths, ["--set", "freq_hz=0.5,20", "--set", "n_pairs=60", "--by", "file"])
    assert [p.period for p in data.protocols] == [2000, 50] and data.groups == ("a.csv", "b.csv")
    np.testing.assert_allclose([data.dw, data.sem], [[0.25, 0.5], [0.1, 0.2]])
    write("sem,dw,lag\n0.2,0.5,-5\n0,0.5,5\n", "b.csv")
    with pytest.raises(pj.InputError, match=r"b\.csv, line 3, column 'sem'"):
        pj.read_measurements(paths[0].with_name("*.csv"), constants=dict(freq_hz=1, n_pairs=60))


def test_a_mapped_column_keeps_its_unit_and_displaces_another(write):
    path = write("dt,wait (s),freq,pairs,dw,sem\n0.1,0.01,1,,0.2,0.1\n0.1,0.02,1,30,0.2,0.1\n")
    with pytest.warns(pj.PlasticityWarning, match="ignored column 'unused dt'"):
        data = pj.read_measurements(path, columns=dict(lag_ms="wait (s)"), constants=dict(pairs=60))
    assert [identity(p)[1:3] for p in data.protocols] == [((10,), 60), ((20,), 30)]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (dict(columns=dict(lags_ms="dt_train")), "Did you mean 'lag_ms'"),
        (dict(columns=dict(lag_ms="dt_trian")), "Did you mean 'dt_train'"),
        (dict(columns=dict(lag_ms=0)), "count from 1 to 8"),
        (dict(constants=dict(sem=0.1)), "the column 'sem' gives it"),
        (dict(constants=dict(n_pre="1,5")), "write a decimal point"),
        (dict(where=dict(drug="nome")), "Did you mean 'none'"),
        (dict(where=dict(drug="APV*", stim_freq=40)), "no row among those chosen"),
        (dict(by="drugs"), "Did you mean 'drug'"),
    ],
)
def test_mistakes_in_a_mapping_are_named(write, options, message):
    with pytest.raises(pj.InputError, match=message):
        pj.read_measurements(write(FOREIGN), **dict(columns=NAMES) | options)


def traced(write, volts, **constants):
    write("\n".join("\t".join(map(str, row)) for row in np.transpose(volts)), "v.csv")
    table = write("trace,pre_ms,dw,sem\n1,1,0.2,0.1\nsite_2,2,-0.1,0.1\n")
    known = dict(trace_file="v.csv", trace_dt_ms=1, n_repeats=5, repeat_hz=2)
    data = pj.read_measurements(table, constants=known | constants)
    return data, [p.signals["post.v"].values.tolist() for p in data.protocols]


def test_each_row_gets_its_trace(write):
    volts = [[-0.06, -0.06, 0.01, -0.05], [-0.065, -0.064, -0.03, -0.06]]
    data, values = traced(write, volts, trace_unit="V", trace_start_ms=1)
    assert values == [[-60, 10, -50], [-64, -30, -60]]
    assert [identity(p)[:4] for p in data.protocols] == [((0,), (), 5, 500), ((1,), (), 5, 500)]
    with pytest.raises(pj.InputError, match=r"line 2: .* look like volts.* that is trace_unit"):
        traced(write, volts)


def test_a_table_with_traces_gives_the_same_protocols_each_time_it_is_read(write):
    """Otherwise `compare` would refuse two fits to it."""
    volts = [[-60, -60, 10, -50], [-65, -64, -30, -60]]
    first, again, other = (
        list(map(identity, traced(write, x)[0].protocols)) for x in (volts, volts, volts[::-1])
    )
    assert first == again and set(first).isdisjoint(other)


def test_a_subtracted_baseline_must_be_declared(write):
    volts = [[-60, -60, 10, -50], [0, 1, 30, -1]]
    with pytest.raises(pj.InputError, match=r"line 3: .* that is trace_baseline"):
        traced(write, volts, rest_mV=-70)
    _, values = traced(write, volts, rest_mV=-70, trace_baseline="first")
    assert values == [[-70, -70, 0, -60, -70], [-70, -69, -40, -71, -70]]
    assert traced(write, volts, trace_baseline="absolute")[1] == volts
    assert traced(write, volts, trace_baseline="subtracted", rest_mV=-1)[1][1] == [
        -1,
        0,
        29,
        -2,
        -1,
    ]
    with pytest.raises(pj.InputError, match="baseline was subtracted"):
        pj.voltage_trace(([0, 1, 2, 3], volts[1]), [1.0])


def test_trains_are_sorted_averaged_and_normalised(write):
    rows = ["1,20,2,-150", "1,20,1,-90", "2,20,1,-110", "2,20,2,-250"]
    data = pj.read_measurements(write("\n".join(["cell,freq_hz,pulse,amplitude_pA", *rows])))
    assert [p.pre.tolist() for p in data.protocols] == [[0], [0, 50]]
    np.testing.assert_allclose([data.dw, data.sem, data.n], [[0, 1], [0, 0.5], [2, 2]])
    with pytest.raises(pj.InputError, match="do not count up from 1"):
        pj.read_measurements(dict(freq_hz=[20, 20], pulse=[1, 5], amplitude=[1, 2]))
