"""Files in the shapes that other programs write, and columns that are not what a reader wants."""

import csv
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from scipy.io import savemat

from plasticity_jax.io.files import read_table
from plasticity_jax.io.spikes import read_raster, read_spikes
from plasticity_jax.io.voltage import read_voltage
from plasticity_jax.support import memory
from plasticity_jax.support.errors import InputError, PlasticityWarning

pytestmark = pytest.mark.filterwarnings("error")
NEST = "# NEST version: 3.8\n# RecordingBackendASCII version: 2\nsender\ttime_ms"
MULTIMETER = (
    f"{NEST}\tV_m\tg_ex\n2\t1.0\t-68\t0\n4\t1.0\t-67\t0\n2\t2.0\t-66\t1.5\n4\t2.0\t-65\t0\n"
)
TIMES = [11.0, 14.2, 31.7]
TRACE = [[0.0, 0.5, 1.0], [-70.0, -65.5, -60.25]]


@pytest.fixture
def file(tmp_path):
    def write(text, name="data.txt"):
        (path := tmp_path / name).write_text(text, encoding="utf-8", newline="")
        return path

    return write


def traces(path, **options):
    return {k: [x.tolist() for x in trace] for k, trace in read_voltage(path, **options).items()}


def raster(path):
    return [x.tolist() for x in read_raster(path)]


def test_the_numbered_header_of_pandas_is_not_data(file):
    pairs, trace = pd.DataFrame([[3, 11.0], [1, 14.2], [3, 31.7]]), pd.DataFrame(TRACE).T
    assert read_spikes(file(pd.Series(TIMES).to_csv(index=False))).tolist() == TIMES
    assert raster(file(pairs.to_csv(index=False))) == [[3, 1, 3], TIMES]
    assert traces(file(trace.to_csv(index=False))) == {"site_1": TRACE}
    assert raster(file(pairs.to_csv())) == [[3, 1, 3], TIMES]
    assert traces(file(trace.to_csv())) == {"site_1": TRACE}


def test_a_first_spike_at_0_is_kept(file):
    assert read_spikes(file("0.0\n11.0\n14.2\n")).tolist() == [0, 11, 14.2]
    assert read_spikes(file("\t0\n\t50\n\t100\n")).tolist() == [0, 50, 100]
    assert read_spikes(file("0\n50\n100\n")).tolist() == [0, 50, 100]
    assert read_spikes(file("0\n11\n14.2\n")).tolist() == [0, 11, 14.2]
    with pytest.raises(InputError, match="line 1: 0 is either data or the header that pandas"):
        read_spikes(file("0\n11.5\n14.2\n"))


@pytest.mark.parametrize(
    "text",
    [
        pd.Series(TIMES).to_csv(),
        f"Cell 4\n\n{pd.Series(TIMES).to_csv()}",
        pd.Series(TIMES, [7, 2, 40]).to_csv(),
        pd.Series(TIMES, name="t").to_csv(),
        "Unnamed: 0,train\n0,11\n1,14.2\n2,31.7\n",
        '"","x"\n"1",11\n"2",14.2\n"3",31.7\n',
        '"time"\n"1" 11\n"2" 14.2\n"3" 31.7\n',
    ],
)
def test_row_labels_are_neither_senders_nor_times(file, text):
    assert raster(file(text)) == [[0, 0, 0], TIMES]


@pytest.mark.parametrize("header", ["", "index,time\n"])
def test_a_column_that_counts_up_is_in_doubt(file, header):
    path = file(f"{header}0,11.5\n1,14.2\n2,31.7\n")
    assert read_spikes(path).tolist() == [11.5, 14.2, 31.7]
    with pytest.raises(InputError, match="row numbers, or senders that fire once each"):
        raster(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MULTIMETER, "samples of columns 'V_m', 'g_ex', not spikes"),
        (f"{NEST}\ttargets\tweights\n1\t12.5\t2\t0.5\n1\t80.5\t2\t0.6\n", "column 'weights'"),
        ("time,soma\n0,-70\n0.3,-69\n0.4,-60\n", "samples of column 'soma'"),
        ("t,v\n0,0.1\n10,0.4\n20,0.2\n", "samples of column 'v'"),
        ("time,fired\n0,0\n1,1\n2,0\n", "samples of column 'fired'"),
        ("0 -70\n1 -69.5\n3 -69\n", "look like voltages"),
        ("1\n0\n1\n0\n0\n", "all 0 or 1"),
        ("isi_ms\n20\n35\n", "cannot tell which column"),
        ("V_m\n-70\n-60\n", "cannot tell which column"),
        ("lag_ms,dw\n10,0.5\n25,0.2\n", "cannot tell which column"),
        ("neuron,rate\n1,5.5\n2,7.5\n", "cannot tell which column"),
        ("neuron,duration_ms\n1,5.5\n2,7.5\n", "cannot tell which column"),
    ],
)
def test_other_quantities_are_not_spikes(file, text, message):
    with pytest.raises(InputError, match=message):
        read_raster(file(text))


