import numpy as np
import pytest
from scipy.io import savemat

from plasticity_jax.io.spikes import read_raster, read_spikes
from plasticity_jax.support.errors import InputError, PlasticityWarning

pytestmark = pytest.mark.filterwarnings("error")
TIMES = [10.3, 10.3, 25.0, 7200000.125]
NEST = "# NEST version: 3.8\n# RecordingBackendASCII version: 2\nsender\ttime_ms\n"


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "spikes.txt").write_text(text, encoding="utf-8", newline="")
        return path

    return write


@pytest.mark.parametrize(
    "text",
    [
        "25\n10.3\n7200000.125\n10.3",
        "time (ms)\r\n\r\n25\r\n10.3\r\n7200000.125\r\n10.3\r\n",
        "Cell 4, May\n\nspike times\n25\n10,3\n7200000,125\n10,3\n",
        "25\n10,3\n7200000,125\n10,3\n",
        "time_s\n0.025\n0.0103\n7200.000125\n0.0103\n",
        "# time [s]\n2.5e-02\n1.03e-02\n7200.000125\n0.0103\n",
        "time\nsec\n0.025\n0.0103\n7200.000125\n0.0103\n",
        "time_ms\n25 ms\n10.3 ms\n7200000.125 ms\n10.3ms\nNaN\n",
        "time (ms)\n25 ms\n10.3 ms\n7200000.125 ms\n10.3 ms\n",
        "25, 10.3, 7200000.125, 10.3\n",
        "25 10.3 7200000.125 10.3\n",
        "pre\n25\n10.3\n7200000.125\n10.3\n",
        ",pre_ms,note\n0,25,a\n1,10.3,\n2,7200000.125,b\n3,10.3,\n",
        NEST + "3\t25.000\n3\t10.300\n3\t7200000.125\n3\t10.300\n",
    ],
)
def test_one_train_in_many_forms(file, text):
    times = read_spikes(file(text))
    assert times.dtype == np.float64 and times.tolist() == TIMES


@pytest.mark.parametrize(
    "text",
    [
        NEST + "2\t30.500\n1\t10.000\n2\t5.250\n",
        "2\t30.5\t\n1\t10.0\t\n2\t5.25\t\n",
        "  2   30.5\n  1   10.0\n  2    5.25\n",
        "30.5 2\n10.0 1\n5.25 2\n",
        "2,30.5\n1,10\n2,5.25\n",
        "2;30,5\n1;10\n2;5,25\n",
        "Time (s);Neuron ID\n0,0305;2\n0,01;1\n0,00525;2\n",
        "# time_s sender\n0.0305,2.0\n0.01,1.0\n0.00525,2.0\n",
        "sender time (s)\n2 0.0305\n1 0.01\n2 0.00525\n",
    ],
)
def test_senders_and_times(file, text):
    path = file(text)
    indices, times = read_raster(path)
    assert (indices.tolist(), times.tolist()) == ([2, 1, 2], [5.25, 10.0, 30.5])
    assert read_spikes(path, sender=2).tolist() == [5.25, 30.5]
    with pytest.raises(InputError, match=r"2 senders \(1, 2\). Choose one"):
        read_spikes(path)
    with pytest.warns(PlasticityWarning, match="sender 0 has no spikes"):
        assert read_spikes(path, sender=0).size == 0


@pytest.mark.parametrize("text", ["", "\n \n", "time_ms\n", "# none\n", NEST, "sender,time (s)"])
def test_no_spikes(file, text):
    assert read_spikes(file(text)).shape == read_spikes(file(text), sender=1).shape == (0,)
    assert [array.shape for array in read_raster(file(text))] == [(0,), (0,)]


def test_one_spike(file):
    assert read_spikes(file("12.5\n")).tolist() == [12.5]
    assert read_spikes(file(NEST + "7\t12.500\n")).tolist() == [12.5]


