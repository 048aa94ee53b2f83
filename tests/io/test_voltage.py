import numpy as np
import pytest

from plasticity_jax.io.voltage import read_voltage
from plasticity_jax.support.errors import InputError, PlasticityWarning

pytestmark = pytest.mark.filterwarnings("error")
SOMA = [[0.0, 0.025, 0.1], [-70.1, 30.5, -65.0]]
DEND = [[0.0, 0.025], [-69.0, -40.25]]


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (path := tmp_path / "voltage.csv").write_text(text, encoding="utf-8", newline="")
        return as_lists(read_voltage(path, **options))

    return read


def as_lists(traces):
    return {site: [array.tolist() for array in trace] for site, trace in traces.items()}


@pytest.mark.parametrize(
    "text",
    [
        "time,soma,dend\n0,-70.1,-69\n0.025,30.5,-40.25\n0.1,-65,\n",
        "t_ms\tsoma_mV\tdend_mV\n0\t-70.1\t-69\n0.025\t30.5\t-40.25\n0.1\t-65\tNaN\n",
        "Cell 2\r\n\r\nTime (s);soma (V);dend [µV]\r\n0;-0,0701;-69000\r\n"
        "2,5E-05;0,0305;-40250\r\n0,0001;-0,065\r\n",
        "time,soma,dend\ns,mV,V\n0,-70.1,-0.069\n0.000025,30.5,-0.04025\n0.0001,-65\n",
        "dend,soma,time,note\n-69,-70.1,0,rest\n-40.25,30.5,0.025,\n,-65,0.1,\n",
        "time_ms,soma,time_s,dend\n0,-70.1,0,-69\n0.025,30.5,0.000025,-40.25\n0.1,-65,,\n",
        "time (ms),soma (m V),dend (m V)\n0,-70.1,-69\n0.025,30.5,-40.25\n0.1,-65,\n",
        ",time,soma,dend\n0,0,-70.1,-69\n1,0.025,30.5,-40.25\n2,0.1,-65,\n",
        "# time (ms)  soma (mV)  dend (mV)\n0 -70.1 -69\n0.025  30.5 -40.25\n0.1 -65 nan\n",
    ],
)
def test_two_sites_in_many_forms(read, text):
    assert read(text) == {"soma": SOMA, "dend": DEND}


def test_names(read):
    assert read("0,-70.1\n0.025,30.5\n0.1,-65\n") == {"site_1": SOMA}
    assert list(read("t,V,soma_v\n0,-70,-70\n1,-60,-60\n")) == ["V", "soma_v"]
    assert list(read("time,0,150\n0,-70,-70\n1,-60,-60\n")) == ["0", "150"]
    assert list(read("time,50 µm,150 µm\n0,-70,-70\n1,-60,-60\n")) == ["50 μm", "150 μm"]


def test_sampling_interval_in_place_of_times(read):
    assert read("dend\n-69\n-40.25\n", dt=0.025) == {"dend": DEND}
    assert read("-69\n-40.25\n", dt=0.025) == {"site_1": DEND}
    with pytest.raises(InputError, match="has its own times"):
        read("t,v\n0,-69\n0.025,-40.25\n", dt=0.025)
    with pytest.raises(InputError, match="only rise, as times do"):
        read("0,-69\n0.025,-40.25\n", dt=0.025)


def test_nest_multimeter(read):
    text = (
        "sender\ttime_ms\tV_m\n1\t1.000\t-70.0\n2\t1.000\t-60.0\n1\t2.000\t-69.5\n2\t2.000\t-61\n"
    )
    assert read(text) == {"V_m_1": [[1, 2], [-70, -69.5]], "V_m_2": [[1, 2], [-60, -61]]}


def test_arrays_of_unequal_length(tmp_path):
    np.savez(path := tmp_path / "cell.npz", t=SOMA[0], soma=SOMA[1], dend=DEND[1])
    assert as_lists(read_voltage(path)) == {"soma": SOMA, "dend": DEND}


def test_volts_and_seconds_are_refused_unless_stated(read):
    text = "time,dend\n0,-0.069\n0.000025,-0.04025\n"
    with pytest.raises(InputError, match="look like volts"):
        read(text, time_unit="s")
    with pytest.raises(InputError, match="look like seconds"):
        read(text, unit="V")
    assert read(text, unit="V", time_unit="s") == {"dend": DEND}
    with pytest.raises(InputError, match="too large"):
        read("time,dend (V)\n0,-69\n1,-40\n")
    with pytest.warns(PlasticityWarning, match="not a voltage"):
        assert read("time,dend,I (pA)\n0,-69,0\n0.025,-40.25,200\n") == {"dend": DEND}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no voltage samples"),
        ("time,v\n", "no voltage samples"),
        ("time\n0\n1\n", "no column of voltages"),
        ("soma,dend\n-70,-70\n-60,-60\n", "no column is called time"),
        ("time,v\n0,-70\n", "at least two samples"),
        ("time,v\n0,-70\n1,\n2,-70\n", "line 3, column 'v': a sample is missing"),
        ("time,v\n0,-70\n,-60\n2,-70\n", "line 3, column 'v': this sample has no time"),
        ("time,v\n0,-70\n1,-60\n1,-70\n", "line 4, column 'v': the time does not increase"),
        ("time,v,v\n0,-70,-70\n1,-60,-60\n", "two columns are called 'v'"),
        ("time,v\n0,-70\n1,clipped\n", "line 3, column 'v': 'clipped' is not a number"),
    ],
)
def test_doubtful_files_are_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)