def test_columns_beside_spikes_are_named(file):
    with pytest.warns(PlasticityWarning, match="ignored columns 'peak_mV', 'width_ms'"):
        text = "time_ms,peak_mV,width_ms\n11,31,1.1\n14.2,28,1.2\n31.7,30,1.3\n"
        assert read_spikes(file(text)).tolist() == TIMES
    with pytest.warns(PlasticityWarning, match="ignored column 'current_pA'"):
        assert read_spikes(file("spike_time_ms,current_pA\n11,50\n40,80\n")).tolist() == [11, 40]
    with pytest.raises(InputError, match="column 'drug': rows that differ here would mix"):
        read_raster(file("sender,time,drug\n1,10,none\n1,20,none\n1,15,APV\n"))
    with pytest.warns(PlasticityWarning, match="ignored column 'cell'"):
        assert read_spikes(file("cell,time\nc1,11\nc1,14.2\nc1,31.7\n")).tolist() == TIMES
    with pytest.raises(InputError, match="look like voltages"):
        read_spikes(file("-70\n-50\n-65\n"))
    with pytest.raises(InputError, match="look like voltages"):
        read_spikes(file("0 -70\n1 -69.5\n2 -69\n"))


def test_only_voltages_are_sites(file):
    with pytest.warns(PlasticityWarning, match="ignored column 'g_ex'"):
        found = traces(file(MULTIMETER))
    assert found == {"V_m_2": [[1, 2], [-68, -66]], "V_m_4": [[1, 2], [-67, -65]]}
    for name in ("I_syn", "w", "soma.ica", "Ca", "m", "sweep", "Im (A)", "stim", "current"):
        with pytest.warns(PlasticityWarning, match="ignored column"):
            text = f"time,{name},soma\n0,1,-70\n0.5,1,-65.5\n1,2,-60.25\n"
            assert traces(file(text)) == {"soma": TRACE}
    with pytest.warns(PlasticityWarning, match="ignored column 'Im'"):
        assert list(traces(file("time,Vm,Im\n0,-70,-50\n1,-60,-50\n"))) == ["Vm"]
    sites = ["50 pA", "current clamp", "I_cell", "CA1", "m"]
    assert list(traces(file(f"t,{','.join(sites)}\n0{',-70' * 5}\n1{',-60' * 5}\n"))) == sites
    assert list(traces(file("time,soma,x\n0,-70,3\n1,-60,2\n"))) == ["soma", "x"]
    with pytest.raises(InputError, match="no column of voltages among"):
        read_voltage(file(f"{NEST}\tg_ex\n1\t1.0\t0\n1\t2.0\t3\n"))


@pytest.mark.parametrize(
    ("text", "site"),
    [
        ("7\t0.000\t-70.000\t\n7\t0.500\t-65.500\t\n7\t1.000\t-60.250\t\n", "V_m"),
        ("0 -70\n0.5 -65.5\n0.5 -65.5\n1 -60.25\n", "site_1"),
        ("label:soma.v(0.5)\n3\n0\t-70\n0.5\t-65.5\n1\t-60.25\n", "soma.v(0.5)"),
        ("Var1,Var2\n0,-70\n0.5,-65.5\n1,-60.25\n", "Var2"),
        (pd.Series(TRACE[1], TRACE[0]).to_csv(), "site_1"),
        (pd.DataFrame(dict(soma=TRACE[1]), TRACE[0]).to_csv(), "soma"),
        (
            'ATF\t1.0\n2\t2\n"Comment=5, 6"\n"SweepStartTimesMS=0.000"\n'
            '"Time (s)"\t"Trace #1 (mV)"\n0\t-70\n5e-4\t-65.5\n1e-3\t-60.25\n',
            "Trace #1",
        ),
    ],
)
def test_one_trace_from_many_programs(file, text, site):
    assert traces(file(text)) == {site: TRACE}


def test_traces_that_share_columns_or_names(file):
    text = "1\t1.000\t-70\t\n2\t1.000\t-60\t\n1\t2.000\t-69\t\n2\t2.000\t-61\t\n"
    assert traces(file(text)) == {"V_m_1": [[1, 2], [-70, -69]], "V_m_2": [[1, 2], [-60, -61]]}
    text = "site,t,v\nsoma,0,-70\nsoma,1,-69\ndend,0,-60\ndend,1,-61\n"
    assert traces(file(text)) == {"v_soma": [[0, 1], [-70, -69]], "v_dend": [[0, 1], [-60, -61]]}
    text = 'ATF\t1.0\n1\t3\n"Signals="\t"IN 0"\t"IN 2"\n"Time (ms)"' + '\t"Trace #1 (mV)"' * 2
    found = traces(file(f"{text}\n0\t-70\t-60\n1\t-69\t-61\n"))
    assert list(found) == ["IN 0 Trace #1", "IN 2 Trace #1"]


@pytest.mark.parametrize(
    "text",
    [
        "0 -70 0 -60\n1 -69 2 -61\n",
        "t,soma,clock,dend\n0,-70,0,-60\n1,-69,2,-61\n",
        pd.DataFrame(TRACE).T.to_csv(header=False),
    ],
)
def test_times_with_no_name_are_never_a_site(file, text):
    with pytest.raises(InputError, match="only rise, as times do"):
        read_voltage(file(text))