def test_arrays(tmp_path):
    indices, seconds = np.array([0, 1, 0]), np.array([0.0103, 0.02, 5.0])
    np.savez(path := tmp_path / "brian.npz", i=indices, t=seconds, count=[2, 1], N=2)
    assert read_spikes(path, "s", 0).tolist() == [10.3, 5000.0]
    with pytest.raises(InputError, match="Brian2 saves seconds"):
        read_raster(path)

    pairs = np.array([indices, [10.5, 20, 30]])
    for array in (pairs, pairs.T):
        np.save(path := tmp_path / "pairs.npy", array)
        assert read_spikes(path, sender=0).tolist() == [10.5, 30.0]
    for array in (TIMES, [TIMES], []):
        np.save(path, array)
        assert read_spikes(path).tolist() == np.ravel(array).tolist()

    np.savez(path := tmp_path / "two.npz", pre=TIMES, post=[12])
    assert read_spikes(path, column="post").tolist() == [12.0]
    savemat(path := tmp_path / "cell.mat", {"spikes": TIMES})
    assert read_spikes(path).tolist() == TIMES


def test_pickled_arrays_are_refused(tmp_path):
    np.save(path := tmp_path / "objects.npy", np.array([[1.0], [2.0, 3.0]], object))
    with pytest.raises(InputError, match="pickled objects"):
        read_spikes(path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("time_ms\n0.02\n", "look like seconds"),
        ("10\nn/a\n30\n", "line 2: a time is missing"),
        ("NaN\n20\n30\n", "line 1: a time is missing"),
    ],
)
def test_warnings(file, text, message):
    with pytest.warns(PlasticityWarning, match=message):
        read_spikes(file(text))


def test_a_stated_unit_decides(file):
    assert read_spikes(file("0.01\n0.5\n"), "s").tolist() == [10.0, 500.0]
    assert read_spikes(file("0.01\n0.5\n"), "ms").tolist() == [0.01, 0.5]
    with pytest.warns(PlasticityWarning, match="read in s, though the header says ms"):
        assert read_spikes(file("time_ms\n2\n"), "s").tolist() == [2000.0]
    with pytest.raises(InputError, match="Unknown unit 'mV'"):
        read_spikes(file("1"), "mV")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0.010\n0.035\n0.5\n12.5\n", "look like seconds"),
        ("ca. 10.5\n20\n30\n", "a heading or a spike time"),
        ("nothing recorded\n", "holds no spike times"),
        ("trial,time_ms\n1,10\n1,20\n2,15\n", "column 'trial': .* call the column sender"),
        ("10.5,20.5\n30.5,40.5\n", "line 1: cannot tell whether"),
        ("10 0\n20 1\n30 0\n", "line 1: cannot tell whether"),
        ("pre_ms,post_ms\n10,20\n", "among 'pre_ms', 'post_ms'"),
        ("sender,time\n1,10\n2,\n", "line 3: a spike needs both"),
        ("sender,time\n1,10\n1.5,20\n", "line 3, column 'sender': a sender is a whole number"),
        ("time (samples)\n100\n", "is not one of ms, s"),
        ("sender\ttime_step\ttime_offset\n1\t100\t0.0\n", "in steps"),
        (NEST + "1\t\n2\t\n", "line 4: a spike needs both"),
        ("sender\n1\n2\n", "cannot tell which column"),
        ("#DIV/0!\n20\n", "line 1: '#DIV/0!' is not a number"),
        ("10\n20 s\n", "line 2: '20 s' is not a number"),
    ],
)
def test_doubtful_files_are_refused(file, text, message):
    with pytest.raises(InputError, match=message):
        read_raster(file(text))


def test_hours_of_unsorted_spikes_are_exact(file):
    random = np.random.default_rng(0)
    senders, times = random.integers(1, 50, 21_000), random.uniform(0, 3.6e7, 21_000)
    rows = "".join(f"{i}\t{t!r}\n" for i, t in zip(senders, times.tolist(), strict=True))
    found = read_raster(file(NEST + rows))
    np.testing.assert_array_equal(found, (senders[times.argsort()], np.sort(times)))
    np.testing.assert_array_equal(read_raster(file(NEST + rows.replace(".", ","))), found)
    with pytest.raises(InputError, match="line 21004, column 'sender'"):
        read_raster(file(NEST + rows + "0.5\t12\n"))