def test_spikes_of_nest_2(file):
    assert raster(file("Cell 4\n3,10.5\n1,20.5\n")) == [[3, 1], [10.5, 20.5]]
    for text in ("7\t12.500\t\n", "7\t12.500\n"):
        assert raster(file(text, "a.gdf")) == [[7], [12.5]]
    assert raster(file("1\t10.000\t\n2\t10.000\t\n", "a.gdf")) == [[1, 2], [10, 10]]


def test_a_file_for_each_thread(file, tmp_path):
    rows = ["\n2\t11.0\n2\t31.7\n", "\n1\t14.2\n", "\n"]
    paths = [file(NEST + text, f"sr-5-{k}.dat") for k, text in enumerate(rows)]
    for given in (paths, tmp_path.glob("sr-*"), tmp_path / "sr-5-*.dat"):
        assert raster(given) == [[2, 1, 2], TIMES]
    assert read_spikes(paths, sender=1).tolist() == [14.2]
    with pytest.warns(PlasticityWarning, match="is one of 3 files"):
        read_raster(paths[0])
    with pytest.raises(InputError, match="same stretch of time in several files"):
        read_raster([paths[0], file(NEST + rows[0])])
    wrong = {
        "twice": paths * 2,
        "is empty": [],
        "path of a file": 3,
        "no senders": [*paths, file("5")],
    }
    for message, given in wrong.items():
        with pytest.raises(InputError, match=message):
            read_raster(given)

    rows = [f"\tV_m\n{k}\t1.0\t-70\n{k}\t2.0\t-6{k}\n" for k in (1, 2)] + ["\tV_m\n"]
    paths = [file(NEST + text, f"mm-6-{k}.dat") for k, text in enumerate(rows)]
    assert traces(paths) == {"V_m_1": [[1, 2], [-70, -61]], "V_m_2": [[1, 2], [-70, -62]]}


def test_what_excel_hides(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
    for sheet, times in ((book.active, [99]), (book.create_sheet("data"), TIMES)):
        for cell in ["time_ms", *times]:
            sheet.append([cell])
    book.active = 1
    book["Sheet"].sheet_state = "hidden"
    book.save(path)
    assert read_spikes(path).tolist() == TIMES
    assert read_spikes(path, sheet="Sheet").tolist() == [99]
    book["data"].row_dimensions[3].hidden = True
    book.save(path)
    with pytest.warns(PlasticityWarning, match="rows are hidden"):
        assert read_spikes(path).tolist() == TIMES


def test_structs_cells_and_settings_of_matlab(tmp_path):
    savemat(
        path := tmp_path / "cell.mat", dict(rec=dict(t=TRACE[0], soma=TRACE[1], fs=2e3, by="me"))
    )
    with pytest.warns(PlasticityWarning) as caught:
        assert traces(path) == {"soma": TRACE}
    assert ["'by'" in str(caught[0].message), "'fs'" in str(caught[1].message)] == [True, True]
    savemat(path, dict(trains=np.array([np.array([5.0, 9.0]), np.array(TIMES)], object)))
    assert read_spikes(path, column="trains_2").tolist() == TIMES


def test_a_matrix_is_split_to_match_its_times(tmp_path):
    np.savez(path := tmp_path / "monitor.npz", t=TRACE[0], v=[TRACE[1]] * 5)
    assert list(traces(path).values()) == [TRACE] * 5


def test_a_row_that_begins_like_a_comment_is_named(file):
    with pytest.warns(PlasticityWarning, match="line 3: this row of values begins like a comment"):
        assert len(read_table(file("cell,dw\na,1\n#3b,2\nc,3\n"))) == 2


@pytest.mark.parametrize("code", [*range(32), 0x7F, 0x85, 0x2028])
def test_a_control_character_stays_in_its_cell(file, code):
    label = f"a{chr(code)}b{chr(code)}"
    csv.writer(text := io.StringIO()).writerows([["x", "y", "label"], *[[1, 2, label]] * 2])
    table = read_table(file(text.getvalue()))
    assert table.numbers(1).tolist() == [2, 2]
    assert [(cell[0], "b" in cell) for cell in table.text(2)] == [("a", True)] * 2


def test_what_cannot_fit_is_refused_by_name(file, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2**21)
    np.savez_compressed(packed := tmp_path / "packed.npz", t=np.zeros(10**6))
    np.savez(
        ragged := tmp_path / "ragged.npz", t=np.zeros(20_000), **dict.fromkeys("abcdefgh", TIMES)
    )
    savemat(matlab := tmp_path / "packed.mat", dict(t=np.zeros(10**6)), do_compression=True)
    with zipfile.ZipFile(book := tmp_path / "book.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/worksheets/sheet1.xml", " " * 10**6)
    wide = file("1,1.5\n" * 400 + "1.5," * 400, "wide.csv")
    for path in (file("10.5\n" * 10**5), packed, ragged, matlab, book, wide):
        with pytest.raises(InputError, match=f"{path.name}.* would take .* of memory"):
            read_spikes(path)
